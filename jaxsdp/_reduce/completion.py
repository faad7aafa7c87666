"""Between a matrix and its cliques: the completion of X, and the splitting of S."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._reduce.cliques import Clique

_FLOOR = 1e-13  # of a clique's largest entry, which keeps its separator definite
_FLAT = 1e-9


def _table(lists: Sequence[Sequence[int]], blank: int) -> np.ndarray:
    table = np.full((len(lists), max(map(len, lists), default=0)), blank)
    for line, own in zip(table, lists, strict=True):
        line[: len(own)] = own
    return table


def _read(M: Array, i: Array, j: Array) -> Array:
    return M.at[i[:, None], j].get(mode="fill", fill_value=0)


def _solved(M: Array, index: Array, order: int, sides: Array) -> Array:
    """With a definite matrix that is padded where `index` is past the order."""
    return jnp.linalg.solve(M + jnp.diag(1.0 * (index >= order)), sides)


class Tree(NamedTuple):
    """The cliques that have a parent, parents first. The tables are padded with the order."""

    own: np.ndarray
    shared: np.ndarray
    is_connected: bool

    @classmethod
    def of(cls, cliques: Sequence[Clique], order: int) -> Tree:
        children = [x for x in cliques if x.shared]
        own, shared = (
            _table([getattr(x, name) for x in children], order) for name in cls._fields[:2]
        )
        return cls(own, shared, len(children) == len(cliques) - 1)

    def _regression(self, X: Array, own: Array, shared: Array) -> tuple[Array, Array]:
        """What a clique's own indices take from the shared ones, and what that explains."""
        across = _read(X, shared, own)
        shares = _solved(_read(X, shared, shared), shared, len(X), across).T
        return shares, shares @ across

    def completed(self, X: Array) -> Array:
        """The completion with the largest determinant, which is the one on the central path.

        X is zero outside the cliques, and definite on each.
        """
        if not len(self.own):
            return X

        tables = self.own, self.shared
        shares, explained = lax.map(lambda clique: self._regression(X, *clique), tables)

        def spread(M: Array) -> Array:
            def extend(M: Array, clique: tuple[Array, Array, Array]) -> tuple[Array, None]:
                rows = M.at[clique[1]].get(mode="fill", fill_value=0)
                return M.at[clique[0]].add(clique[2] @ rows, mode="drop"), None

            return lax.scan(extend, M, (*tables, shares))[0]

        # X = inv(L) D inv(L'), where D is block diagonal and L has the cliques' pattern.
        own, shared = self.own[:, :, None], self.shared[:, None]
        D = X.at[own, shared].set(0, mode="drop").at[shared, own].set(0, mode="drop")
        D = D.at[own, self.own[:, None]].add(-explained, mode="drop")
        whole = spread(spread(D).T)
        return (whole + whole.T) / 2

    def is_unique(self, X: Array) -> Array:
        """Whether the completion is: it is if each clique has its separator's rank."""

        def is_flat(clique: tuple[Array, Array]) -> Array:
            corner = _read(X, clique[0], clique[0])
            return jnp.abs(corner - self._regression(X, *clique)[1]).max() <= _FLAT * corner.max()

        if not (self.is_connected and len(self.own)):
            return jnp.array(False)
        return lax.map(is_flat, (self.own, self.shared)).all()

    def separated(self, S: Array) -> tuple[Array, Array]:
        """S less what each clique takes on its separator, by block elimination; and those parts."""

        def eliminate(S: Array, clique: tuple[Array, Array]) -> tuple[Array, Array]:
            own, shared = clique
            corner, across = _read(S, own, own), _read(S, own, shared)
            floor = _FLAT * jnp.abs(S.diagonal()).max() + jnp.finfo(S.dtype).tiny ** 0.25
            part = across.T @ _solved(corner + floor * jnp.eye(len(own)), own, len(S), across)
            return S.at[shared[:, None], shared].add(-part, mode="drop"), part

        return lax.scan(eliminate, S, (self.own, self.shared), reverse=True)


def floors(largest: Array) -> Array:
    return jax.lax.stop_gradient(_FLOOR * largest + jnp.finfo(largest.dtype).tiny ** 0.25)
