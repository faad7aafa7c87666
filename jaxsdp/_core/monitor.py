"""Judge a point: its DIMACS errors on both the user's and the scaled data, and certificates."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._core.equilibrate import Scales
from jaxsdp._core.sdp import Point, Residuals, Sdp
from jaxsdp._linalg.blocks import largest
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.target import fenced


class Assessment(NamedTuple):
    errors: Array  # (6, lanes): the DIMACS errors on the user's data
    parts: Array  # (3, lanes): the primal, dual and gap errors, each the worse of its two versions
    score: Array  # the largest of them
    with_copies: Array  # the same, counting rows that were set aside as rounded copies
    values: Array  # (2, lanes): the scaled objectives
    gap: Array  # <X, S>, scaled and not divided by tau^2


class Monitor:
    """`rounding` is the relative precision of the data."""

    def __init__(self, user: Sdp, sdp: Sdp, scales: Scales, rounding: float) -> None:
        self.sdp, self.rounding, self.active = sdp, rounding, user.kept
        self.unit = 1 / (scales.primal * scales.dual)
        is_bound = (np.arange(len(user.b)) >= sdp.layout.structure.equations)[:, None]
        b_size = jnp.maximum(largest(jnp.where(is_bound, 0, user.b)), jnp.abs(user.b))
        self.row_weights = scales.primal / (scales.rows * (1 + b_size))
        self.scaled_weights = 1 / (1 + jnp.maximum(jnp.abs(sdp.b), 1))
        # The real form of a Hermitian block halves the entries of C and their squared norm.
        doubling = sdp.layout.per_piece(lambda group: 1.0 + group.hermitian)
        c_size = jnp.maximum((user.C * doubling).largest(), largest(user.c))
        self.dual_weight = scales.dual / (1 + c_size)
        self.entry_weights = scales.congruence.map(lambda d, w: jnp.sqrt(w) / d, doubling)
        self.free_weights = 1 / scales.free

    def _complementarity(self, p: Point, gap: Array) -> tuple[Array, Array]:
        """The distance from the wanted X S, and the gap that the wanted point has."""
        if self.sdp.mu is None:
            return gap, jnp.zeros_like(gap)
        wanted = p.X.identity() * self.sdp.centre()
        distance = ((p.X @ p.S) / p.tau**2 - wanted).norm() * math.sqrt(self.sdp.layout.order)
        return jnp.where(self.sdp.mu > 0, distance, gap), wanted.sum()

    def assess(self, p: Point, r: Residuals) -> Assessment:
        def primal_errors(rows: Array) -> tuple[Array, Array]:
            user = norm(rows * self.row_weights) / p.tau
            return user, jnp.maximum(user, norm(rows * self.scaled_weights) / p.tau)

        user_primal, primal = primal_errors(self.sdp.masked(r.primal))
        every_row = primal
        if self.sdp.kept is not self.active:
            rows = r.primal if self.active is None else jnp.where(self.active, r.primal, 0)
            user_primal, every_row = primal_errors(rows)
        weighted, free = r.dual * self.entry_weights, r.free * self.free_weights
        user_dual = jnp.sqrt(weighted.inner(weighted) + dot(free, free)) * self.dual_weight / p.tau
        dual = jnp.sqrt(r.dual.inner(r.dual) + dot(r.free, r.free)) / (2 * p.tau)

        value, dual_value = self.sdp.objectives(p)
        size, gap = jnp.abs(value) + jnp.abs(dual_value), p.X.inner(p.S)
        distance, wanted = self._complementarity(p, gap / p.tau**2)
        gaps = jnp.stack([value - dual_value - wanted, distance])
        worst_gap = jnp.abs(gaps).max(0) / (jnp.minimum(self.unit, 1) + size)

        zero = jnp.zeros_like(gap)  # X and S are in the cone: they were factored, or built so
        errors = jnp.concatenate(
            [jnp.stack([user_primal, zero, user_dual, zero]), gaps / (self.unit + size)]
        )
        parts = fenced(lambda: jnp.stack([primal, jnp.maximum(user_dual, dual), worst_gap]))
        score = fenced(lambda: jnp.where(jnp.isnan(parts), jnp.inf, parts).max(0))
        return Assessment(
            errors, parts, score, jnp.maximum(score, every_row), jnp.stack([value, dual_value]), gap
        )

    def certificates(self, p: Point, r: Residuals) -> Array:
        """(2, lanes): the residuals of (y, S) and of (X, u) as rays, over what they gain.

        A gain within the data's rounding proves nothing.
        """
        sdp = self.sdp
        rising, falling = dot(sdp.b, p.y), -sdp.C.inner(p.X) - dot(sdp.c, p.u)
        dual, free = sdp.C * p.tau - r.dual, sdp.c * p.tau - r.free
        rows = sdp.masked(sdp.b * p.tau - r.primal)
        primal_square = dot(rows, rows)
        if sdp.Q is not None:
            QX = sdp.Q(p.X)
            dual, primal_square = dual + QX, primal_square + QX.inner(QX)
        squares = jnp.stack([dual.inner(dual) + dot(free, free), primal_square])
        gains = jnp.stack([rising, falling])
        sizes = jnp.stack([dot(p.y, p.y), p.X.inner(p.X) + dot(p.u, p.u)])
        real = gains > 10 * self.rounding * jnp.sqrt(sizes)
        return fenced(lambda: jnp.where(real, jnp.sqrt(squares) / gains, jnp.inf))
