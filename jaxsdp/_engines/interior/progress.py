"""Tell when an attempt is no longer worth continuing."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._problem.status import INACCURATE_TOL

_PROGRESS = 0.5
_PATIENCE_WHEN_FAR = 3
_NEARLY_DONE = 1e-7


class Progress(NamedTuple):
    lows: Array  # the least values so far of the score, both residuals, the gap and certificates
    idle: Array  # iterations since one of them fell

    @classmethod
    def none(cls, like: Array) -> Progress:
        return cls(jnp.full((6, len(like)), jnp.inf, like.dtype), jnp.zeros(len(like), jnp.int32))

    def judged(
        self, score: Array, errors: Array, gap: Array, ratios: Array, tol: Array, patience: int
    ) -> tuple[Progress, Array]:
        """The progress after one more iterate, and whether patience has run out."""
        # Far from the solution the relative errors need not fall, so the gap counts as it is.
        figures = jnp.concatenate([score[None], errors[:2], gap[None], ratios])
        fell = figures < _PROGRESS * self.lows
        lows = jnp.where(fell, figures, self.lows)
        # An error far below the largest one can fall for ever without helping.
        helpful = fell[1:3] & (errors[:2] > 1e-3 * lows[0])
        closing = fell[3] & (jnp.maximum(errors[3], gap) > 1e-3 * lows[0])
        far = (lows[0] > INACCURATE_TOL) & (errors[0] < 1e3 * jnp.maximum(lows[1], tol))
        moving = fell[0] | (far & (helpful.any(0) | closing | fell[4:].any(0)))
        # So near the end, a rising error means that rounding has taken over.
        rising = (lows[0] < _NEARLY_DONE) & (score > lows[0])
        idle = jnp.where(moving, 0, self.idle + 1 + rising)
        return Progress(lows, idle), idle >= patience * jnp.where(far, _PATIENCE_WHEN_FAR, 1)
