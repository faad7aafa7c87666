"""Block-diagonal matrices, one per lane, with the arithmetic of ordinary matrices."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg import dense, lanes, lapack
from jaxsdp._runtime.loops import add_up

Tree = TypeVar("Tree")


def select(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """Per lane, one tree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def largest(P: Array) -> Array:
    """The largest magnitude in each lane."""
    return jnp.abs(P).max(tuple(range(P.ndim - 1)), initial=0)


@jax.tree_util.register_pytree_node_class
class Blocks:
    """One array per group of equal blocks, shaped (order, order, blocks, lanes).

    A nonnegative number is a block of order one. Diagonals drop the first axis. `*` and `/`
    are entrywise, and also take a number or one number per lane.
    """

    def __init__(self, groups: Iterable[Array]) -> None:
        self.groups = tuple(groups)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self.groups, None

    @classmethod
    def tree_unflatten(cls, _: None, groups: Iterable[Array]) -> Blocks:
        return cls(groups)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.groups)

    def map(self, f: Callable[..., Array], *others: Iterable[Any]) -> Blocks:
        return Blocks(f(*args) for args in zip(self, *others, strict=True))

    def _entrywise(self, f: Callable[[Array, Any], Array], other: Any) -> Blocks:
        return self.map(f, other) if isinstance(other, Blocks) else self.map(lambda P: f(P, other))

    def __add__(self, other: Any) -> Blocks:
        return self._entrywise(operator.add, other)

    def __sub__(self, other: Any) -> Blocks:
        return self._entrywise(operator.sub, other)

    def __mul__(self, other: Any) -> Blocks:
        return self._entrywise(operator.mul, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Blocks:
        return self._entrywise(operator.truediv, other)

    def __neg__(self) -> Blocks:
        return self.map(operator.neg)

    def __matmul__(self, other: Blocks) -> Blocks:
        return self.map(dense.product, other)

    @property
    def T(self) -> Blocks:
        return self.map(lapack.transpose)

    def sym(self) -> Blocks:
        return self.map(lambda P: P if len(P) == 1 else (P + lapack.transpose(P)) / 2)

    def sum(self) -> Array:
        return add_up(dense.total(P, P.ndim - 1) for P in self)

    def inner(self, other: Blocks) -> Array:
        return add_up(self.map(dense.inner, other))

    def norm(self) -> Array:
        return jnp.sqrt(self.inner(self))

    def largest(self) -> Array:
        return functools.reduce(jnp.maximum, (largest(P) for P in self))

    def identity(self) -> Blocks:
        return self.map(lambda P: jnp.broadcast_to(lanes.identity_like(P), P.shape))

    def zeros(self) -> Blocks:
        return self.map(jnp.zeros_like)

    def diagonal(self) -> Blocks:
        return self.map(lanes.diagonal)

    def pairs(self, f: Callable[[Array, Array], Array]) -> Blocks:
        """From diagonals d, the matrices with entries f(d_i, d_j)."""
        return self.map(lambda d: f(d[:, None], d[None]))

    def eigh(self, guess: Blocks | None = None) -> tuple[Blocks, Blocks]:
        guesses = guess or [None] * len(self.groups)
        values, vectors = zip(*map(dense.eigh, self, guesses), strict=True)
        return Blocks(values), Blocks(vectors)

    def with_eigenvalues(self, values: Blocks) -> Blocks:
        """V diag(values) V', for V = self."""
        return ((self * values) @ self.T).sym()
