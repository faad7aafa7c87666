"""Watch iterates grow from an infeasible start, which they do for two reasons.

If they *outgrow* the start while far from feasible, the solution is larger. Steps are then short,
and starting again from a larger point is faster.

They *drift* if one side has no interior. Its residual is then all that keeps it inside the cone, so
the other side grows like the gap over that residual, until rounding ends the attempt. A
*proportional* attempt lets no residual fall faster than the gap, as in the self-dual embedding.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Product
from jaxsdp._model.sdp import Point, Residuals

_OUTGROWN, _FAR_FROM_FEASIBLE = 1.3, 0.8
_DRIFTED = 1e3
_LEAST_RATIO = 0.4


class Growth(NamedTuple):
    sizes: Array  # (2, lanes): the first X and S are these multiples of the identity
    left: Array  # (2, lanes): the shares of the first primal and dual residuals that remain
    aimed: Array  # (2, lanes): the shares of those that a full step would now remove
    outgrown: Array
    drifted: Array

    @classmethod
    def since(cls, point: Point, cone: Product) -> Growth:
        sizes = _means(point, cone)
        one, no = jnp.ones_like(sizes), jnp.zeros(sizes.shape[1], bool)
        return cls(sizes, one, one, no, no)

    def judged(
        self,
        steps: Array,
        point: Point,
        gap: Array,
        cone: Product,
        may_end: Array,
        proportional: Array,
    ) -> Growth:
        """After the primal and dual `steps` that led to `point`."""
        left = self.left * (1 - steps * self.aimed)
        grown = (_means(point, cone) / self.sizes)[::-1]  # the side that each residual drives
        gap_left = gap / (cone.degree * self.sizes[0] * self.sizes[1])
        infeasible = (left * grown).sum(0) > _FAR_FROM_FEASIBLE * gap_left
        outgrown = may_end & (grown > _OUTGROWN).any(0) & infeasible
        drifted = (grown > _DRIFTED).any(0)
        spared = jnp.where(
            proportional & (left > 0), _LEAST_RATIO * jnp.minimum(gap_left, 1) / left, 0
        )
        aimed = jnp.maximum(1 - spared, 0)
        return Growth(self.sizes, left, aimed, self.outgrown | outgrown, self.drifted | drifted)

    def to_remove(self, r: Residuals) -> Residuals:
        primal, dual = self.aimed
        return r._replace(primal=r.primal * primal, dual=r.dual * dual, free=r.free * dual)


def _means(point: Point, cone: Product) -> Array:
    """Of the eigenvalues of X, and of S."""
    unit = cone.diagonal(cone.identity(point.X))
    return jnp.stack([(cone.diagonal(Z) * unit).sum() for Z in (point.X, point.S)]) / cone.degree
