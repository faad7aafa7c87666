"""A step of the self-dual embedding, in those lanes of an infeasible start that need one.

The embedding is homogeneous, so each new iterate is divided by its tau, and kappa is taken to be
central. In all other lanes tau has no `growth`, which leaves their step as it is.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._engines.interior.method import Iterate
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._model.sdp import Point
from jaxsdp._newton.system import NewtonSystem


class Embedding:
    """`Iterate.embedded`, in parts."""

    def __init__(self, it: Iterate, system: NewtonSystem, scaled_residual: Blocks) -> None:
        self._it, self._mu = it, it.gap / it.sdp.cone.degree
        self.lanes = it.embeds if it.sdp.mu is None else it.embeds & ~it.has_arrived(self._mu)
        zeros = jax.tree.map(jnp.zeros_like, it.point)

        def solved() -> tuple[Point, Array]:
            step = it.direction(system, it.point.X * -2, 1.0, scaled_residual, refine=False)
            return select(self.lanes, step, zeros), it.gap + self._mu - it.pairing(step)

        found = lax.cond(self.lanes.any(), solved, lambda: (zeros, it.gap))
        self._scaling_step, self._divisor = found

    def freed(self, fixed: Point) -> tuple[Point, Array]:
        """From a direction that keeps tau: the one that lets it move, and the growth of tau.

        That direction removes as much more of the residuals, and lacks as much of the iterate.
        """

        def solved() -> Array:
            return jnp.where(self.lanes, self._it.pairing(fixed) / self._divisor, 0)

        growth = lax.cond(self.lanes.any(), solved, lambda: jnp.zeros_like(self._mu))
        return fixed.moved(self._scaling_step, growth, growth), growth

    def whole(self, d: Point, growth: Array, product: Array | float) -> Point:
        """With what a `freed` direction lacks. It aims at that `product` of tau and kappa."""
        kappa = product - (1 + growth) * self._mu
        return d.moved(self._it.point, growth, growth)._replace(kappa=kappa)

    def reach(self, d: Point, primal: Array, dual: Array) -> tuple[Array, Array]:
        """Both sides take one step, which also keeps tau and kappa positive."""
        scalars = 1 / jnp.maximum(jnp.maximum(-d.tau, -d.kappa / self._mu), 0.5)
        both = jnp.minimum(jnp.minimum(primal, dual), scalars)
        return select(self.lanes, (both, both), (primal, dual))
