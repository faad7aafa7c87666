"""Vectors that come in several arrays, one vector per lane."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg import dense
from jaxsdp._linalg.factor import Factor
from jaxsdp._runtime.loops import add_up
from jaxsdp._runtime.target import unfused

Tree = TypeVar("Tree")


def select(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """Per lane, one tree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def select_once(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """`select`, for a mask that is too costly to compute again for every entry."""
    return select(unfused(lambda: mask), chosen, other)


def or_one(x: Array) -> Array:
    """A size that is safe to divide by."""
    return jnp.where(x > 0, x, 1)


def largest(P: Array) -> Array:
    """The largest magnitude in each lane."""
    return jnp.abs(P).max(tuple(range(P.ndim - 1)), initial=0)


def peak(arrays: Iterable[Array]) -> Array:
    """The largest magnitude in each lane, over all of the arrays."""
    return unfused(lambda: functools.reduce(jnp.maximum, map(largest, arrays)))


def _inner(P: Array | Factor, Q: Array | Factor) -> Array:
    P, Q = (Q, P) if isinstance(Q, Factor) else (P, Q)
    assert not isinstance(Q, Factor)
    return P.inner(Q) if isinstance(P, Factor) else dense.inner(P, Q)


@jax.tree_util.register_pytree_node_class
class Blocks:
    """One array per group of like pieces, shaped (..., pieces, lanes).

    Arithmetic is entrywise, and also takes a number or one number per lane.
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

    def sum(self) -> Array:
        return add_up(dense.total(P, P.ndim - 1) for P in self)

    def inner(self, other: Blocks) -> Array:
        return add_up(self.map(_inner, other))

    def formed(self) -> Blocks:
        """With each `Factor` multiplied out."""
        return self.map(lambda P: P.formed() if isinstance(P, Factor) else P)

    def norm(self) -> Array:
        return jnp.sqrt(self.inner(self))

    def largest(self) -> Array:
        return functools.reduce(jnp.maximum, (largest(P) for P in self))

    def zeros(self) -> Blocks:
        return self.map(jnp.zeros_like)
