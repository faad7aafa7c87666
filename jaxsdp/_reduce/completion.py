"""Between a matrix and its cliques: the completion of X, and the splitting of S."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._reduce.cliques import TreeClique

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


def _rank(X: Array, index: Array) -> Array:
    return (jnp.linalg.eigvalsh(_read(X, index, index)) > _FLAT * X.diagonal().max()).sum()


class Tree(NamedTuple):
    """The cliques that have a parent, parents first. The tables are padded with the order."""

    own: np.ndarray
    shared: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, cliques: Sequence[TreeClique], order: int) -> Tree:
        children, roots = ([x for x in cliques if bool(x.shared) == k] for k in (True, False))
        lists = [x.own for x in children], [x.shared for x in children], [x.own for x in roots]
        return cls(*(_table(own, order) for own in lists))

    def completed(self, X: Array) -> Array:
        """The completion with the largest determinant, which is the one on the central path.

        X is zero outside the cliques, and definite on each. Every step starts from the entries
        that are known, so that a nearly singular separator amplifies no earlier step's error.
        """

        def extend(state: Any, clique: Any) -> tuple[Any, None]:
            (whole, is_done), (own, shared) = state, clique
            shares = _solved(_read(X, shared, shared), shared, len(X), _read(X, shared, own))
            rows = shares.T @ whole.at[shared].get(mode="fill", fill_value=0)
            rows = jnp.where(is_done.at[shared].set(False, mode="drop"), rows, 0)
            whole = whole.at[own].add(rows, mode="drop").at[:, own].add(rows.T, mode="drop")
            return (whole, is_done.at[own].set(True, mode="drop")), None

        start = X, np.isin(np.arange(len(X)), self.roots)
        return lax.scan(extend, start, (self.own, self.shared))[0][0] if len(self.own) else X

    def is_unique(self, X: Array) -> Array:
        """Whether the completion is: its rank lies between the largest clique's and this one's."""
        tables = self.roots, np.hstack([self.own, self.shared]), self.shared
        roots, children, shared = (
            lax.map(lambda index: _rank(X, index), own) if len(own) else jnp.zeros(0, int)
            for own in tables
        )
        return roots.sum() + (children - shared).sum() == jnp.append(roots, children).max()

    def separated(self, S: Array) -> tuple[Array, Array]:
        """S less what each clique takes on its separator, by block elimination; and those parts."""

        def eliminate(S: Array, clique: Any) -> tuple[Array, Array]:
            own, shared = clique
            corner, across = _read(S, own, own), _read(S, own, shared)
            floor = _FLAT * jnp.abs(S.diagonal()).max() + jnp.finfo(S.dtype).tiny ** 0.25
            part = across.T @ _solved(corner + floor * jnp.eye(len(own)), own, len(S), across)
            return S.at[shared[:, None], shared].add(-part, mode="drop"), part

        return lax.scan(eliminate, S, (self.own, self.shared), reverse=True)


def floors(largest: Array) -> Array:
    return jax.lax.stop_gradient(_FLOOR * largest + jnp.finfo(largest.dtype).tiny ** 0.25)
