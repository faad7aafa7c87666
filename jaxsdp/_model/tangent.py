"""The manifold of the factors that satisfy the kept rows. See `manifolds.py`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one
from jaxsdp._linalg.slots import row_sums, taken
from jaxsdp._model.products import Products

_MOST_PASSES = 50


class TangentSpace:
    def __init__(self, p: Products, R: Array) -> None:
        self.p, self.R = p, R
        self.reach = or_one(p.kept.reach(row_sums(R * R))) if p.kept else p.kept_b

    def multipliers(self, D: Array) -> Array:
        """The z for which D - A*(z) R is tangent."""
        return self.p.kept_rows(self.R, D) / self.reach

    def normal(self, z: Array) -> Array:
        return self.p.combined(z=z) @ self.R

    def project(self, D: Array) -> Array:
        return D - self.normal(self.multipliers(D)) if self.p.kept else D

    def divided(self, D: Array, weights: Array) -> Array:
        """A tangent stays one if each index has a sphere of its own, and is else projected."""
        is_tangent = self.p.owner is None and self.p.sparsity.frame == 1
        return D / weights if is_tangent else self.project(D / weights)


def _on_ellipsoids(p: Products, R: Array) -> Array:
    ratios = p.kept_b / p.kept_rows(R, R)
    scales = jnp.sqrt(jnp.where(jnp.isfinite(ratios) & (ratios > 0), ratios, 1))
    return R * taken(scales if p.owner is None else jnp.append(scales, 1), p.owner)[:, None]


def retracted(p: Products, R: Array) -> Array:
    """Rows that must be orthogonal become so by damped Newton-Schulz steps."""
    if p.kept is None or p.sparsity.frame == 1:
        return _on_ellipsoids(p, R) if p.kept else R

    def improved(s: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        at = TangentSpace(p, R := _on_ellipsoids(p, s[0]))
        z = (p.kept_rows(R, R) - p.kept_b) / at.reach
        miss = jnp.abs(z).max()
        return (
            R - at.normal(z) / (2 * jnp.maximum((p.sparsity.frame - 1) * miss, 1)),
            miss,
            s[2] + 1,
        )

    def goes_on(s: tuple[Array, Array, Any]) -> Array:
        return (s[1] ** 2 > jnp.finfo(R.dtype).eps) & (s[2] < _MOST_PASSES)

    return lax.while_loop(goes_on, improved, (R, jnp.ones((), R.dtype), 0))[0]
