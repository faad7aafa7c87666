"""Power cones: x^alpha y^(1 - alpha) >= abs(z), with one alpha a piece."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._cones.nonsymmetric import NonsymmetricCone
from jaxsdp._cones.projection import Decomposition
from jaxsdp._linalg.triples import triple


class PowerCone(NonsymmetricCone):
    nonsymmetric = ("power",)

    def __init__(self, alpha: Array | np.ndarray) -> None:
        """`alpha` is shaped (pieces, 1)."""
        self.degree, self._alpha = 3 * len(alpha), alpha

    def _weights(self, like: Array) -> tuple[Array, Array]:
        alpha = jnp.asarray(self._alpha, like.dtype)
        return alpha, 1 - alpha

    def identity(self, like: Array) -> Array:
        alpha, beta = self._weights(like)
        return jnp.broadcast_to(triple(jnp.sqrt(1 + alpha), jnp.sqrt(1 + beta), 0.0), like.shape)

    def _mean(self, x: Array, y: Array) -> Array:
        return y * jnp.exp(self._weights(x)[0] * jnp.log(x / y))

    def contains(self, x: Array, y: Array, z: Array) -> Array:
        return (x > 0) & (self._mean(x, y) > jnp.abs(z))

    def from_dual(self, S: Array) -> Array:
        alpha, beta = self._weights(S)
        return triple(S[0] / alpha, S[1] / beta, S[2])

    def barrier(self, x: Array, y: Array, z: Array) -> Array:
        (alpha, beta), mean = self._weights(x), self._mean(x, y)
        return -jnp.log(mean - z) - jnp.log(mean + z) - beta * jnp.log(x) - alpha * jnp.log(y)

    def hessian_root(self, X: Array) -> list[list[Any]]:
        (alpha, beta), (x, y, z) = self._weights(X), X
        mean = self._mean(x, y)
        above, below = 1 / (mean - z), 1 / (mean + z)
        bend = jnp.sqrt((above + below) * alpha * beta * mean)
        return [
            [above * mean * alpha / x, above * mean * beta / y, -above],
            [below * mean * alpha / x, below * mean * beta / y, below],
            [bend / x, -bend / y, 0],
            [jnp.sqrt(beta) / x, 0, 0],
            [0, jnp.sqrt(alpha) / y, 0],
        ]

    def shadow(self, S: Array) -> Array:
        # In the terms of `on_path`, w = 2 + 1 / d, and the margin rises with d.
        (alpha, beta), (x, y, z) = self._weights(S), self.from_dual(S)
        mean = self._mean(x, y)
        margin = jnp.log(mean / jnp.maximum(jnp.abs(z), jnp.finfo(z.dtype).eps * mean))
        terms = (alpha, 1 + 1 / alpha), (beta, 1 + 1 / beta), (-0.5, 2)
        d = jnp.expm1(2 * margin) / 4
        for _ in range(4):  # Newton's steps, in log(d)
            miss = margin - sum(weight * jnp.log1p(k * d) for weight, k in terms)
            d *= jnp.exp(miss / sum(weight * k * d / (1 + k * d) for weight, k in terms))
        w = 2 + 1 / d
        x, y = (alpha * w + beta) / S[0], (beta * w + alpha) / S[1]
        return triple(x, y, -z * self._mean(x, y) ** 2 / w)

    def on_path(self, X: Array, S: Array, mu: Any) -> tuple[Array, Array]:
        (alpha, beta), x, y, r = self._weights(X), X[0], X[1], S[2]
        mean = self._mean(x, y)
        w = mu + jnp.sqrt(mu**2 + (r * mean) ** 2)
        dual = triple((alpha * w + beta * mu) / x, (beta * w + alpha * mu) / y, r)
        return triple(x, y, -r * mean**2 / w), dual

    def rays(self, t: Array) -> tuple[Array, Array]:
        # With x / y = exp(t) and z < 0, scaled so that neither overflows.
        alpha, beta = self._weights(t)
        logs = triple(beta * t, -alpha * t, 0.0)
        p = jnp.exp(logs - jnp.where(t < 0, logs[1], logs[0])) * triple(
            *[jnp.ones_like(t)] * 2, -1.0
        )
        q = jnp.exp(jnp.where(t < 0, logs[0], logs[1]) - logs) * triple(alpha, beta, 1.0)
        return p, q

    def bracket(self, Z: Array) -> tuple[Array, Array]:
        (alpha, beta), (x, y, z) = self._weights(Z), Z
        of_x, of_y = jnp.log(jnp.abs(x / z)), jnp.log(jnp.abs(y / z))
        low = (
            jnp.where(x > 0, of_x / beta, -jnp.inf),
            jnp.where(y < 0, (of_y - jnp.log(beta)) / alpha, -jnp.inf),
        )
        high = (
            jnp.where(x < 0, (jnp.log(alpha) - of_x) / beta, jnp.inf),
            jnp.where(y > 0, -of_y / alpha, jnp.inf),
        )
        return jnp.maximum(*low), jnp.minimum(*high)

    def projection(self, Z: Array) -> Decomposition:
        """By symmetry, of a point whose z is below zero."""
        flip = triple(1.0, 1.0, jnp.where(Z[2] > 0, -1.0, 1.0)).astype(Z.dtype)
        nudge = jnp.finfo(Z.dtype).eps ** 2 * (jnp.abs(Z[0]) + jnp.abs(Z[1]))
        X, S, axes, shares = super().projection(Z * flip - triple(0.0, 0.0, nudge))
        return Decomposition(X * flip, S * flip, axes * flip, shares)
