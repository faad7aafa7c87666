"""Cones in three dimensions that are not their own duals, shaped (3, pieces, lanes).

Such a cone states its barrier, its central path and its boundary. The rest is here, with the search
direction in `secant.py` and the projection in `projection.py`.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._cones.base import Cone, PathDerivative, Split
from jaxsdp._cones.projection import Decomposition, on_rays
from jaxsdp._cones.secant import Axes, Secant
from jaxsdp._linalg import lanes
from jaxsdp._linalg.entrywise import stacked
from jaxsdp._linalg.triples import dot, inverse_root, times, triple

_FARTHEST = 1.1
_BISECTIONS = {False: 7, True: 11}  # of a step's length, by how careful it must be


class NonsymmetricCone(Cone[Array]):
    rank = 3
    fractions = 0.99, 0.99

    # What each cone states.

    @abc.abstractmethod
    def contains(self, x: Array, y: Array, z: Array) -> Array:
        """Whether the point is in the interior."""

    @abc.abstractmethod
    def from_dual(self, S: Array) -> Array:
        """A linear map of the dual cone onto the cone."""

    @abc.abstractmethod
    def barrier(self, x: Array, y: Array, z: Array) -> Array: ...

    @abc.abstractmethod
    def hessian_root(self, X: Array) -> Sequence[Sequence[Any]]:
        """The rows of a G for which G'G is the barrier's Hessian."""

    @abc.abstractmethod
    def shadow(self, S: Array) -> Array:
        """The X with -grad F(X) = S."""

    @abc.abstractmethod
    def on_path(self, X: Array, S: Array, mu: Any) -> tuple[Array, Array]:
        """The central pair that shares two entries with X and the other with S.

        It never takes the distance to the boundary as a difference, so it is exact for any mu.
        """

    @abc.abstractmethod
    def rays(self, t: Array) -> tuple[Array, Array]:
        """p on the curved boundary and its inner normal q. With t, p turns towards cross(p, q)."""

    @abc.abstractmethod
    def bracket(self, Z: Array) -> tuple[Array, Array]:
        """Limits on t, within which Z = a p - b q only for a, b >= 0."""

    def flat_cases(self, Z: Array) -> tuple[Array, Array]:
        """Where the projection of Z just keeps some of its entries, and which those are."""
        within = self.contains(*Z)
        opposite = self.contains(*self.from_dual(-Z)) | (dot(Z, Z) == 0)
        return within | opposite, jnp.broadcast_to(within, Z.shape)

    # The interior.

    def diagonal(self, X: Array) -> Array:
        return jnp.abs(X).max(0, keepdims=True)

    def congruence(self, d: Array) -> Array:
        return d * d

    def envelope(self, X: Array) -> Array:
        return jnp.abs(X)

    def trimmed(self, X: Array, needed: Array, dual: bool) -> Array:
        Z = jnp.where(needed, X, 0)
        # A point of the closure is inside after any step inwards.
        near = Z + self.identity(X) * self.diagonal(X) * jnp.finfo(X.dtype).eps ** 2
        return jnp.where(self.contains(*(self.from_dual(near) if dual else near)), Z, X)

    def _both(self, X: Array, S: Array) -> Array:
        return jnp.stack([X, self.from_dual(S)], 1)

    def factor(self, X: Array, S: Array) -> tuple[Array, Array]:
        return X, S

    def inside(self, factors: tuple[Array, Array]) -> Array:
        return self.contains(*self._both(*factors)).all(1)

    def reach(self, factors: tuple[Array, Array], dX: Array, dS: Array, careful: bool) -> Array:
        here, step = stacked([self._both(*factors), self._both(dX, dS) * _FARTHEST])

        # Bisect the length's root, which resolves short steps too.
        def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            root, width = state
            fits = self.contains(
                *(x + d * (root + width) ** 2 for x, d in zip(here, step, strict=True))
            )
            return jnp.where(fits, root + width, root), width / 2

        first = jnp.zeros_like(here[0]), jnp.asarray(0.5, dX.dtype)
        return _FARTHEST * lax.fori_loop(0, _BISECTIONS[careful], halve, first)[0].min(1) ** 2

    def linearised(self, factors: Any, X: Array, S: Array, rows: Any, residual: Array) -> Any:
        return Secant(self, X, S, residual)

    def curved(self, factors: Any, residual: Array, q: Array) -> Any:
        return Secant(self, factors[0], factors[1], residual, q)

    def _own_shadow(self, X: Array) -> Array:
        return -triple(*jax.grad(lambda X: self.barrier(*X).sum())(tuple(X)))

    def inward(self, X: Array, S: Array, mu: Array) -> Array:
        return self.identity(X) * mu / (self.diagonal(X) + self.diagonal(S) + jnp.sqrt(mu))

    def off_centre(self, X: Array, S: Array, mu: Array) -> Array:
        return X * S - jnp.multiply(*self.on_path(X, S, mu))

    # The projection and its derivative.

    def unit_frame(self, like: Array) -> Axes:
        return Axes(jnp.eye(3, dtype=like.dtype)[:, :, None, None] * jnp.ones_like(like))

    def pairs(self, values: Array, f: Callable[[Array, Array], Array]) -> Array:
        return f(values, values)

    def projection(self, Z: Array) -> Decomposition:
        is_flat, passes = self.flat_cases(Z)
        harmless = jnp.subtract(*self.rays(jnp.zeros_like(Z[0])))
        curved = on_rays(self, jnp.where(is_flat, harmless, Z))
        X, S = jnp.where(passes, Z, 0), jnp.where(passes, 0, -Z)
        flat = Decomposition(X, S, self.unit_frame(Z).columns, passes.astype(Z.dtype))
        return jax.tree.map(lambda a, b: jnp.where(is_flat, a, b), flat, curved)

    def _resolves(self, X: Array, S: Array, mu: Array) -> Array:
        """Whether the central path at mu is further than rounding from the boundary."""
        return mu > 100 * jnp.finfo(X.dtype).eps * dot(jnp.abs(X), jnp.abs(S))

    def _central(self, X: Array, S: Array, mu: Array | None) -> tuple[Array, Array, Array]:
        """X, S and the Jacobian of X, for any mu."""
        projected = self.projection(X - S)
        exact = projected.X, projected.S, projected.jacobian
        if mu is None:
            return exact
        smooth, e = self._resolves(X, S, mu), self.identity(X)
        mu = jnp.where(smooth, mu, 1)
        X, S = self.on_path(jnp.where(smooth, X, e), jnp.where(smooth, S, e), mu)
        rows = [[jnp.sqrt(mu) * x for x in row] for row in self.hessian_root(X)]
        L = inverse_root([*jnp.eye(3, dtype=X.dtype), *rows])
        J = jnp.stack([times(L, row) for row in L.swapaxes(0, 1)])
        return jax.tree.map(lambda a, b: jnp.where(smooth, a, b), (X, S, J), exact)

    def _is_near_a_kink(self, Z: Array) -> Array:
        """Whether points around Z fall into different cases."""
        corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], Z.dtype)
        radius = 3e3 * jnp.finfo(Z.dtype).eps ** 0.75
        is_flat, passes = self.flat_cases(Z[:, None] + radius * corners.T[:, :, None, None])
        case = jnp.where(is_flat, 1 + passes[0] + 2 * passes[1] + 4 * passes[2], 0)
        return case.min(0) < case.max(0)

    def split(self, X: Array, S: Array, mu: Array | None, guess: Any) -> Split:
        if mu is None:
            X, S, axes, x = self.projection(X - S)
            X, S, x, *columns = stacked([X, S, x, *axes])
            axes, kink = jnp.stack(columns), self._is_near_a_kink(X - S)
        else:
            X, S, J = self._central(X, S, mu)
            (X, S), J = stacked([X, S]), stacked(J)
            shares, vectors = lanes.eigh(J, self.unit_frame(X).columns)
            axes, x = vectors.swapaxes(0, 1), jnp.clip(shares, 0, 1)
            kink = self._is_near_a_kink(X - S) & ~self._resolves(X, S, mu)
        return Split(X, S, Axes(axes), x, 1 - x, jnp.where(kink, 0, jnp.ones_like(x)))

    def smoothed(self, x: Array, s: Array, mu: Array | None, least: Array) -> tuple[Array, Array]:
        return jnp.maximum(x, least), jnp.maximum(s, least)

    def tangent(self, X: Array, S: Array, mu: Array | None) -> PathDerivative:
        J = self._central(X, S, mu)[2]

        def apply(dX: Array, dS: Array) -> Array:
            return dX + times(J, dS - dX)

        if mu is None:
            return PathDerivative(apply, None)
        # At mu = 0, a side that is zero moves along the other's shadow. A flat face has no rate.
        is_flat, passes = self.flat_cases(X - S)
        is_flat, e = is_flat & ~self._resolves(X, S, mu), self.identity(X)
        within, opposite = is_flat & passes.all(0), is_flat & ~passes.any(0)
        pair = jnp.where(is_flat, e, X), jnp.where(is_flat, e, S)
        rate = apply(*jax.jvp(lambda mu: self.on_path(*pair, mu), (mu,), (jnp.ones_like(mu),))[1])
        rate = jnp.where(
            within, self._own_shadow(jnp.where(within, X, e)), jnp.where(is_flat, 0, rate)
        )
        return PathDerivative(
            apply, jnp.where(opposite, self.shadow(jnp.where(opposite, S, e)), rate)
        )
