"""Tell when an attempt is no longer worth continuing."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._problem.status import INACCURATE_TOL

_PROGRESS = 0.5
_PATIENCE_WHEN_FAR = 3


class Progress(NamedTuple):
    lows: Array  # the least values so far of the score, the gap and both rays' ratios
    idle: Array  # iterations since one of them fell

    @classmethod
    def none(cls, like: Array) -> Progress:
        return cls(jnp.full((4, len(like)), jnp.inf, like.dtype), jnp.zeros(len(like), jnp.int32))

    def judged(
        self, score: Array, gap: Array, ratios: Array, patience: int
    ) -> tuple[Progress, Array]:
        """The progress after one more iterate, and whether patience has run out."""
        figures = jnp.concatenate([score[None], gap[None], ratios])
        fell = figures < _PROGRESS * self.lows
        lows = jnp.where(fell, figures, self.lows)
        # Far from the solution the relative errors need not fall, so the gap counts as it is.
        # But a gap far below the largest error can fall for ever without helping.
        far, closing = lows[0] > INACCURATE_TOL, fell[1] & (gap > 1e-3 * lows[0])
        idle = jnp.where(fell[0] | (far & (closing | fell[2:].any(0))), 0, self.idle + 1)
        return Progress(lows, idle), idle >= patience * jnp.where(far, _PATIENCE_WHEN_FAR, 1)
