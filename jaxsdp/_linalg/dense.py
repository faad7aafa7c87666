"""Dense linear algebra on arrays shaped (rows, columns, *lanes), with kernels chosen by size."""

import math
import operator
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg import lanes, lapack
from jaxsdp._runtime.loops import add_up, slabs
from jaxsdp._runtime.target import on_cpu, traced_once, unfused, without_libraries

LANE_ORDER = 12  # above it, unrolled kernels compile slowly and lose to BLAS
MIN_LANES = 8
EXPLICIT_ORDER = 64  # up to it, a factor carries its inverse
_UNROLLED_TERMS = 32
_FUSED_TERMS = 2**13


def in_lanes(order: int, lane_shape: tuple[int, ...]) -> bool:
    if without_libraries():
        return True
    return order <= 1 or (order <= LANE_ORDER and math.prod(lane_shape) >= MIN_LANES)


def product(P: Array, Q: Array) -> Array:
    if P.shape[1] == 1:
        return P * Q
    lane_shape = jnp.broadcast_shapes(P.shape[2:], Q.shape[2:])
    if P.size and Q.size and in_lanes(max(*P.shape[:2], Q.shape[1]), lane_shape):
        return lanes.product(P, Q)
    return lapack.product(P, Q)


@traced_once(1)
def total(P: Array, axes: int) -> Array:
    """The sum over the leading axes. On a CPU, XLA's reduction is slow when lanes follow them."""
    lane_count = math.prod(P.shape[axes:])
    if without_libraries() or not on_cpu() or lane_count < MIN_LANES or not P.size:
        return P.sum(tuple(range(axes)))
    if max(P.shape[:axes]) > (_UNROLLED_TERMS if axes == 1 else LANE_ORDER):
        flat = P.reshape(-1, lane_count)
        return (jnp.ones(len(flat), P.dtype) @ flat).reshape(P.shape[axes:])
    for _ in range(axes):
        P = add_up(slabs(P))[0]
    return P


def dot(v: Array, w: Array) -> Array:
    return total(v * w, 1)


def inner(P: Array, Q: Array) -> Array:
    """The sum of P * Q over all axes but the last."""
    if P.shape == Q.shape and P.shape[-1] == 1 and not without_libraries():
        # Fused with the arithmetic that makes its operands, a long sum is ten times slower.
        return (unfused if P.size > _FUSED_TERMS else operator.call)(jnp.vdot, P, Q)[None]
    return total(P * Q, max(P.ndim, Q.ndim) - 1)


def norm(v: Array) -> Array:
    return jnp.sqrt(dot(v, v))


def matvec(P: Array, v: Array, transposed: bool = False) -> Array:
    """P v, or P'v, for v shaped (columns, *lanes)."""
    if without_libraries() and len(v):
        return lanes.matvec(P, v, transposed)
    if math.prod(v.shape[1:]) == 1:
        matrix, vector = P.reshape(P.shape[:2]), v.reshape(len(v))
        result = vector @ matrix if transposed else matrix @ vector
        return result.reshape(len(result), *v.shape[1:])
    if 0 < len(v) <= EXPLICIT_ORDER and math.prod(v.shape[1:]) >= MIN_LANES:
        return lanes.matvec(P, v, transposed)
    P = P.swapaxes(0, 1) if transposed else P
    return unfused(lambda: (P * v).sum(1))


def eigh(P: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors. Nearly right eigenvectors as a `guess` save Jacobi sweeps."""
    if not in_lanes(len(P), P.shape[2:]):
        return lapack.each(lapack.eigh, P)
    if guess is None:
        return lanes.eigh(P, jnp.broadcast_to(lanes.identity_like(P), P.shape))
    return lanes.eigh(product(product(guess.swapaxes(0, 1), P), guess), guess)


class Cholesky(NamedTuple):
    """P = U'U. Small factors carry inv(U'), since a product beats a triangular solve."""

    stored: Array  # U, with anything below its diagonal
    whitener: Array | None

    @property
    def upper(self) -> Array:
        index = jnp.arange(len(self.stored)).reshape(-1, *[1] * (self.stored.ndim - 2))
        U = jnp.where(index[:, None] <= index, self.stored, 0)
        return jnp.where(self.succeeded, U, jnp.nan)

    @property
    def succeeded(self) -> Array:
        """Per lane. A failed pivot spreads to the last one."""
        last = (self.stored if self.whitener is None else self.whitener)[-1, -1]
        return jnp.isfinite(last) & (last > 0)

    def _substitute(self, B: Array, transposed: bool) -> Array:
        if self.whitener is None:
            return lapack.each(lambda U, B: lapack.solve_upper(U, B, transposed), self.stored, B)
        if B.shape[1] == 1:
            return matvec(self.whitener, B[:, 0], not transposed)[:, None]
        return product(self.whitener if transposed else self.whitener.swapaxes(0, 1), B)

    def forward(self, B: Array) -> Array:
        """inv(U') B."""
        return self._substitute(B, transposed=True)

    def backward(self, B: Array) -> Array:
        """inv(U) B."""
        return self._substitute(B, transposed=False)

    def solve(self, v: Array) -> Array:
        return self.backward(self.forward(v[:, None]))[:, 0]

    def explicit(self) -> Self:
        """With its whitener, whatever its order."""
        if self.whitener is None:
            return self._replace(whitener=lapack.each(lapack.whitener, self.stored))
        return self

    def inverse(self) -> Array:
        if self.whitener is None:
            return lapack.each(lapack.inverse, self.stored)
        return product(self.whitener.swapaxes(0, 1), self.whitener)


def blank_cholesky(P: Array) -> Cholesky:
    zeros = jnp.zeros_like(P)
    return Cholesky(zeros, zeros if len(P) <= EXPLICIT_ORDER else None)


def cholesky(P: Array, extra: Array | None = None) -> Cholesky:
    """Factor P, with `extra` added to its diagonal."""
    n = len(P)
    if in_lanes(n, P.shape[2:]):
        return Cholesky(*lanes.cholesky(P if extra is None else P + lanes.identity_like(P) * extra))

    def factor(*args: Array) -> Cholesky:
        U = lapack.cholesky(*args)
        if n > EXPLICIT_ORDER:
            return Cholesky(U, None)
        return Cholesky(U, lapack.whitener(U))

    return lapack.each(factor, P) if extra is None else lapack.each(factor, P, extra[None])
