"""Project an iterate that is nearly a ray onto the equations of a ray.

From an infeasible start, the steps of an infeasible problem become short, and its ray sharpens
slowly. One Newton step with b = 0, or with C = 0, gives an exact ray if there is one in the
interior. That step is taken whole or not at all, so a try that fails costs just one iteration.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._engines.interior.method import Iterate, Step
from jaxsdp._model.sdp import Residuals

# See `rays.ratios`. Beyond the last ratio, rounding hides the data in the iterate's own terms.
_FIRST_RATIO, _LAST_RATIO = 1e-2, 1e-7
_NEXT_TRY = 0.02  # times the ratio of the one before
_SHORT_STEP = 0.3


class Projection(NamedTuple):
    limit: Array  # the ratio below which a lane tries
    sides: Array  # (2, lanes): the next step projects (y, S), or (X, u)

    @classmethod
    def untried(cls, like: Array) -> Projection:
        return cls(jnp.full_like(like, _FIRST_RATIO), jnp.zeros((2, len(like)), bool))

    @property
    def lanes(self) -> Array:
        return self.sides.any(0)

    def judged(self, ratios: Array, taken: Array, jammed: Array, able: Array) -> Projection:
        """After the primal and dual steps `taken`. The side without a feasible point is stuck."""
        least = ratios.min(0)
        is_stuck = (taken > 0) & ((taken < _SHORT_STEP) | jammed)
        sides = able & is_stuck & (ratios == least) & (least < self.limit) & (least > _LAST_RATIO)
        return Projection(jnp.where(sides.any(0), _NEXT_TRY * least, self.limit), sides)

    def posed(self, it: Iterate) -> Iterate:
        """With the residuals of the ray, to be removed as exactly as rounding allows."""
        sdp, r, (of_y, of_X) = it.sdp, it.residuals, self.sides
        residuals = Residuals(
            r.dual * ~of_X - sdp.C * of_y,
            r.primal * ~of_y - sdp.masked(sdp.b) * of_X,
            r.free * ~of_X - sdp.c * of_y,
        )
        accuracy = jnp.where(self.lanes, 0, it.accuracy)
        it = dataclasses.replace(it, projects=self.lanes, embeds=it.embeds & ~self.lanes)
        return dataclasses.replace(it, residuals=residuals, accuracy=accuracy)

    def confirmed(self, it: Iterate, gains: Array, step: Step) -> Step:
        """Of the ray's side alone, if the whole of it stays in the cone and keeps its gain."""
        cost, gain = it.sdp.linear_objectives(step.direction)
        holds = self.sides & (jnp.stack([gain, -cost]) > -gains / 2)
        primal, dual = (
            jnp.where(self.lanes, side & (length >= 1), length)
            for side, length in ((holds[1], step.primal), (holds[0], step.dual))
        )
        return step._replace(primal=primal, dual=dual)
