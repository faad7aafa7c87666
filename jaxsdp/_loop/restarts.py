"""After an attempt: stop, go on from the same point, or start again, and from where.

Each kind of attempt has one reason. `test_what_a_restart_buys` names a problem that needs it.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_CLEAR_MISS = 1e-6
_MAX_REPEATS = 3


class Findings(NamedTuple):
    """What an attempt has shown."""

    reached: Array  # its goal
    outgrown: Array  # its start
    drifted: Array  # one side grew far beyond its start
    error: Array  # of the best solution so far
    unresolved: Array  # a row or the value is not yet resolved
    unpolished: Array  # the polish did not converge
    open_ray: Array  # it ended on a ray that has yet to survive a change of scale
    is_spread: Array  # the data are of very different sizes


class Next(enum.IntEnum):
    """The next attempt."""

    STOP = 0
    ONWARD = 1  # go on: with each row weighed by its terms if `unresolved`, else to a smaller `tol`
    COLD = 2  # start from the usual point
    LARGE = 3  # start from a far larger one
    LEAST = 4  # start on the scale of the least data
    RESCALE = 5  # start on the scale of the iterate
    EMBEDDED = 6  # start from the usual point, in the self-dual embedding


class Tried(NamedTuple):
    counts: Array  # (kinds, lanes): of the attempts of each kind of `Next`
    has_refined: Array  # one of them weighed the rows by their terms

    @classmethod
    def nothing(cls, valid: Array, warm: bool) -> Tried:
        first = jnp.full(valid.shape, Next.STOP if warm else Next.COLD, jnp.int32)
        return cls(_counted(first), jnp.zeros_like(valid))

    def after(self, found: Findings, chosen: Array) -> Tried:
        has_refined = self.has_refined | (found.unresolved & (chosen == Next.ONWARD))
        return Tried(self.counts + _counted(chosen), has_refined)


def _counted(chosen: Array) -> Array:
    return (jnp.arange(len(Next))[:, None] == chosen).astype(jnp.int32)


def next_attempt(found: Findings, tried: Tried, tol: Array, lanes: Array, restarts: bool) -> Array:
    """In each lane, the first of `Next` that has a reason. Not every engine `restarts`."""
    _, onward, cold, large, least, rescaled, embedded = tried.counts
    is_short = ~found.reached & (found.error > tol)
    is_far_off = is_short & (found.outgrown | (found.error > jnp.maximum(100 * tol, _CLEAR_MISS)))
    is_rejected = (found.error > tol) & ~tried.has_refined & (rescaled == 0)
    wants_more = found.unresolved | found.unpolished | is_rejected
    is_first_cold = (cold == 1) & (large + least + rescaled + embedded == 0)
    reasons = [
        (Next.STOP, ~lanes),
        (Next.RESCALE, found.open_ray & (rescaled < _MAX_REPEATS)),
        (Next.EMBEDDED, is_short & found.drifted & is_first_cold),
        # The review is the stricter judge, and the polish fails until the rank is visible.
        (Next.ONWARD, found.reached & wants_more & (onward < _MAX_REPEATS)),
        # A warm start may not change the outcome.
        (Next.COLD, is_short & (cold == 0)),
        # From a start as large as a loose bound, a variable that nothing holds stays that large.
        (Next.LEAST, is_far_off & found.is_spread & (least == 0)),
        # Without an interior, the accuracy that can be reached grows with the start.
        (Next.LARGE, is_far_off & (large == 0)),
    ]
    chosen = jnp.full(lanes.shape, Next.STOP, jnp.int32)
    for kind, reason in reversed(reasons):
        if restarts or kind in (Next.STOP, Next.ONWARD):
            chosen = jnp.where(reason, jnp.int32(kind), chosen)
    return chosen
