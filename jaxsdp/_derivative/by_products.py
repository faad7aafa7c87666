"""Solve the linearised conditions with no Schur matrix, by MINRES.

Let J be the derivative of the projection on the cone, and T that of the projection on the
equations. What the first equation lacks when H is replaced by h is D v / sqrt(h), where
D = sqrt(|2 J - 1|). Then (sign(2 J - 1) J - D T D) v is known, and that matrix is symmetric.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Frames
from jaxsdp._linalg.blocks import Blocks, or_one
from jaxsdp._linalg.symmetric import minimal_residual
from jaxsdp._model.sdp import Residuals, Sdp
from jaxsdp._newton import affine
from jaxsdp._newton.schur import Schur
from jaxsdp._newton.system import NewtonStep

_MOST_PRODUCTS = 3000
_MOST_RATIO = 1e4


def step_size(sdp: Sdp, x: Blocks, s: Blocks) -> Blocks:
    """The h under which X and S are of one size. For a projection, 1 / q is better still."""
    ratio = or_one(x.norm()) / or_one(s.norm())
    h = affine.metric(sdp) * jnp.clip(ratio, 1 / _MOST_RATIO, _MOST_RATIO)
    return h if sdp.curvature is None else h.map(lambda h, q: jnp.minimum(h, 1 / q), sdp.curvature)


class ByProducts:
    def __init__(self, sdp: Sdp, V: Frames, x: Blocks, s: Blocks, schur: Schur) -> None:
        self.sdp, self.V, self.h = sdp, V, step_size(sdp, x, s)
        self.system, self.root = affine.system(sdp, self.h, schur), self.h.map(jnp.sqrt)
        x, s = (sdp.cone.pairs(values, jnp.add) for values in (x, s))
        self.J = x / (x + s * self.h).map(or_one)
        self.D = self.J.map(lambda J: jnp.sqrt(jnp.abs(2 * J - 1)))
        self.signed = self.J.map(lambda J: jnp.where(2 * J < 1, -J, J))

    def _lacking(self, v: Blocks) -> Blocks:
        return self.V.out_of(self.V.weighted(self.D, v)) / self.root

    def _seen(self, dX: Blocks) -> Blocks:
        return self.V.weighted(self.D, self.V.into(dX / self.root))

    def solve(self, F: Blocks, f: Array, g: Array, limit: Array) -> NewtonStep:
        """To a residual of about `limit`."""
        V, Q, system, size = self.V, self.sdp.Q, self.system, Residuals(F, f, g).norm()
        share, eps = 0.1 * limit / or_one(size), jnp.finfo(size.dtype).eps
        if self.sdp.has_free:  # the factor then has a ridge, which only another pass removes
            share = jnp.maximum(share, eps**0.5)

        def product(v: Blocks) -> Blocks:
            lacking = self._lacking(v)
            step = system.with_Q(lacking, 0 * f, 0 * g, 0.1 * share * lacking.norm())
            return V.weighted(self.signed, v) - self._seen(step.dX)

        given = self._seen(system.with_Q(F, f, g, 0.1 * limit).dX)
        limits = share, 10 * eps, _MOST_PRODUCTS
        lacking = self._lacking(minimal_residual(product, lambda v: v, given, limits, Blocks.inner))
        near = system.with_Q(F + lacking, f, g, 0.1 * limit)
        dX = V.out_of(V.weighted(self.J, V.into(near.dX * 2 - lacking * self.h)))
        left = (dX - near.dX) / self.h + near.F
        return near._replace(dX=dX, F=left if Q is None else left - Q(dX - near.dX))
