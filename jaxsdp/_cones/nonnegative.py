"""Nonnegative numbers, shaped (1, pieces, lanes). Each is its own eigenvalue."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.base import Closing
from jaxsdp._cones.scalings import Framed
from jaxsdp._cones.symmetric import SymmetricCone
from jaxsdp._linalg.boundary import FAR
from jaxsdp._operators.base import VectorRows


class Stretch(NamedTuple):
    """The frame that multiplies each number by a factor."""

    factor: Array

    def into(self, Z: Array) -> Array:
        return self.factor * Z

    def out_of(self, Z: Array) -> Array:
        return self.factor * Z

    def compose(self, values: Array) -> Array:
        return self.factor * values

    def diagonal(self, values: Array) -> Array:
        return values

    def weighted(self, E: Array, Z: Array) -> Array:
        return E * Z

    def schur(self, rows: VectorRows, E: Array | None) -> Any:
        return rows.gram(self.factor**2 if E is None else E * self.factor**2)

    def scaled(self, d: Array) -> Stretch:
        return Stretch(self.factor * d * d)


class _Ratio:
    """H(z) = x z / s, which is every direction at once."""

    def __init__(self, X: Array, S: Array, residual: Array) -> None:
        self.inverse, self._S = 1 / S, S
        self.scaling = Framed(Stretch(jnp.ones((), X.dtype)), X * self.inverse)
        self.of_residual = self.scaling.apply(residual)

    def second_order(self, dX: Array, dual: Any, dS: Array, centre: Any) -> tuple[Array, None]:
        return dX * dS * self.inverse, None

    # The finish is that of matrices of order one.

    def opened(self, X: Array, S: Array) -> Closing:
        return Closing(X, (self._S - S) * self.inverse)

    def predicted(self, state: Closing) -> Array:
        return state.X * (2 * state.memory - 1)

    def corrected(self, state: Closing, predicted: Array, rows: Any, dy: Array) -> Closing:
        G = state.memory + rows.adjoint(dy) * self.inverse
        return Closing(state.X * G * G, G)


class Nonnegative(SymmetricCone):
    rank = 1

    def __init__(self, pieces: int) -> None:
        self.degree = pieces

    def identity(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def jordan(self, X: Array, S: Array) -> Array:
        return X * S

    def diagonal(self, X: Array) -> Array:
        return X

    def congruence(self, d: Array) -> Array:
        return d * d

    def factor(self, X: Array, S: Array) -> Array:
        return jnp.concatenate([X, S])

    def inside(self, factors: Array) -> Array:
        return ((factors > 0) & jnp.isfinite(factors)).all(1)

    def reach(self, factors: Array, dX: Array, dS: Array, careful: bool) -> Array:
        return 1 / jnp.maximum((-jnp.concatenate([dX, dS]) / factors).max(1), 1 / FAR)

    def nesterov_todd(self, factors: Array) -> tuple[Stretch, Array]:
        x, s = jnp.split(jnp.sqrt(factors), 2)
        return Stretch(x / s), x * s

    def linearised(self, factors: Array, X: Array, S: Array, rows: Any, residual: Array) -> Any:
        return _Ratio(X, S, residual)

    def shifted(self, X: Array, S: Array, shift: Array) -> tuple[Array, Array]:
        return 2 * X, S + shift

    def inverse(self, X: Array) -> Array:
        return 1 / X

    def unit_frame(self, like: Array) -> Stretch:
        return Stretch(jnp.ones_like(like))

    def eigen(self, Z: Array, guess: Any = None) -> tuple[Array, Stretch]:
        return Z, self.unit_frame(Z)

    def pairs(self, values: Array, f: Callable[[Array, Array], Array]) -> Array:
        return f(values, values)

    def products(self, X: Array, S: Array) -> Array:
        return jnp.where(X > 0, X * S, jnp.nan)

    def damped(self, frame: Any, q: Array) -> tuple[Stretch, Array]:
        return frame, 1 / (1 + q * frame.factor**2)
