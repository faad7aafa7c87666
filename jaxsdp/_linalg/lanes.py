"""Kernels for many small matrices, shaped (n, n, *lanes).

They are elementwise over the trailing axes, so each vector lane works on its own matrix.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg.indexing import take
from jaxsdp._runtime.loops import accumulate, add_up, repeat, slab, with_slab
from jaxsdp._runtime.target import on_cpu, traced_once, unfused

_MAX_SWEEPS = 15
_IN_PLACE_ORDER, _PANEL = 20, 4
_FEW_LANES, _UNROLLED_LANES, _LEAST_BY_ROWS = 8, 32, 6


@traced_once(1, 3)
def _contracted(P: Array, axis: int, Q: Array, shapes: Sequence[tuple[int, ...]]) -> Array:
    """The sum of products of P's slices along `axis` and Q's along the first, in those shapes."""

    def bare(M: Array, kept: int) -> Array:
        return M.squeeze([k for k, size in enumerate(M.shape) if size == 1 and k != kept])

    def term(p: Array, q: Array) -> Array:
        return p.reshape(shapes[0]) * q.reshape(shapes[1])

    # XLA would copy operands with axes of length one from one equivalent layout to another.
    axes = sum(size != 1 for size in P.shape[:axis]), 0
    return unfused(lambda *both: accumulate(term, both, axes=axes), bare(P, axis), bare(Q, 0))


def product(P: Array, Q: Array) -> Array:
    return _contracted(P, 1, Q, ((len(P), 1, *P.shape[2:]), (1, *Q.shape[1:])))


def product_with_each(P: Array, Q: Array, layout: Sequence[int]) -> Array:
    """P Q[:, j] for each j, with the axes of the result ordered as `layout`."""
    return unfused(
        lambda P, Q: accumulate(lax.mul, [P[:, :, None], Q], axes=(1, 0)).transpose(layout), P, Q
    )


def matvec(P: Array, v: Array, transposed: bool = False) -> Array:
    axis = 0 if transposed else 1
    return _contracted(P, axis, v, (P.shape[:axis] + P.shape[axis + 1 :], v.shape[1:]))


def triangle_gram(F: Array, E: Array) -> Array:
    """<F_i, E * F_j>, from the upper triangles of the F_i, shaped (blocks, m, entries, lanes)."""
    (a, b), m = np.triu_indices(len(E)), F.shape[1]
    weights = take(E.reshape(-1, *E.shape[2:]), a * len(E) + b) * (2 - (a == b))[:, None, None]
    roots = unfused(jnp.sqrt, weights)[:, :, None]
    G = unfused(lambda: (F.transpose(2, 0, 1, 3) * roots).reshape(-1, m, F.shape[-1]))
    i, j = np.triu_indices(m)
    upper = unfused(lambda: accumulate(lambda p, q: take(p, i, 1) * take(q, j, 1), [G, G]))[0]
    place = np.zeros((m, m), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return take(upper, place)


def identity_like(P: Array) -> Array:
    n = len(P)
    return jnp.eye(n, dtype=P.dtype).reshape(n, n, *[1] * (P.ndim - 2))


def diagonal(P: Array) -> Array:
    n = len(P)
    return lax.slice_in_dim(P.reshape(n * n, *P.shape[2:]), 0, n * n, n + 1)


@traced_once()
def cholesky(P: Array) -> tuple[Array, Array]:
    """U and inv(U') for P = U'U. Not finite where P is not positive definite."""
    n, flat = len(P), P.reshape(*P.shape[:2], math.prod(P.shape[2:]))
    # LLVM unrolls a loop over few lanes, and elimination then takes three times as long.
    is_unrolled = on_cpu() and _FEW_LANES <= flat.shape[2] <= _UNROLLED_LANES and n > _LEAST_BY_ROWS
    U, whitener = (_row_by_row if n > _IN_PLACE_ORDER or is_unrolled else _in_place)(flat)
    return U.reshape(P.shape), whitener.reshape(P.shape)


def _row_by_row(P: Array) -> tuple[Array, Array]:
    """Like `_in_place`, but each row gathers its updates and is written once."""
    n = len(P)
    index = jnp.arange(n + -n % _PANEL).reshape(-1, *[1] * (P.ndim - 1))
    column = index[:n].swapaxes(0, 1)

    def next_row(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        U, T, reciprocals = state
        factors = unfused(lambda: slab(T, k, 1) * reciprocals)

        def subtract(panel: Array, row: Array) -> Array:
            earlier = (_PANEL * panel + j for j in range(_PANEL))
            return row - add_up(slab(factors, j) * slab(T, j) for j in earlier)

        own = jnp.where(column >= k, slab(P, k), 0)
        row = lax.fori_loop(0, lax.div(k + _PANEL - 1, _PANEL), subtract, own)
        pivot = slab(row, k, 1)
        reciprocals = with_slab(reciprocals, 1 / jnp.where(pivot > 0, pivot, jnp.nan), k)
        unit = jnp.broadcast_to(index == k, factors.shape).astype(P.dtype)
        return with_slab(U, row, k), with_slab(with_slab(T, row, k), unit, k, 1), reciprocals

    T = jnp.zeros((len(index), *P.shape[1:]), P.dtype)
    U, T, reciprocals = lax.fori_loop(0, n, next_row, (T[:n], T, T[:, :1]))
    scale, below = jnp.sqrt(reciprocals[:n]), index[:n] > column
    return jnp.where(below, 0, U) * scale, T[:n] * scale


def _in_place(P: Array) -> tuple[Array, Array]:
    """Elimination: the entries that it clears hold the row operations, which are the inverse."""
    n = len(P)
    index = jnp.arange(n).reshape(n, *[1] * (P.ndim - 2))

    def pivot_row(k: Array, T: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(T, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, allow_negative_indices=False)
        factors = jnp.where(index > k, row * (1 / jnp.where(pivot > 0, pivot, jnp.nan)), 0)
        return factors, jnp.where(index == k, 1, row)

    def eliminate(k: Array, T: Array) -> Array:
        factors, row = unfused(pivot_row, k, T)
        uncleared = ((index != k) | (index[:, None] <= k)).astype(T.dtype)
        return T * uncleared - factors[:, None] * row

    T = repeat(n - 1, eliminate, P) if n > 1 else P
    scale = (1 / jnp.sqrt(diagonal(T)))[:, None]
    below = index[:, None] > index
    return jnp.where(below, 0, T) * scale, jnp.where(below, T, identity_like(P)) * scale


def _tournament(n: int) -> np.ndarray:
    """Each index's partner in each round, so that every pair meets once. A bye is its own."""
    rounds = n - 1 + n % 2
    partners = (2 * np.arange(rounds)[:, None] - np.arange(rounds)) % rounds
    if n % 2 == 0:
        partners = np.column_stack([partners, np.arange(rounds)])
        np.fill_diagonal(partners, n - 1)
    return partners.astype(np.int32)


def _rotate(state: tuple[Array, Array], partner: Array) -> tuple[tuple[Array, Array], None]:
    P, V = state
    n = len(P)
    own = jnp.arange(n, dtype=partner.dtype)

    def pick(M: Array, index: Array, axis: int = 0) -> Array:
        return M.at[(slice(None),) * axis + (index,)].get(mode="promise_in_bounds")

    def tangent(P: Array) -> Array:
        flat = P.reshape(n * n, *P.shape[2:])
        low, high = jnp.minimum(own, partner), jnp.maximum(own, partner)
        off = pick(flat, low * n + high)
        half = (pick(flat, high * (n + 1)) - pick(flat, low * (n + 1))) / 2
        size = jnp.abs(half) + jnp.sqrt(half * half + off * off) + jnp.finfo(P.dtype).tiny ** 0.5
        side = jnp.sign(own - partner).astype(P.dtype).reshape(n, *[1] * (P.ndim - 2))
        return side * jnp.where(half < 0, -off, off) / size

    t = tangent(P)
    c = 1 / jnp.sqrt(1 + t * t)
    rows = unfused(lambda P, c, t: c[:, None] * (P + t[:, None] * pick(P, partner)), P, c, t)
    return (c * (rows + t * pick(rows, partner, 1)), c * (V + t * pick(V, partner, 1))), None


def eigh(P: Array, V: Array) -> tuple[Array, Array]:
    """Jacobi sweeps on P = V'MV: the eigenvalues of M, in no order, and its eigenvectors."""
    partners = jnp.asarray(_tournament(len(P)))
    limit = (4 * jnp.finfo(P.dtype).eps) ** 2 * (P * P).sum((0, 1))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        P, _, sweeps = state
        upper = np.triu(np.ones(P.shape[:2], bool), 1).reshape(identity_like(P).shape)
        return (jnp.where(upper, P * P, 0).sum((0, 1)) > limit).any() & (sweeps < _MAX_SWEEPS)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (P, V), _ = lax.scan(_rotate, state[:2], partners)
        return P, V, state[2] + 1

    P, V, _ = lax.while_loop(unfinished, sweep, (P, V, jnp.int32(0)))
    return diagonal(P), V
