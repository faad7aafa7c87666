"""The search direction of a nonsymmetric cone, after Dahl and Andersen (Math. Program. 194, 2022).

The *shadow* of x is -grad F(x), and that of s is the point whose shadow s is. No scaling makes x
and s alike. H takes s to x and x's shadow to that of s, and the Hessian sets its third direction.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.scalings import Framed
from jaxsdp._linalg.entrywise import stacked
from jaxsdp._linalg.triples import (
    combination,
    cross,
    dot,
    inverse_root,
    solve_upper,
    times,
    transposed_times,
    triple,
    unit,
)
from jaxsdp._operators.base import VectorRows


class Axes(NamedTuple):
    """The frame of a 3 by 3 matrix."""

    columns: Array

    def into(self, Z: Array) -> Array:
        return transposed_times(self.columns, Z)

    def out_of(self, Z: Array) -> Array:
        return combination(self.columns, Z)

    def diagonal(self, values: Array) -> Array:
        return values

    def compose(self, values: Array) -> Array:
        return self.out_of(values)

    def weighted(self, E: Array, Z: Array) -> Array:
        return E * Z

    def schur(self, rows: VectorRows, E: Array | None) -> Any:
        weights = jnp.ones_like(self.columns[0]) if E is None else E
        return rows.outer(self.columns, weights, (1, 1, 1))

    def scaled(self, d: Array) -> Axes:
        return Axes(self.columns * d * d)


def _local_root(x: Array, s: Array, shadow: Array, mu: Array) -> tuple[Array, Array]:
    """The columns of H's root besides x, where the Hessian is I, so that x is its own shadow."""
    dx, ds = x - mu * shadow, s / mu - x
    curvature = dot(dx, ds)
    # On the central path the two conditions are one, and any direction across x will do.
    is_apart = (curvature > jnp.finfo(mu.dtype).eps ** 0.5) & (dot(ds, ds) > 0)
    spare = unit(jnp.where(x[0] ** 2 > 1, triple(x[1], -x[0], 0.0), triple(0.0, x[2], -x[1])))
    second = jnp.where(is_apart, dx / jnp.sqrt(curvature), spare)
    third = cross(x, jnp.where(is_apart, ds, spare))
    normal = unit(cross(x, second))
    return second / jnp.sqrt(mu), third / (dot(third, normal) * jnp.sqrt(mu))


class Secant:
    """The complementarity equation. Its scaling can absorb a `curvature`."""

    def __init__(
        self, cone: Any, X: Array, S: Array, residual: Array, curvature: Any = None
    ) -> None:
        self._cone, self._X, mu = cone, X, dot(X, S) / 3
        self.inverse = stacked(cone.shadow(S))
        L = self._root = stacked(inverse_root(cone.hessian_root(X)))
        local = stacked([solve_upper(L, X), transposed_times(L, S), solve_upper(L, self.inverse)])
        others = stacked(_local_root(local[0], local[1], local[2], mu))
        R = stacked([X / jnp.sqrt(3 * mu), *(times(L, c) for c in others)])
        self.scaling = self._H = Framed(Axes(R), None)
        self.of_residual = self._H.apply(residual)
        if curvature is not None:
            rows = [*jnp.eye(3, dtype=X.dtype), *(R * jnp.sqrt(curvature)).swapaxes(0, 1)]
            damped = jnp.stack([times(R, column) for column in inverse_root(rows)])
            self.scaling = Framed(Axes(damped), None)

    def second_order(self, dX: Array, dual: Any, dS: Array, centre: Any) -> tuple[Array, None]:
        """H of -F'''[dX, inv(F'') dS] / 2, or zero for a piece where that is not finite."""
        gradient = jax.grad(lambda X: self._cone.barrier(*X).sum())
        along = Framed(Axes(self._root), None).apply(dS)

        def bend(X: Any) -> Any:
            return jax.jvp(gradient, (X,), (tuple(dX),))[1]

        third = stacked(jax.jvp(bend, (tuple(self._X),), (tuple(along),))[1])
        term = self._H.apply(third * -0.5)
        return jnp.where(jnp.isfinite(dot(term, term)), term, 0), None
