"""Symmetric cones: the squares of a Euclidean Jordan algebra, whose barrier is -log det.

They are their own duals, and all else that the solver asks follows from their eigenvalues. The
papers' methods need these too.
"""

from __future__ import annotations

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.base import Cone, Frame, PathDerivative, Split
from jaxsdp._cones.scalings import NesterovTodd


def _complementary(z: Array, mu: Array | None) -> tuple[Array, Array]:
    """x and s with x - s = z and x s = mu."""
    if mu is None:
        return jnp.maximum(z, 0), jnp.maximum(-z, 0)
    large = (jnp.abs(z) + jnp.sqrt(z * z + 4 * mu)) / 2
    small = mu / jnp.where(large > 0, large, 1)
    return jnp.where(z > 0, large, small), jnp.where(z > 0, small, large)


class SymmetricCone(Cone[Array]):
    @abc.abstractmethod
    def jordan(self, X: Array, S: Array) -> Array:
        """The Jordan product. Derivatives go through it, so it is a plain polynomial."""

    def product(self, X: Array, S: Array) -> Array:
        """X S, of which the Jordan product is the symmetric part."""
        return self.jordan(X, S)

    @abc.abstractmethod
    def inverse(self, X: Array) -> Array: ...

    @abc.abstractmethod
    def eigen(self, Z: Array, guess: Frame[Array] | None = None) -> tuple[Array, Frame[Array]]:
        """The eigenvalues, and an orthogonal frame in which they compose Z."""

    @abc.abstractmethod
    def nesterov_todd(self, factors: Any) -> tuple[Frame[Array], Array]:
        """The frame and the eigenvalues v with `into(S) = diagonal(v)` and `compose(v) = X`."""

    @abc.abstractmethod
    def products(self, X: Array, S: Array) -> Array:
        """The eigenvalues of X S. Some are NaN or not positive unless both are in the interior."""

    @abc.abstractmethod
    def damped(self, frame: Frame[Array], q: Array) -> tuple[Frame[Array], Array]:
        """The frame and weights of inv(inv(H) + q), for H = out_of(into(.)) and one q a piece."""

    def envelope(self, X: Array) -> Array:
        return self.congruence(jnp.sqrt(jnp.abs(self.diagonal(X))))

    def trimmed(self, X: Array, needed: Array, dual: bool) -> Array:
        indices = needed.reshape(-1, *self.diagonal(X).shape).any(0)
        return X * self.congruence(indices.astype(X.dtype))

    def curved(self, factors: Any, residual: Array, q: Array) -> Any:
        return NesterovTodd(self, factors, residual, q)

    def inward(self, X: Array, S: Array, mu: Array) -> Array:
        # Near a solution, X + S has their common eigenvectors.
        return self.inverse(X + S + self.identity(X) * jnp.sqrt(mu)) * mu

    def off_centre(self, X: Array, S: Array, mu: Array) -> Array:
        return self.product(X, S) - self.identity(X) * mu

    def split(self, X: Array, S: Array, mu: Array | None, guess: Frame[Array]) -> Split:
        Z = X - S
        values, V = self.eigen(Z, guess)
        x, s = _complementary(values, mu)
        X = V.compose(x)
        return Split(X, X - Z, V, x, s, x + s)

    def shifted(self, X: Array, S: Array, shift: Array) -> tuple[Array, Array]:
        """The interior pair whose `linearised` has `Passes`, with H no larger than 1 / shift."""
        return self.split(X, S, shift, self.unit_frame(X))[:2]

    def smoothed(self, x: Array, s: Array, mu: Array | None, least: Array) -> tuple[Array, Array]:
        return _complementary(x - s, least if mu is None else jnp.maximum(mu, least))

    def rebuilt(self, S: Array, V: Frame[Array], x: Array, s: Array, mu: Array | None) -> Array:
        return V.compose(_complementary(x - s, mu)[1])

    def tangent(self, X: Array, S: Array, mu: Array | None) -> PathDerivative:
        return PathDerivative(
            lambda dX, dS: self.jordan(dX, S) + self.jordan(X, dS), self.identity(X)
        )
