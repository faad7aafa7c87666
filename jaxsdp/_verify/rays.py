"""Certificates of infeasibility: (y, S) with A*(y) + S = 0, or (X, u) with A(X) + B u = 0."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import largest, or_one
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.entrywise import quotient
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._verify.errors import Figures

_NEWTON_ROUNDING, _FORGIVEN = 1e-12, 100
_SLACK_ROUNDINGS = 10


def limits(like: Array) -> tuple[float, float]:
    """The ratio at which an iterate counts as a ray, and the one that is down to rounding."""
    return (1e-9, 1e-14 / _FORGIVEN) if like.dtype == jnp.float64 else (1e-4, 1e-5)


def fallback_limit(like: Array) -> float:
    """The ratio from which an iterate of the embedding counts, if no solution is in sight.

    There a degenerate ray gets no more accurate than a degenerate solution does.
    """
    return error_limits(like)[0]


def error_limits(like: Array) -> tuple[float, float]:
    """The `termwise_error` at which a ray holds, and the one at which it is exact."""
    return (1e-7, 1e-13) if like.dtype == jnp.float64 else (1e-4, 1e-4)


def ratios(sdp: Sdp, p: Point, f: Figures, scales: Scales, rounding: float) -> Array:
    """(2, lanes): the residuals of (y, S) and of (X, u) as rays, over what they gain.

    A ray with ratio e shows that the other side has no feasible point within 1 / e, in the units
    of `scales`. A gain within the data's `rounding` proves nothing.
    """
    r, D = f.residuals, sdp.cone.congruence(scales.columns)
    dual, free = sdp.C * p.tau - r.dual, (sdp.c * p.tau - r.free) * scales.free
    rows = sdp.masked(sdp.b * p.tau - r.primal) * scales.rows * scales.dual
    primal_square = dot(rows, rows)
    if sdp.Q is not None:
        QX = sdp.Q(p.X.formed())
        dual, primal_square = dual + QX, primal_square + (QX * D).inner(QX * D)
    if sdp.P is not None:
        Pu = sdp.P.times(p.u) * scales.free
        free, primal_square = free + Pu, primal_square + dot(Pu, Pu)
    squares = jnp.stack([(dual * D).inner(dual * D) + dot(free, free), primal_square])
    diagonal = sdp.cone.diagonal(p.X) / (scales.columns * scales.columns)
    size = (diagonal.norm() + norm(p.u / scales.free)) * scales.dual
    sizes, residuals = jnp.stack([norm(p.y / scales.rows), size]), jnp.sqrt(squares)
    # A ray that gains little can get no better than its own rounding, so that is mostly forgiven.
    residuals = jnp.maximum(residuals - _NEWTON_ROUNDING * sizes, residuals / _FORGIVEN)
    return quotient(residuals, f.gains, f.gains > 10 * rounding * sizes, jnp.inf)


def _misses(residual: Array, terms: Array) -> Array:
    return largest(residual / or_one(terms))


def _free_misses(sdp: Sdp, y: Array) -> Array:
    """Of B'y = 0."""
    return _misses(sdp.B.times(y, True), sdp.B.entrywise(jnp.abs).times(jnp.abs(y), True))


def with_own_slack(sdp: Sdp, p: Point) -> tuple[Point, Array]:
    """The ray (y, S) with S = -A*(y), and its `termwise_error`, which is 1 outside the cone.

    An iterate's own S also holds the cost, and the rounding of all its steps.
    """
    cone, info, y = sdp.cone, jnp.finfo(p.y.dtype), sdp.masked(p.y)
    terms = cone.diagonal(sdp.A.entrywise(jnp.abs).adjoint(jnp.abs(y)))
    S = sdp.identity * (terms * (_SLACK_ROUNDINGS * info.eps) + info.tiny**0.25) - sdp.A.adjoint(y)
    is_inside, error = cone.inside(cone.factor(sdp.identity, S))[1], jnp.zeros_like(p.tau)
    if sdp.has_free:
        error = _free_misses(sdp, y)
    return p._replace(y=y, S=S), jnp.where(is_inside & (dot(sdp.b, y) > 0), error, 1)


def termwise_error(sdp: Sdp, p: Point, scales: Scales, of_dual: Array, ratio: Array) -> Array:
    """The residual of (y, S) as a ray, or of (X, u): that of each equation against its terms.

    The parts that have not grown with the rest are dropped first. A true ray needs none of them,
    but a solution that is merely huge does.
    """
    cone, sizes, B = sdp.cone, sdp.A.entrywise(jnp.abs), sdp.B.entrywise(jnp.abs)
    share = 10 * jnp.maximum(ratio, limits(ratio)[0])

    y = jnp.where(jnp.abs(p.y / scales.rows) > share * largest(p.y / scales.rows), p.y, 0)
    terms = sizes.adjoint(jnp.abs(y))
    S = cone.trimmed(p.S, terms.map(lambda t: t > 0), dual=True)
    dual = [*(sdp.A.adjoint(y) + S).map(_misses, terms + cone.envelope(S))]

    scaled, u = (p.X / cone.congruence(scales.columns)).map(jnp.abs), jnp.abs(p.u / scales.free)
    least = share * jnp.maximum(scaled.largest(), largest(u))
    X = cone.trimmed(p.X, scaled.map(lambda x: x > least), dual=False)
    u, bound = jnp.where(u > least, p.u, 0), cone.envelope(X) + X.zeros()
    rows = sizes.apply(bound)
    primal: list[Array] = []
    if sdp.has_free:
        rows += B.times(jnp.abs(u))
        dual.append(_free_misses(sdp, y))
    if sdp.Q is not None:
        primal += sdp.Q(X).map(_misses, bound * sdp.curvature)
    if sdp.P is not None:
        primal.append(_misses(sdp.P.times(u), sdp.P.entrywise(jnp.abs).times(jnp.abs(u))))
    primal.append(_misses(sdp.masked(sdp.primal_map(X, u)), rows))
    gain = jnp.where(of_dual, dot(sdp.b, y), -sdp.C.inner(X) - dot(sdp.c, u))
    of_y, of_X = (functools.reduce(jnp.maximum, side) for side in (dual, primal))
    return jnp.where(gain > 0, jnp.where(of_dual, of_y, of_X), 1)
