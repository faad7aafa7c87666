"""Second-order cones: x = (t, v) with t >= norm(v), shaped (dimension, pieces, lanes).

With u = v / norm(v), x has the eigenvalues (t + norm(v)) / sqrt(2) and (t - norm(v)) / sqrt(2), on
the unit vectors (1, u) / sqrt(2) and (1, -u) / sqrt(2). So it acts like a 2 by 2 matrix whose
off-diagonal entry is a vector, and weights are three numbers: E11, E22 and E12. No matrix of the
cone's dimension is ever formed. Padding is zeros at the end of v, which stay zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.scalings import NesterovTodd
from jaxsdp._cones.symmetric import SymmetricCone
from jaxsdp._linalg.boundary import FAR
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.entrywise import quotient, sum_of_products
from jaxsdp._operators.base import VectorRows

_ROOT_2 = math.sqrt(2)


def _head(x: Array) -> Array:
    """The unit vector (1, 0, ...), to broadcast against x."""
    return jnp.eye(len(x), 1, dtype=x.dtype)[:, :, None]


def _tail(x: Array) -> Array:
    """(0, v)."""
    return x * (1 - _head(x))


def _polar(x: Array) -> tuple[Array, Array]:
    """norm(v) and (0, u). Any u will do for v = 0."""
    tail = _tail(x)
    length = norm(tail)
    spare = jnp.eye(len(x), 1, -1, x.dtype)[:, :, None]
    return length, quotient(tail, length, length > 0, spare)


def _composed(axis: Array, first: Array, second: Array) -> Array:
    return (_head(axis) * (first + second) + axis * (first - second)) / _ROOT_2


def _weighted(axis: Array, E: Array, x: Array) -> Array:
    along = dot(axis, x)
    first, second = (x[0] + along) / _ROOT_2, (x[0] - along) / _ROOT_2
    across = _tail(x) - along * axis
    return sum_of_products([(_composed(axis, E[0] * first, E[1] * second),), (E[2], across)])


class Boost(NamedTuple):
    """The frame that stretches along `direction`, with eigenvectors on `axis` at its source."""

    axis: Array
    size: Array  # a factor on everything
    direction: Array | None = None
    stretch: Array | None = None  # on its first eigenvector; the second gets the inverse

    def _factors(self) -> Array:
        assert self.stretch is not None
        return jnp.stack([self.size * self.stretch, self.size / self.stretch, self.size])

    def into(self, Z: Array) -> Array:
        if self.direction is None:
            return self.size * Z
        return _weighted(self.direction, self._factors(), Z)

    def out_of(self, Z: Array) -> Array:
        return self.into(Z)

    def diagonal(self, values: Array) -> Array:
        return _composed(self.axis, values[0], values[1])

    def compose(self, values: Array) -> Array:
        return self.out_of(self.diagonal(values))

    def weighted(self, E: Array, Z: Array) -> Array:
        return _weighted(self.axis, E, Z)

    def schur(self, rows: VectorRows, E: Array | None) -> Any:
        if self.direction is None:
            weights = jnp.ones((3, 1, 1), self.size.dtype) if E is None else E
            return _schur(rows, self.axis, weights * self.size**2)
        if E is None:
            return _schur(rows, self.direction, self._factors() ** 2)
        # E12 times the square of the boost, and what E11 and E22 add to that.
        unit = jnp.eye(2, dtype=E.dtype)[:, :, None, None]
        extra = [(self.compose(unit[k]), E[k] - E[2]) for k in range(2)]
        return _schur(rows, self.direction, E[2] * self._factors() ** 2, *extra)

    def scaled(self, d: Array) -> Boost:
        return self._replace(size=self.size * d[0] * d[0])


def _schur(rows: VectorRows, axis: Array, E: Array, *extra: tuple[Array, Array]) -> Any:
    """For `_weighted`, which is E12 times the identity, corrected on the two eigenvectors."""
    head = _head(axis)
    terms = [(head + axis, (E[0] - E[2]) / 2), (head - axis, (E[1] - E[2]) / 2), *extra]
    vectors, weights = map(jnp.stack, zip(*terms, strict=True))
    return rows.gram(E[2:], alone=False) + rows.outer(vectors, weights, () if extra else (1, -1))


class _Factor(NamedTuple):
    """x = root * unit, where t^2 - norm(v)^2 is 1 for `unit`. `root` is NaN outside the cone."""

    root: Array
    unit: Array


def _factor(x: Array) -> _Factor:
    length = norm(_tail(x))
    root = jnp.sqrt(jnp.where(x[0] > length, (x[0] - length) * (x[0] + length), jnp.nan))
    return _Factor(root, x / root)


def _least_relative(factor: _Factor, step: Array) -> Array:
    """The least eigenvalue of the step, in the frame that takes x to (1, 0, ...)."""
    x = factor.unit
    head = 2 * x[0] * step[0] - dot(x, step)
    return (head - norm(_tail(step - x * ((head + step[0]) / (x[0] + 1))))) / factor.root


class SecondOrderCone(SymmetricCone):
    rank = 2
    fractions = 0.8, 0.99  # nearer to the boundary, the last iterations lose their accuracy

    def __init__(self, pieces: int) -> None:
        self.degree = 2 * pieces

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(_ROOT_2 * _head(like), like.shape)

    def jordan(self, X: Array, S: Array) -> Array:
        return (_head(X) * (X * S).sum(0) + _tail(X[0] * S + S[0] * X)) / _ROOT_2

    def diagonal(self, X: Array) -> Array:
        return X[:1]

    def congruence(self, d: Array) -> Array:
        return d * d

    def factor(self, X: Array, S: Array) -> tuple[_Factor, _Factor]:
        return _factor(X), _factor(S)

    def inside(self, factors: tuple[_Factor, _Factor]) -> Array:
        return jnp.stack([jnp.isfinite(f.root) & (f.root > 0) for f in factors]).all(1)

    def reach(self, factors: tuple[_Factor, _Factor], dX: Array, dS: Array, careful: bool) -> Array:
        least = jnp.stack(list(map(_least_relative, factors, (dX, dS)))).min(1)
        return 1 / jnp.maximum(-least, 1 / FAR)

    def nesterov_todd(self, factors: tuple[_Factor, _Factor]) -> tuple[Boost, Array]:
        (x_root, x), (s_root, s) = factors
        gamma = jnp.sqrt((1 + jnp.maximum(dot(x, s), 1)) / 2)
        spread, direction = _polar((x - s) / (2 * gamma))
        # The scaled point, in a form that cancels less than the boost of s does.
        length, axis = _polar(((gamma + s[0]) * x + (gamma + x[0]) * s) / (x[0] + s[0] + 2 * gamma))
        stretch, larger = (jnp.sqrt(1 + r * r) + r for r in (spread, length))
        v = jnp.stack([larger, 1 / larger]) * jnp.sqrt(x_root * s_root / 2)
        return Boost(axis, jnp.sqrt(x_root / s_root), direction, stretch), v

    def linearised(self, factors: Any, X: Array, S: Array, rows: Any, residual: Array) -> Any:
        return NesterovTodd(self, factors, residual)

    def inverse(self, X: Array) -> Array:
        values, frame = self.eigen(X)
        return frame.diagonal(1 / values)

    def unit_frame(self, like: Array) -> Boost:
        return self.eigen(jnp.zeros_like(like))[1]

    def eigen(self, Z: Array, guess: Any = None) -> tuple[Array, Boost]:
        length, axis = _polar(Z)
        return jnp.stack([Z[0] + length, Z[0] - length]) / _ROOT_2, Boost(
            axis, jnp.ones_like(length)
        )

    def pairs(self, values: Array, f: Callable[[Array, Array], Array]) -> Array:
        first, second = values
        return jnp.stack([f(first, first), f(second, second), f(first, second)])

    def products(self, X: Array, S: Array) -> Array:
        return self.nesterov_todd(self.factor(X, S))[1] ** 2

    def damped(self, frame: Any, q: Array) -> tuple[Boost, Array]:
        squares = frame._factors() ** 2
        return Boost(frame.direction, jnp.ones_like(frame.size)), squares / (1 + q * squares)
