"""Tell when an attempt is no longer worth continuing."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Product
from jaxsdp._driver.status import INACCURATE_TOL
from jaxsdp._model.sdp import Point

_PROGRESS = 0.5
_PATIENCE_WHEN_FAR = 3
_NEARLY_DONE = 1e-7
_OUTGROWN = 1.3
_FAR_FROM_FEASIBLE = 0.8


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


class Growth(NamedTuple):
    """Tells when iterates outgrow a cold start while still far from feasible.

    From then on steps are short, and starting again from a larger point is faster.
    """

    sizes: Array  # (2, lanes): the first X and S are these multiples of the identity
    left: Array  # (2, lanes): the shares of the first primal and dual residuals that remain
    outgrown: Array

    @classmethod
    def since(cls, point: Point, cone: Product) -> Growth:
        sizes = _traces(point, cone) / cone.degree
        return cls(sizes, jnp.ones_like(sizes), jnp.zeros(sizes.shape[1], bool))

    def judged(self, steps: Array, point: Point, gap: Array, cone: Product, lanes: Array) -> Growth:
        """After the primal and dual `steps` that led to `point`. Only `lanes` can outgrow."""
        left, traces = self.left * (1 - steps), _traces(point, cone)
        infeasible = (left * self.sizes * traces[::-1]).sum(0) > _FAR_FROM_FEASIBLE * gap
        grown = (traces > _OUTGROWN * cone.degree * self.sizes).any(0)
        return Growth(self.sizes, left, self.outgrown | (lanes & grown & infeasible))


def _traces(point: Point, cone: Product) -> Array:
    unit = cone.diagonal(cone.identity(point.X))
    return jnp.stack([(cone.diagonal(Z) * unit).sum() for Z in (point.X, point.S)])
