"""Test that a quadratic term is convex, and mend one that only its rounding keeps from being so."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense
from jaxsdp._linalg.blocks import largest, or_one
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._linalg.matrix import Matrix
from jaxsdp._model.assembly import generic, probe
from jaxsdp._model.sdp import Sdp

_ROUNDINGS = 16
_FACTORED_ORDER = 64  # up to it, a sparse matrix is tested as a dense one
_MAX_GRADIENT_STEPS = 200


def _bends_up(times: Callable[[Array], Array], start: Array, shift: Array) -> Array:
    """Whether conjugate gradients meet no direction of negative curvature in `times` plus a shift.

    They cannot converge without meeting one, unless the start has no part in it.
    """
    State = tuple[Array, Array, Array, Array, Array]
    limit = jnp.finfo(start.dtype).eps * dot(start, start) * 1e-4

    def descend(state: State) -> State:
        r, p, is_convex, active, steps = state
        image, energy = times(p) + shift * p, dot(r, r)
        bend = dot(p, image)
        r = r - image * (energy / bend)
        left, is_convex = dot(r, r), is_convex & ~(active & (bend <= 0))
        return (
            r,
            r + p * (left / energy),
            is_convex,
            active & (bend > 0) & (left > limit),
            steps + 1,
        )

    first = start, start, limit >= 0, limit > 0, jnp.int32(0)
    most = min(3 * len(start), _MAX_GRADIENT_STEPS)
    return lax.while_loop(lambda s: s[3].any() & (s[4] < most), descend, first)[2]


def _is_definite(P: Matrix, shift: Array) -> Array:
    if P.pattern is not None and np.array_equal(*P.pattern):
        return (P.diagonal() + shift > 0).all(0)
    if P.pattern is None or P.shape[0] <= _FACTORED_ORDER:
        values = P.densified().values
        values = jnp.broadcast_to(values, (*P.shape, shift.shape[-1]))
        return dense.cholesky(values, shift).succeeded
    return _bends_up(P.times, P.times(generic(len(shift), shift) + 0 * shift), shift)


def _least_shift(P: Matrix, units: Array, rounding: float) -> tuple[Array, Array]:
    """What must be added to the diagonal, and whether `rounding` explains that much.

    Each variable stands for one of the user's, times `units`.
    """
    k, eps, diagonal = P.shape[0], float(jnp.finfo(P.values.dtype).eps), P.diagonal()
    peak = or_one(largest(P.scaled(units, units).peaks(0))) / units**2
    # Rounding is put down first to each entry, which spares small ones, then to the largest.
    rungs = [(0, 0), (1, 0), (8, 0), (0, 1), (0, _ROUNDINGS * math.sqrt(k))]
    ladder = rounding * jnp.array(rungs[: None if rounding > eps else 1], diagonal.dtype)

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, is_convex, rung = state
        own, common = ladder[rung]
        shift = jnp.where(is_convex, shift, own * jnp.abs(diagonal) + common * peak)
        return shift, _is_definite(P, shift + 4 * _ROUNDINGS * k * eps * peak), rung + 1

    first = jnp.zeros_like(peak), jnp.zeros(peak.shape[-1], bool), jnp.int32(0)
    return lax.while_loop(lambda s: ~s[1].all() & (s[2] < len(ladder)), climb, first)[:2]


def _with_convex_P(sdp: Sdp, P: Matrix, rounding: float) -> tuple[Sdp, Array]:
    k, tied = P.shape[0], sdp.layout.structure.tied
    units = jnp.ones((k, 1), P.values.dtype)
    if sdp.ties is not None:
        units = jnp.pad(sdp.ties, [(k - len(sdp.ties), 0), (0, 0)], constant_values=1)
    shift, is_convex = _least_shift(P, units, rounding)
    B = sdp.B
    if tied is not None:
        (rows,) = tied.arrays
        shift = shift.at[: k - len(rows)].set(0)
        B = B.plus(np.append(np.full(k - len(rows), -1), rows), shift * units)
    return dataclasses.replace(sdp, P=P.plus(np.arange(k), shift), B=B), is_convex


def convexified(sdp: Sdp, weights: Array | None, rounding: float) -> tuple[Sdp, Array]:
    """The problem to solve, and the lanes in which it is convex. `weights` make Q, if any do."""
    is_convex = jnp.ones(1, bool)
    if sdp.P is not None:
        sdp, is_convex = _with_convex_P(sdp, sdp.P, rounding)
    if weights is not None:
        own = sdp.layout.pack(weights)
        negative = own.map(lambda w: jnp.minimum(w, 0)).largest()
        is_convex &= negative <= _ROUNDINGS * rounding * own.largest()
    elif (Q := sdp.Q) is not None:
        start = probe(sdp.layout, sdp.b)
        flat, image = pack(start), pack(Q(start))
        shift = _ROUNDINGS * math.sqrt(len(flat)) * rounding * norm(image) / norm(flat)
        is_convex &= _bends_up(lambda X: pack(Q(unpack(X, start))), image, shift)
    return sdp, is_convex
