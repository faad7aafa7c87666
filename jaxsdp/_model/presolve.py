"""Mend what would break the method: variables that nothing holds, and rows that nearly repeat."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp

from jaxsdp._linalg import dense, lanes
from jaxsdp._linalg.parts import summed
from jaxsdp._model.sdp import Sdp


def penalise_padding(sdp: Sdp) -> Sdp:
    """Give a cost to variables that nothing constrains: padding, and inactive bounds' slacks.

    Without one, the central path would not exist.
    """
    idle = sdp.layout.per_piece(lambda group: group.padding)
    if sdp.kept is not None:
        touched = sdp.cone.diagonal(sdp.A.adjoint((~sdp.kept).astype(sdp.b.dtype)))
        slack = sdp.layout.per_piece(lambda group: group.slack)
        idle = idle.map(lambda pad, t, s: pad | (s & (t != 0)), touched, slack)
    elif not any(group.padding.any() for group in sdp.layout.groups):
        return sdp
    return dataclasses.replace(sdp, C=sdp.C + sdp.identity * idle, idle=idle * 1.0)


def without_rounded_copies(sdp: Sdp, rounding: float) -> Sdp:
    """Drop each row that repeats earlier ones, b included, up to the data's own rounding.

    Solved as given, the difference between such rows would be one more, random, constraint.
    """
    A, B = sdp.A, sdp.B.densified().values
    m, ridge = len(B), max((4 * rounding) ** 2, 100 * float(jnp.finfo(B.dtype).eps))
    ones = jnp.ones_like(A.groups[0].row_squares()[0])
    frame = sdp.cone.unit_frame(
        sdp.identity.map(lambda C: jnp.zeros((*C.shape[:-1], len(ones)), B.dtype))
    )
    gram = summed(frame.schur(A, None), m, ones) + jnp.einsum("ik...,jk...->ij...", B, B)
    eye = lanes.identity_like(gram)
    factor = dense.cholesky(gram + ridge * eye)
    # Row k of the inverse factor is the combination of rows up to k that is closest to zero.
    combinations = factor.forward(jnp.broadcast_to(eye, (m, m, gram.shape[-1])))
    squares = (combinations**2).sum(1)
    mismatch = jnp.abs((combinations * sdp.b).sum(1))
    copies = (ridge * squares > 0.5) & (mismatch <= 100 * rounding * jnp.sqrt(squares))
    return dataclasses.replace(sdp, kept=~copies if sdp.kept is None else sdp.kept & ~copies)
