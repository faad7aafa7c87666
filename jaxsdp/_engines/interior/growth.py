"""Watch iterates grow from an infeasible start, which they do for two reasons.

If they *outgrow* the start while far from feasible, the solution is larger, and it is faster to
start again from a larger point. But if the steps have *jammed* too, there may be no solution. The
method then goes on in the self-dual embedding, where the size of the start does not matter.

They *drift* if one side has no interior. Its residual is then all that keeps it inside the cone, so
the other side grows like the gap over that residual, until rounding ends the attempt. The embedding
avoids that too, if it is used from the start, since it lets no residual fall faster than the gap.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Product
from jaxsdp._model.sdp import Point

_OUTGROWN, _FAR_FROM_FEASIBLE = 1.3, 0.8
_DRIFTED = 1e3
_JAMMED_STEP = 0.25


class Growth(NamedTuple):
    sizes: Array  # (2, lanes): the first X and S are these multiples of the identity
    left: Array  # (2, lanes): the shares of the first primal and dual residuals that remain
    outgrown: Array
    jammed: Array
    drifted: Array

    @classmethod
    def since(cls, point: Point, cone: Product) -> Growth:
        sizes = _means(point, cone)
        no = jnp.zeros(sizes.shape[1], bool)
        return cls(sizes, jnp.ones_like(sizes), no, no, no)

    def judged(
        self, steps: Array, point: Point, gap: Array, cone: Product, may_end: Array
    ) -> Growth:
        """After the primal and dual `steps` that led to `point`."""
        left = self.left * (1 - steps)
        grown = (_means(point, cone) / self.sizes)[::-1]  # the side that each residual drives
        gap_left = gap / (cone.degree * self.sizes[0] * self.sizes[1])
        infeasible = (left * grown).sum(0) > _FAR_FROM_FEASIBLE * gap_left
        is_too_small = (grown > _OUTGROWN).any(0) & infeasible
        # One short step forestalls a restart. Otherwise the long one may soon find a ray.
        step = jnp.where(may_end, steps.min(0), steps.max(0))
        jammed = self.jammed | (is_too_small & (step < _JAMMED_STEP))
        outgrown = self.outgrown | (is_too_small & may_end & ~jammed)
        return Growth(self.sizes, left, outgrown, jammed, self.drifted | (grown > _DRIFTED).any(0))


def _means(point: Point, cone: Product) -> Array:
    """Of the eigenvalues of X, and of S."""
    unit = cone.diagonal(cone.identity(point.X))
    return jnp.stack([(cone.diagonal(Z) * unit).sum() for Z in (point.X, point.S)]) / cone.degree
