"""After an attempt: stop, go on from the same point, or start again, and from where."""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._problem.status import INACCURATE_TOL

_CLEAR_MISS, _FAILURE = 1e-6, 1e-2
_MAX_REFINEMENTS, _MAX_TIGHTENINGS, _MAX_RESCALINGS = 3, 2, 3


class Findings(NamedTuple):
    """What an attempt has shown."""

    reached: Array  # its goal
    outgrown: Array  # its start, and ended early
    drifted: Array  # one side grew far beyond its start
    error: Array  # of the best solution so far
    termwise_error: Array  # the part of that which is measured termwise
    unresolved: Array  # a row or the value is not yet resolved
    at_rounding: Array  # the terms are so large that the goal lay below their rounding
    unpolished: Array  # the polish did not converge
    open_ray: Array  # it ended on a ray that has yet to survive a change of scale
    off_scale: Array  # its iterate is far from size one
    is_spread: Array  # the data are of very different sizes
    has_shrunk: Array  # and the iterate is nearer to the least of them
    is_cheap: bool  # the problem is so small that another attempt costs little


class Next(enum.IntEnum):
    """The next attempt."""

    STOP = 0
    REFINE = 1  # go on, with each row weighed by its terms
    TIGHTEN = 2  # go on, to a smaller tolerance
    COLD = 3  # start from the usual point
    LARGE = 4  # start from a far larger one
    LEAST = 5  # start on the scale of the least data
    RESCALE = 6  # start on the scale of the iterate
    PROPORTIONAL = 7  # start from the usual point, and keep the residuals in step with the gap


class Tried(NamedTuple):
    """How many attempts of each kind of `Next` there have been, and whether one was cut short."""

    counts: Array  # (kinds, lanes)
    cut_short: Array

    @classmethod
    def nothing(cls, valid: Array, warm: bool) -> Tried:
        first = jnp.full(valid.shape, Next.STOP if warm else Next.COLD, jnp.int32)
        return cls(_counted(first), jnp.zeros_like(valid))

    @property
    def has_refined(self) -> Array:
        return self.counts[Next.REFINE] > 0

    def after(self, found: Findings, chosen: Array) -> Tried:
        cut_short = (self.cut_short | found.outgrown) & (chosen != Next.COLD)
        return Tried(self.counts + _counted(chosen), cut_short)


def _counted(chosen: Array) -> Array:
    return (jnp.arange(len(Next))[:, None] == chosen).astype(jnp.int32)


def next_attempt(found: Findings, tried: Tried, tol: Array, lanes: Array, restarts: bool) -> Array:
    """In each lane, the first of `Next` that has a reason. Not every engine `restarts`."""
    _, refined, tightened, cold, large, least, rescaled, proportional = tried.counts
    stalled, missed = ~found.reached, found.error > jnp.maximum(100 * tol, _CLEAR_MISS)
    # Errors that are only the rounding of large terms would be the same from any start.
    is_far_off = stalled & missed & ((found.termwise_error > tol) | ~found.at_rounding)
    blocked = missed & found.at_rounding & (found.termwise_error <= INACCURATE_TOL) & (refined == 0)
    # The review is the stricter judge.
    is_rejected = (found.error > tol) & (refined + rescaled == 0)
    nearly = stalled & (found.error > tol) & (found.error < 10 * tol)
    may_shrink, failed = found.is_spread & (least == 0), is_far_off & (found.error > INACCURATE_TOL)
    is_first_cold = (cold == 1) & (large + least + rescaled + proportional == 0)
    reasons = [
        (Next.STOP, ~lanes),
        (Next.RESCALE, found.open_ray & (rescaled < _MAX_RESCALINGS)),
        (Next.PROPORTIONAL, found.drifted & stalled & (found.error > tol) & is_first_cold),
        (Next.REFINE, found.unresolved & (found.reached | blocked) & (refined < _MAX_REFINEMENTS)),
        # The polish fails while the rank is not yet visible; more iterations reveal it.
        (
            Next.TIGHTEN,
            found.reached & (found.unpolished | is_rejected) & (tightened < _MAX_TIGHTENINGS),
        ),
        # A warm start must not change the outcome.
        (Next.COLD, stalled & (found.error > tol) & (cold == 0)),
        (Next.LEAST, found.outgrown & found.has_shrunk & may_shrink),
        (Next.LARGE, found.outgrown),
        # From a start as large as a loose bound, a variable that nothing holds stays that large.
        (Next.LEAST, ((stalled & missed) | found.unresolved) & may_shrink),
        # Without an interior, the accuracy that can be reached grows with the start.
        (Next.LARGE, is_far_off & (large == 0)),
        # Unless the optimum is attained, in which case small iterates are the more accurate.
        (Next.PROPORTIONAL, is_far_off & (proportional == 0)),
        # A degenerate problem misses narrowly if its last step is one that rounding spoils.
        (Next.LARGE, nearly & found.is_cheap & (large == 0)),
        (Next.RESCALE, failed & found.off_scale & (rescaled == 0)),
        (Next.COLD, failed & (found.error > _FAILURE) & tried.cut_short),
    ]
    chosen = jnp.full(lanes.shape, Next.STOP, jnp.int32)
    for kind, reason in reversed(reasons):
        if restarts or kind in (Next.STOP, Next.REFINE, Next.TIGHTEN):
            chosen = jnp.where(reason, jnp.int32(kind), chosen)
    return chosen
