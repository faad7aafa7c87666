"""Judge what an engine shows, as a solution or as a ray."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import dot
from jaxsdp._linalg.entrywise import worst
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._verify import rays
from jaxsdp._verify.errors import Figures, Gauge, figures, relative_errors, residual_errors
from jaxsdp._verify.sizes import Sizes


class Candidate(NamedTuple):
    """A point with tau = 1, as a solution."""

    point: Point
    errors: Array  # (4, lanes): `relative_errors` on the user's data
    score: Array  # the largest error, on the user's and on the scaled data
    termwise_error: Array  # of each equation against its terms
    unresolved: Array  # see `Sizes.judged`
    trusted: Array  # (2, lanes): the fields of `Trust`

    @property
    def error(self) -> Array:
        return jnp.maximum(self.score, self.termwise_error)

    @classmethod
    def blank(cls, sdp: Sdp) -> Candidate:
        inf, no = jnp.full_like(sdp.b[0], jnp.inf), jnp.zeros(sdp.b.shape[1], bool)
        return cls(sdp.placeholder, jnp.stack([inf] * 4), inf, inf, no, jnp.stack([no, no]))


class Ray(NamedTuple):
    point: Point
    of_dual: Array  # it is (y, S), and shows the primal to be infeasible
    error: Array  # termwise
    came_back: Array  # after a change of scale
    bar: Array  # a solution needs a smaller error than this to count against it

    @classmethod
    def blank(cls, sdp: Sdp) -> Ray:
        point, _, inf, _, no, _ = Candidate.blank(sdp)
        return cls(point, no, inf, no, inf)

    @classmethod
    def tested(cls, sdp: Sdp, point: Point, scales: Scales, ratios: Array, came_back: Array) -> Ray:
        of_dual = ratios[0] <= ratios[1]
        error = rays.termwise_error(sdp, point, scales, of_dual, ratios.min(0))
        fitted = rays.with_own_slack(sdp, point)
        point, error = select(of_dual & (fitted[1] < error), fitted, (point, error))
        return cls(point, of_dual, error, came_back, jnp.full_like(error, jnp.inf))

    def against(self, sdp: Sdp, rival: Candidate, tol: Array) -> Ray:
        """A point that misses the constraints by just what the ray gains is no case against it.

        That point may look good all the same, if a loose bound lets its other terms be large.
        """
        r, ray = sdp.residuals(rival.point), self.point
        cost, gain = sdp.linear_objectives(ray)
        missed = dot(r.primal, ray.y) / gain, (r.dual.inner(ray.X) + dot(r.free, ray.u)) / cost
        is_explained = (jnp.where(self.of_dual, *missed) > 0.5) & (rival.error > tol)
        return self._replace(bar=jnp.where(is_explained, rival.error, jnp.inf))

    @property
    def holds(self) -> Array:
        return self.error <= rays.error_limits(self.error)[0]

    @property
    def is_proven(self) -> Array:
        """It is exact up to rounding, or has survived a change of scale."""
        return self.came_back | (self.error <= rays.error_limits(self.error)[1])


def normalised(sdp: Sdp, point: Point) -> Point:
    """With tau = 1. An inequality's multiplier is in both y and S, and the user gets that of S."""
    point = point.times(1 / point.tau)
    if not sdp.layout.structure.inequalities:
        return point
    marks = sdp.layout.per_piece(lambda group: 1.0 * (group.slack & ~group.padding))
    entries, wanted = sdp.A.apply(marks + point.S.zeros()), sdp.A.apply(-point.S * marks)
    y = jnp.where(sdp.layout.structure.is_bound, sdp.masked(wanted / entries**2), point.y)
    return point._replace(y=y)


def judged(
    gauge: Gauge, sizes: Sizes, point: Point, tol: Array, refined: Array
) -> tuple[Candidate, Figures]:
    """`refined` says where the termwise error has been an attempt's goal.

    The score has a margin, so that the rounding of a residual does not decide whether it meets
    `tol`. A residual that is far below that rounding shows that its terms cancel exactly.
    """
    f = figures(gauge.sdp, point, gauge.sdp.residuals(point))
    errors = relative_errors(f, gauge.user)
    residuals = errors[:2]
    rounding = jnp.finfo(tol.dtype).eps / 2 * residual_errors(sizes.terms, gauge.user)
    margin = jnp.minimum(jnp.minimum(10 * residuals, rounding), tol)
    score = worst(jnp.concatenate([residuals + margin, relative_errors(f, gauge.both)]))
    termwise = sizes.judged(f, tol, refined & (score <= tol))
    untrusted = jnp.zeros((2, len(tol)), bool)
    return Candidate(point, errors, score, *termwise, untrusted), f
