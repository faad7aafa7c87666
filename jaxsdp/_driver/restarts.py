"""After an attempt: stop, go on from the same point, or start again, and from where."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._driver.status import INACCURATE_TOL

_CLEAR_MISS, _FAILURE = 1e-6, 1e-2
_MAX_REFINEMENTS, _MAX_TIGHTENINGS, _MAX_RESCALINGS = 3, 2, 3


class Findings(NamedTuple):
    """What an attempt has shown."""

    reached: Array  # its goal
    outgrown: Array  # its start, and ended early
    error: Array  # of the best solution so far
    own_error: Array  # the part of that which is measured against own terms
    wanting: Array  # a row or the value is not yet resolved
    at_rounding: Array  # the terms are so large that the goal lay below their rounding
    unpolished: Array  # the polish did not converge
    open_ray: Array  # it ended on a ray that has yet to survive a change of scale
    off_scale: Array  # its iterate is far from size one
    is_spread: Array  # the data are of very different sizes
    has_shrunk: Array  # and the iterate is nearer to the least of them


class Next(NamedTuple):
    """The next attempt. At most one is set in each lane."""

    refine: Array  # go on, with each row weighed by its own terms
    tighten: Array  # go on, to a smaller tolerance
    cold: Array  # start from the usual point
    large: Array  # start from a far larger one
    least: Array  # start on the scale of the least data
    rescale: Array  # start on the scale of the iterate

    @classmethod
    def first_of(cls, *wanted: tuple[str, Array]) -> Next:
        chosen, taken = {}, jnp.zeros_like(wanted[0][1])
        for name, lanes in wanted:
            chosen[name], taken = chosen.get(name, False) | (lanes & ~taken), taken | lanes
        return cls(**chosen)

    @property
    def goes_on(self) -> Array:
        return self.refine | self.tighten

    @property
    def any(self) -> Array:
        return self.goes_on | self.cold | self.large | self.least | self.rescale


class Tried(NamedTuple):
    """How many attempts of each kind of `Next` there have been, and whether one was cut short."""

    counts: Next
    cut_short: Array

    @classmethod
    def nothing(cls, valid: Array, warm: bool) -> Tried:
        zero = jnp.zeros(valid.shape, jnp.int32)
        return cls(Next(zero, zero, zero + (not warm), zero, zero, zero), zero > 0)

    def after(self, found: Findings, chosen: Next) -> Tried:
        counts = Next(*(count + flag for count, flag in zip(self.counts, chosen, strict=True)))
        return Tried(counts, (self.cut_short | found.outgrown) & ~chosen.cold)


def next_attempt(found: Findings, tried: Tried, tol: Array, lanes: Array) -> Next:
    done, stalled = tried.counts, ~found.reached
    missed = found.error > jnp.maximum(100 * tol, _CLEAR_MISS)
    # Errors that are only the rounding of large terms would be the same from any start.
    astray = stalled & missed & ((found.own_error > tol) | ~found.at_rounding)
    may_refine, may_rescale = done.refine < _MAX_REFINEMENTS, done.rescale < _MAX_RESCALINGS
    may_shrink = found.is_spread & (done.least == 0)
    blocked = missed & found.at_rounding & (found.own_error <= INACCURATE_TOL) & (done.refine == 0)
    chosen = Next.first_of(
        ("rescale", found.open_ray & may_rescale),
        ("refine", found.wanting & may_refine & (found.reached | blocked)),
        # The polish fails while the rank is not yet visible; more iterations reveal it.
        ("tighten", found.reached & found.unpolished & (done.tighten < _MAX_TIGHTENINGS)),
        # A warm start must not change the outcome.
        ("cold", stalled & (found.error > tol) & (done.cold == 0)),
        ("least", found.outgrown & found.has_shrunk & may_shrink),
        ("large", found.outgrown),
        # From a start as large as a loose bound, a variable that nothing holds stays that large.
        ("least", ((stalled & missed) | found.wanting) & may_shrink),
        # Without an interior, the accuracy that can be reached grows with the start.
        ("large", astray & (done.large == 0)),
        (
            "rescale",
            astray & (found.error > INACCURATE_TOL) & found.off_scale & (done.rescale == 0),
        ),
        ("cold", astray & (found.error > _FAILURE) & tried.cut_short),
    )
    return Next(*(flag & lanes for flag in chosen))
