"""The Newton system where H is one number h a piece. To solve it is to project on the equations.

Its matrix has the pattern of A A*, so rows that share no entry never meet. Most rows of a large
relaxation are of that kind, and so is a bound on an entry.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.parts import Part
from jaxsdp._model.sdp import Sdp
from jaxsdp._newton.schur import Schur, factor_schur, least_shift
from jaxsdp._newton.system import NewtonSystem
from jaxsdp._operators.base import Constraints

_MOST_WEIGHT = 1e4


class Uniform(NamedTuple):
    """H(Z) = h Z."""

    h: Blocks

    def apply(self, Z: Blocks) -> Blocks:
        return Z * self.h

    def lift(self, rows: Constraints, y: Array) -> Blocks:
        return rows.adjoint(y) * self.h

    def schur(self, rows: Constraints) -> list[Part]:
        return rows.gram(self.h)


def metric(sdp: Sdp) -> Blocks:
    """An h for rows of norm one, under which a slack weighs as much as the rest of its row."""
    ones = jnp.ones_like(sdp.b)
    squares = sdp.A.entrywise(jnp.square).adjoint(ones)
    counts = sdp.A.entrywise(lambda x: jnp.sign(x) ** 2).adjoint(ones)

    def weights(square: Array, count: Array, is_linear: bool) -> Array:
        if not is_linear:
            return jnp.ones(square.shape[-2:], square.dtype)
        rest = (1 - square[0]) / square[0]
        is_slack = (count[0] == 1) & (rest * _MOST_WEIGHT > 1) & (rest < _MOST_WEIGHT)
        return jnp.where(is_slack, rest, 1)

    return squares.map(weights, counts, [x.cone == "nonnegative" for x in sdp.layout.groups])


def damping(sdp: Sdp, h: Blocks) -> Blocks:
    """The share of a step h that the curvature of a quadratic term leaves."""
    return (h.zeros() if sdp.curvature is None else h * sdp.curvature).map(lambda x: 1 / (1 + x))


def factored(sdp: Sdp, h: Blocks) -> Schur:
    return factor_schur(sdp, Uniform(h * damping(sdp, h)).schur(sdp.A), least_shift(sdp.b[0]))


def system(sdp: Sdp, h: Blocks, schur: Schur) -> NewtonSystem:
    return NewtonSystem(sdp, Uniform(h * damping(sdp, h)), schur, sdp.curvature or 0.0)
