"""Project on a cone in three dimensions, with the derivative of that projection.

Its curved boundary is a family of rays p(t), with inner normals q(t). A point outside the cone and
its polar is Z = a p - b q for one t, and then X = a p and S = b q.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.triples import cross, dot, triple, unit
from jaxsdp._runtime.loops import add_up


class Decomposition(NamedTuple):
    """Z = X - S, and the Jacobian of X by its eigenvectors and eigenvalues."""

    X: Array
    S: Array
    axes: Array  # a stack of columns
    shares: Array

    @property
    def jacobian(self) -> Array:
        return add_up(
            share * v[:, None] * v for v, share in zip(self.axes, self.shares, strict=True)
        )


def _root(f: Any, low: Array, high: Array) -> Array:
    """Where f turns negative, by bisection on the line folded into (-1, 1)."""
    info = jnp.finfo(low.dtype)

    def unfolded(u: Array) -> Array:
        return u / jnp.maximum(1 - jnp.abs(u), info.eps)

    def bisected(f: Any, _: Array) -> Array:
        left, right = (1 / (1 / t + jnp.where(t < 0, -1, 1)) for t in (low + 0.0, high + 0.0))

        def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            u, width = state
            return jnp.where(f(unfolded(u + width)) > 0, u + width, u), width / 2

        return unfolded(lax.fori_loop(0, info.nmant + 2, halve, (left, (right - left) / 2))[0])

    def divided(slope: Any, y: Array) -> Array:
        return y / jnp.minimum(slope(jnp.ones_like(y)), -(info.tiny**0.25))

    return lax.custom_root(f, jnp.zeros_like(low), bisected, divided)


def on_rays(cone: Any, Z: Array) -> Decomposition:
    """For a Z whose X is on the curved boundary."""
    t = _root(lambda t: dot(Z, cross(*cone.rays(t))), *cone.bracket(lax.stop_gradient(Z)))
    (p, q), (dp, dq) = jax.jvp(lambda t: tuple(map(unit, cone.rays(t))), (t,), (jnp.ones_like(t),))
    a, b, across = jnp.maximum(dot(Z, p), 0), jnp.maximum(-dot(Z, q), 0), cross(p, q)
    # A move across the rays turns both X and S.
    of_X, of_S = a * jnp.abs(dot(across, dp)), b * jnp.abs(dot(across, dq))
    share = of_X / jnp.maximum(of_X + of_S, jnp.finfo(Z.dtype).tiny ** 0.25)
    return Decomposition(a * p, b * q, jnp.stack([p, across, q]), triple(1.0, share, 0.0))
