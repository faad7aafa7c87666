"""Measure a point: its DIMACS errors, and its errors under other weights."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import Blocks, largest
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.entrywise import stacked
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Residuals, Sdp


class Weights(NamedTuple):
    """What makes errors relative: a factor on each residual, and the least size of the value."""

    rows: Array
    entries: Blocks
    free: Array
    unit: Array

    def tightened(self, other: Weights) -> Weights:
        return Weights(
            jnp.maximum(self.rows, other.rows),
            self.entries.map(jnp.maximum, other.entries),
            jnp.maximum(self.free, other.free),
            jnp.minimum(self.unit, other.unit),
        )


class Figures(NamedTuple):
    """All that the errors of a point are made from. `values` and `gaps` are divided by tau."""

    residuals: Residuals
    tau: Array
    values: Array  # (2, lanes): the two objectives
    gaps: Array  # (2, lanes): how far their difference, and X S, are from what is wanted
    gap: Array  # <X, S>
    gains: Array  # (2, lanes): of (y, S) and of (X, u), as rays


def figures(sdp: Sdp, p: Point, residuals: Residuals) -> Figures:
    linear, gap = sdp.linear_objectives(p), p.X.inner(p.S)
    value, dual_value = sdp.objectives(p, linear)
    distance, wanted = gap / p.tau**2, jnp.zeros_like(gap)
    if (centre := sdp.centre) is not None:
        misses = sdp.cone.off_centre(p.X.formed(), p.S, centre * p.tau**2)
        off_centre = misses.map(lambda E, mu: jnp.where(mu > 0, E, 0), centre).norm()
        rest = p.X.inner(p.S * centre.map(lambda mu: mu <= 0))
        distance = (off_centre * math.sqrt(sdp.cone.degree) + rest) / p.tau**2
        wanted = (sdp.identity * centre).inner(sdp.identity)
    gaps = jnp.stack([value - dual_value - wanted, distance])
    gains = jnp.stack([linear[1], -linear[0]])
    return Figures(residuals, p.tau, jnp.stack([value, dual_value]), gaps, gap, gains)


def residual_errors(r: Residuals, weights: Weights) -> Array:
    """(2, lanes): primal and dual."""
    dual, free = r.dual * weights.entries, r.free * weights.free
    return jnp.stack([norm(r.primal * weights.rows), jnp.sqrt(dual.inner(dual) + dot(free, free))])


def relative_errors(f: Figures, weights: Weights) -> Array:
    """(4, lanes): the primal and dual residuals, and the two gaps."""
    gaps = f.gaps / (weights.unit + jnp.abs(f.values).sum(0))
    return stacked([*residual_errors(f.residuals, weights) / f.tau, *gaps])


def data_sizes(user: Sdp) -> tuple[Array, Array, Blocks]:
    """The largest entries of b and of the cost, and what takes a piece of C to the user's size."""
    # The real form of a Hermitian block halves the entries of C and their squared norm.
    doubling = user.layout.per_piece(lambda group: 1.0 + group.hermitian)
    b_size = largest(jnp.where(user.layout.structure.is_bound, 0, user.b))
    return b_size, jnp.maximum((user.C * doubling).largest(), largest(user.c)), doubling


def dimacs_weights(user: Sdp, scales: Scales) -> Weights:
    """For the residuals of the user's problem under `scales`."""
    b_size, cost_size, doubling = data_sizes(user)
    b_size, dual = jnp.maximum(b_size, jnp.abs(user.b)), scales.dual / (1 + cost_size)
    return Weights(
        scales.primal / (scales.rows * (1 + b_size)),
        user.cone.congruence(scales.columns).map(lambda d, w: jnp.sqrt(w) / d, doubling) * dual,
        dual / scales.free,
        1 / (scales.primal * scales.dual),
    )


class Gauge:
    """Holds the weights of the DIMACS errors, on the user's data and on the equilibrated data."""

    def __init__(self, user: Sdp, sdp: Sdp, scales: Scales, rounding: float) -> None:
        self.sdp, self.rounding = sdp, rounding
        self.user = dimacs_weights(user, scales)
        half = jnp.full_like(self.user.unit, 0.5)
        halves = sdp.layout.per_piece(lambda group: 1.0 * group.hermitian).zeros() + half
        self.both = self.user.tightened(
            Weights(half / jnp.maximum(jnp.abs(sdp.b), 1), halves, half, 2 * half)
        )
