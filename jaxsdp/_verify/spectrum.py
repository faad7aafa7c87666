"""Bound the least eigenvalue of S from below, by products alone.

Conjugate gradients on S + t I never shrink the part of their start along an eigenvector with a
negative eigenvalue, unless they meet a negative curvature. So if the residual becomes tiny and
they have met none, either S + t I is positive definite or that part was tiny from the start. The
start has eight independent normal columns, so the chance of that is known.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one
from jaxsdp._linalg.symmetric import Curvature, curvature, random_normal
from jaxsdp._model.products import Factored, Products

COLUMNS = 8
_CHANCE = 1e-13  # of one test. A solve makes far fewer than 10,000.
# A sum of k squared normal numbers is below x with a chance of at most (x / 2)^(k / 2) / (k / 2)!.
_TINY = 2 * (_CHANCE * math.factorial(COLUMNS // 2)) ** (2 / COLUMNS)
RISE, MOST_RISES = 10, 40
_LIFTED = 0.1  # of the largest eigenvalue: where the preconditioner puts the least


class Bound(NamedTuple):
    shift: Array  # the last that was tried
    is_proved: Array  # S + shift I is positive definite
    refuted: Array  # the largest shift for which it is not, or zero
    direction: Array  # along which that showed
    products: Array


class Spectrum:
    """S nearly vanishes on the columns of R. A preconditioner lifts those eigenvalues."""

    def __init__(self, p: Products, x: Factored, seed: Any) -> None:
        """S must not depend on what was drawn from that `seed` before."""
        self.seed = seed
        self.S, self.unit = p.slack(x.z, x.y), jnp.asarray(p.sparsity.halves, x.R.dtype)[:, None]
        sums = abs(self.S) @ jnp.ones_like(self.unit)
        self.roots = jnp.sqrt(sums + 1e-3 * or_one(sums.mean()))
        basis = jnp.linalg.qr(x.R * self.roots)[0]
        self.values, mix = jnp.linalg.eigh((basis / self.roots).T @ (self.S @ (basis / self.roots)))
        self.basis = basis @ mix
        self.norms = (self.unit * (self.basis / self.roots) ** 2).sum(0)

    @property
    def estimate(self) -> Array:
        """Of the least eigenvalue, from above."""
        return (self.values / self.norms).min()

    def _tested(self, shift: Array, budget: Array) -> Curvature:
        V, roots = self.basis, self.roots
        values = jnp.abs(self.values + shift * self.norms)[:, None]
        values = jnp.clip(values / _LIFTED, jnp.finfo(shift.dtype).eps ** 0.75, 1)

        def precondition(r: Array) -> Array:
            return (r / roots + V @ ((1 / values - 1) * (V.T @ (r / roots)))) / roots

        # With the preconditioner's inverse as its covariance.
        start = random_normal((len(V), COLUMNS), V.dtype, self.seed)
        start = roots * (start + V @ ((jnp.sqrt(values) - 1) * (V.T @ start)))
        limits = jnp.asarray(_TINY, V.dtype), budget
        return curvature(lambda U: self.S @ U + shift * self.unit * U, precondition, start, limits)

    def bound(self, shift: Array, budget: Array) -> Bound:
        """From that shift upwards, until one is not refuted. Each test has the budget."""

        def tried(s: tuple[Bound, Array, Any]) -> tuple[Bound, Array, Any]:
            last, _, count = s
            found = self._tested(shift := jnp.maximum(last.shift, RISE * last.refuted), budget)
            refuted = jnp.where(found.is_negative, shift, last.refuted)
            direction = jnp.where(found.is_negative, found.direction, last.direction)
            rest = refuted, direction, last.products + found.products
            return Bound(shift, found.is_positive, *rest), found.is_negative, count + 1

        none = jnp.zeros((len(self.basis), COLUMNS), shift.dtype)
        first = Bound(shift, jnp.array(False), 0 * shift, none, jnp.int32(0)), budget > 0, 0
        return lax.while_loop(lambda s: s[1] & (s[2] < MOST_RISES), tried, first)[0]
