"""The one place that gives a status. Its last word is on the user's data, in the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.distance import distances
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.entrywise import worst
from jaxsdp._model.equilibrate import unit_scales
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._problem.status import INACCURATE_TOL, Status, is_ray, is_solved
from jaxsdp._verify import rays
from jaxsdp._verify.errors import data_sizes, dimacs_weights, figures, residual_errors
from jaxsdp._verify.review import Candidate, Ray

_FORGIVEN = 0.1  # of the tolerance


def _first(*cases: tuple[Status, Any], otherwise: Any) -> Array:
    for status, lanes in reversed(cases):
        otherwise = jnp.where(lanes, jnp.int32(status), otherwise)
    return otherwise


def graded(valid: Array, error: Array, tol: Array, exhausted: Array) -> Array:
    """The status of a point that is no certificate."""
    return _first(
        (Status.INVALID_INPUT, ~valid),
        (Status.OPTIMAL, error <= tol),
        (Status.ITERATION_LIMIT, exhausted),
        (Status.INACCURATE, error <= INACCURATE_TOL),
        otherwise=jnp.int32(Status.STALLED),
    )


class Record(NamedTuple):
    """The best of all attempts so far."""

    solution: Candidate
    ray: Ray

    @property
    def is_unrefuted(self) -> Array:
        """A ray that holds termwise, and no likely solution to set against it."""
        is_likely = self.solution.termwise_error <= INACCURATE_TOL
        return self.ray.holds & ~(is_likely & (self.solution.error < self.ray.bar))

    def status(self, valid: Array, tol: Array, exhausted: Array) -> Array:
        infeasible = valid & (self.ray.is_proven | self.is_unrefuted)
        return _first(
            (Status.PRIMAL_INFEASIBLE, infeasible & self.ray.of_dual),
            (Status.DUAL_INFEASIBLE, infeasible),
            otherwise=graded(valid, self.solution.error, tol, exhausted),
        )


def audited(
    user: Sdp,
    point: Point,
    status: Array,
    errors: Array,
    tol: Array,
    idle: Any = None,
    is_factored: bool = True,
) -> tuple[Array, Array]:
    """The status that `point` deserves, which is no better than the given one; and its six errors.

    `errors` are its `relative_errors`. Undoing the scaling has rounded it once more, which shows
    where a solution is far larger than the data, so the residuals are measured again. A point
    that `is_factored` has been inside the cones, so it is forgiven all its rounding there.
    """
    r, solved, (b_size, cost_size, doubling) = (
        user.residuals(point),
        is_solved(status),
        data_sizes(user),
    )
    r = r if idle is None else r._replace(dual=r.dual - r.dual * idle)
    measured = residual_errors(r, dimacs_weights(user, unit_scales(user)))
    (primal, dual), gaps = jnp.where(solved, measured, errors[:2]), errors[2:]
    most = None if is_factored else _FORGIVEN * tol * (1 + jnp.stack([b_size, cost_size]))
    outside, sizes = distances(user.cone, point.X, point.S * doubling, most)
    six = jnp.stack([primal, outside[0] / (1 + b_size), dual, outside[1] / (1 + cost_size), *gaps])
    error, is_inside = worst(six), outside <= rays.error_limits(tol)[0] * sizes
    is_certificate = jnp.where(status == Status.PRIMAL_INFEASIBLE, is_inside[1], is_inside[0])
    return _first(
        (Status.STALLED, is_ray(status) & ~is_certificate),
        (Status.STALLED, solved & (error > jnp.maximum(tol, INACCURATE_TOL))),
        (Status.INACCURATE, solved & (error > tol)),
        otherwise=status,
    ), six


def audited_ray(user: Sdp, point: Point, status: Array) -> tuple[Array, Point]:
    """For a certificate that comes from another problem. It may get a slack of its own."""
    ray, scales = point._replace(tau=0 * point.tau), unit_scales(user)
    ratios = rays.ratios(user, ray, figures(user, ray, user.residuals(ray)), scales, 0)
    is_claimed = jnp.stack([status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE])
    found = Ray.tested(user, point, scales, jnp.where(is_claimed, ratios, jnp.inf), is_ray(status))
    # A ray whose entries fade away holds only in norm. Its solve has tried it on another scale.
    is_firm = jnp.where(is_claimed, ratios, jnp.inf).min(0) <= rays.limits(ratios)[0]
    holds = (found.holds | is_firm) & (found.of_dual == is_claimed[0])
    status = _first((Status.STALLED, is_ray(status) & ~holds), otherwise=status)
    return status, select(is_ray(status), found.point, point)


def with_one_side_exact(claimed: Array, status: Array, errors: Array, tol: Array) -> Array:
    """On a face, a side and the value can be right although the other side has no solution."""
    is_exact = (claimed == Status.OPTIMAL) & (
        jnp.minimum(worst(errors[:2]), worst(errors[2:4])) <= tol
    )
    return _first((Status.INACCURATE, is_exact & (status == Status.STALLED)), otherwise=status)
