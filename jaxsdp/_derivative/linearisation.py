"""The optimality conditions, linearised in the frame of X - S, and their one linear solve.

In that frame the complementarity equation is entrywise. The factor has a ridge, since the
conditions are singular wherever a solution or a multiplier is not unique. It only preconditions.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Frames
from jaxsdp._cones.scalings import Framed
from jaxsdp._cones.semidefinite import Separable
from jaxsdp._derivative.by_products import ByProducts, step_size
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import norm
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._linalg.krylov import MAX_PASSES, SearchDirection, Solved, least_residual, workspace
from jaxsdp._model.sdp import Sdp
from jaxsdp._newton import affine
from jaxsdp._newton.schur import Schur, blank_schur, factor_schur, least_shift
from jaxsdp._newton.system import NewtonStep, NewtonSystem

_PASSES_BY_PRODUCTS = 2


def usual_accuracy(like: Array) -> float:
    """A residual that a solve leaves may hide an error as large as the solution's spread."""
    return float(jnp.finfo(like.dtype).eps) ** 0.625


def _ridge(like: Array) -> float:
    """Added to both diagonal blocks. Its square must stay well above the rounding error."""
    return 7 * float(jnp.finfo(like.dtype).eps) ** 0.5


class Triple(NamedTuple):
    """The unknowns (dX, dy, du) of the Newton system, or its right-hand sides (F, f, g)."""

    blocks: Blocks
    rows: Array
    free: Array

    def packed(self, sdp: Sdp) -> Array:
        """As a right side, without the rows that the Newton system leaves out."""
        return pack(self._replace(rows=sdp.posed(self.rows)))


class Linearisation(NamedTuple):
    """The factored conditions at a `Split`."""

    V: Frames
    x: Blocks
    s: Blocks
    schur: Schur

    def _shares(self, sdp: Sdp) -> tuple[Blocks, Blocks, Blocks]:
        """What is added to inv(H), and the cone's `shares` for that."""
        none = self.x.map(lambda x: jnp.zeros((), x.dtype))
        shift = (sdp.curvature or none) + _ridge(sdp.b)
        E, rest = sdp.cone.shares(self.x, self.s, shift, sdp.mu is None and sdp.Q is None)
        return shift, E, rest

    def factored(self, sdp: Sdp) -> Linearisation:
        if not sdp.layout.structure.forms_schur:
            return self._replace(schur=affine.factored(sdp, step_size(sdp, self.x, self.s)))
        M, like = self.V.schur(sdp.A, self._shares(sdp)[1]), sdp.b[0]
        return self._replace(schur=factor_schur(sdp, M, least_shift(like), _ridge(like)))

    def solve(
        self, sdp: Sdp, given: Array, accuracy: Array | float, room: SearchDirection
    ) -> tuple[Solved, SearchDirection]:
        """For a `packed` right side, to a relative residual of `accuracy`."""
        solver: _BySchur | ByProducts
        if sdp.layout.structure.forms_schur:
            solver, most = _BySchur(sdp, self), MAX_PASSES
        else:  # each digit and each pass is dear
            solver, most = ByProducts(sdp, *self), _PASSES_BY_PRODUCTS
            accuracy = jnp.maximum(accuracy, usual_accuracy(given))
        like, limit = Triple(sdp.C, sdp.b, sdp.c), accuracy * norm(given)

        def precondition(flat: Array) -> tuple[Array, Array]:
            F, f, g = unpack(flat, like)
            step = solver.solve(F, f, g, limit)
            return pack(step[:3]), pack((F - step.F, *solver.system.image(step)))

        return least_residual(precondition, given, limit, room, most)


class _BySchur:
    def __init__(self, sdp: Sdp, at: Linearisation) -> None:
        shift, self.E, self.rest = at._shares(sdp)
        self.V, self.system = at.V, NewtonSystem(sdp, Framed(at.V, self.E), at.schur, shift)

    def solve(self, F: Blocks, f: Array, g: Array, limit: Array) -> NewtonStep:
        system, sdp, V = self.system, self.system.sdp, self.V
        if not any(isinstance(weights, Separable) for weights in self.E):
            return system.with_Q(F, f, g, limit)
        # These weights miss H by more than the shift, and by how much is known in the frame.
        dy, du = system.schur.solve(sdp, f - sdp.A.apply(system.scaling.apply(F)), g)
        Z = V.into(F + sdp.A.adjoint(dy))
        dX, left = (V.out_of(V.weighted(weights, Z)) for weights in (self.E, self.rest))
        return NewtonStep(dX, dy, du, left)


def blank_workspace(sdp: Sdp) -> SearchDirection:
    return workspace(pack(Triple(sdp.C, sdp.b, sdp.c)))


def blank_linearisation(sdp: Sdp) -> Linearisation:
    zero = Blocks(
        jnp.zeros((cone.rank, *C.shape[-2:]), C.dtype)
        for cone, C in zip(sdp.cone.cones, sdp.C, strict=True)
    )
    return Linearisation(
        sdp.cone.unit_frame(sdp.C), zero, zero, blank_schur(sdp.layout.structure, sdp.b[0])
    )
