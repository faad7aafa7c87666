"""The same kernels through BLAS and LAPACK, for large matrices or few of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.indexing import from_parts
from jaxsdp._runtime.internals import cholesky_in_place
from jaxsdp._runtime.target import on_cpu, unfused

_LEAF = 180
_CACHED_ORDER = 128
_UNTHREADED = 1023  # OpenBLAS wakes its threads to solve for more numbers, and they then spin


def batch_first(P: Array, rank: int = 2) -> Array:
    return jnp.moveaxis(P.reshape(*P.shape[:rank], math.prod(P.shape[rank:])), -1, 0)


def batch_last(P: Array, lanes: tuple[int, ...]) -> Array:
    return jnp.moveaxis(P, 0, -1).reshape(*P.shape[1:], *lanes)


def transpose(P: Array) -> Array:
    """Alone, a large transpose is tiled; fused into its consumer it is five times slower."""
    if max(P.shape[:2]) < _CACHED_ORDER:
        return P.swapaxes(0, 1)
    return unfused(lambda P: P.swapaxes(0, 1), P)


def product(P: Array, Q: Array) -> Array:
    lanes = jnp.broadcast_shapes(P.shape[2:], Q.shape[2:])
    P, Q = (batch_first(jnp.broadcast_to(M, M.shape[:2] + lanes)) for M in (P, Q))
    return batch_last((P[0] @ Q[0])[None] if len(P) == 1 else P @ Q, lanes)


def each(f: Callable[..., Any], *matrices: Array) -> Any:
    """Apply f to the matrices of every lane.

    On the CPU they go one at a time: two batched LAPACK calls can deadlock jaxlib's thread pool.
    """
    lanes = matrices[0].shape[2:]
    stacks = [batch_first(M) for M in matrices]
    if math.prod(lanes) == 1:
        # Fused with a reshape, the transposes around a LAPACK call would become real.
        results = jax.tree.map(lambda x: x[None], unfused(f, *(M[0] for M in stacks)))
    elif on_cpu():
        results = lax.map(lambda args: f(*args), stacks)
    else:
        results = jax.vmap(f)(*stacks)
    return jax.tree.map(lambda x: batch_last(x, lanes), results)


# The functions below take one matrix. LAPACK stores by columns, so their transposes cost nothing.


def cholesky(P: Array, extra: Array | None = None) -> Array:
    """U with P + diag(extra) = U'U, in the upper triangle; the rest is undefined.

    Its last entry is NaN if there is no such U.
    """
    if extra is not None:
        P = jnp.where(jnp.eye(len(P), dtype=bool), P + extra, P)
    U = cholesky_in_place(P) if on_cpu() else None
    return lax.linalg.cholesky(P.T, symmetrize_input=False).T if U is None else U


def solve_upper(U: Array, B: Array, transposed: bool = False) -> Array:
    """inv(U) B, or inv(U') B."""
    if B.shape[1] == 1:
        return lax.linalg.triangular_solve(
            U.T, B, left_side=True, lower=True, transpose_a=not transposed
        )
    return lax.linalg.triangular_solve(U.T, B.T, lower=True, transpose_a=transposed).T


def whitener(U: Array) -> Array:
    """inv(U'), by groups of columns. Each is zero above its own part of the diagonal."""
    n, first, parts = len(U), 0, {}
    while first < n:
        rows = n - first
        width = min(_UNTHREADED // rows, rows) if on_cpu() else rows
        unit = jnp.eye(rows, width, dtype=U.dtype)
        parts[first, first] = solve_upper(U[first:, first:], unit, transposed=True)
        first += width
    return from_parts(n, parts) if len(parts) > 1 else parts[0, 0]


def inverse(U: Array, halvings: int = 2) -> Array:
    """inv(U'U). By halves, it takes a third of the arithmetic of a solve and a product."""
    n, h = len(U), len(U) // 2
    if h < _LEAF or not halvings:
        V = solve_upper(U, jnp.eye(n, dtype=U.dtype))
        return V @ V.T
    top, bottom = inverse(U[:h, :h], halvings - 1), inverse(U[h:, h:], halvings - 1)
    coupling = solve_upper(U[:h, :h], -U[:h, h:])
    corner = coupling @ bottom
    extra = corner @ coupling.T
    top += (extra + transpose(extra)) / 2
    return from_parts(n, {(0, 0): top, (0, h): corner, (h, 0): transpose(corner), (h, h): bottom})


def eigh(P: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(P, symmetrize_input=False)
    return values, vectors
