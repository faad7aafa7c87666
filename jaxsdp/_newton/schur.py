"""Factor the reduced system [M B; B' 0], even when M is singular."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg import dense, lanes
from jaxsdp._linalg.dense import Cholesky, blank_cholesky, cholesky
from jaxsdp._model.sdp import Sdp

_GROWTH = 10.0
_MAX_SHIFT = 1e-2


class FreePart(NamedTuple):
    """M is factored with B diag(weights) B' added, which covers rows that only u enters."""

    weights: Array
    whitened: Array  # inv(U') B
    factor: Cholesky


class Schur(NamedTuple):
    factor: Cholesky
    free: FreePart | None
    shift: Array  # the share of M's diagonal that had to be added

    def solve(self, sdp: Sdp, f: Array, g: Array) -> tuple[Array, Array]:
        """dy and du with M dy + B du = f and B'dy = g."""
        if self.free is None:
            return self.factor.solve(sdp.masked(f)), g
        f = sdp.masked(f + dense.matvec(sdp.B, self.free.weights * g))
        half = self.factor.forward(f[:, None])[:, 0]
        du = self.free.factor.solve(dense.matvec(self.free.whitened, half, transposed=True) - g)
        half = half - dense.matvec(self.free.whitened, du)
        return self.factor.backward(half[:, None])[:, 0], du


def least_shift(like: Array) -> Array:
    return jnp.full_like(like, 10 * jnp.finfo(like.dtype).eps)


def shifted_cholesky(M: Array, shift: Array, ridge: float) -> tuple[Cholesky, Array]:
    """Factor M plus the least share of its diagonal, from `shift` up, for which that works."""
    diagonal = lanes.diagonal(M)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    hopeless = ~jnp.isfinite(dense.total(lanes.diagonal(M), 1))

    def attempt(state: tuple[Cholesky, Array, Array]) -> tuple[Cholesky, Array, Array]:
        shift = state[1]
        factor = cholesky(M, shift * diagonal + ridge)
        again = ~factor.succeeded & ~hopeless & (shift < _MAX_SHIFT)
        return factor, jnp.where(again, _GROWTH * shift, shift), again.any()

    # For a large matrix, filling a blank costs more than a second copy of the call does.
    start = blank_cholesky(M), shift, jnp.array(True)
    start = attempt(start) if len(M) > dense.EXPLICIT_ORDER else start
    return lax.while_loop(lambda s: s[2] & jnp.isfinite(s[1]).any(), attempt, start)[:2]


def factor_schur(sdp: Sdp, M: Array, shift: Array, ridge: float = 0.0) -> Schur:
    B = sdp.B if sdp.kept is None else sdp.B * sdp.kept[:, None]
    if sdp.kept is not None:
        M = jnp.where(sdp.kept[:, None] & sdp.kept, M, lanes.identity_like(M))
    if not sdp.has_free:
        factor, shift = shifted_cholesky(M, shift, ridge)
        return Schur(factor, None, shift)
    # These weights at most double the diagonal for each column, so they round nothing away.
    diagonal = lanes.diagonal(M)
    reach = dense.matvec(B * B, jnp.where(diagonal > 0, 1 / (diagonal + ridge), 0), transposed=True)
    weights = 1 / jnp.where(reach > 0, reach, 1)
    factor, shift = shifted_cholesky(M + dense.product(B * weights, B.swapaxes(0, 1)), shift, ridge)
    whitened = factor.forward(B)
    inner = dense.product(whitened.swapaxes(0, 1), whitened)
    free, _ = shifted_cholesky(inner, least_shift(shift) + ridge / 100, 0.0)
    return Schur(factor, FreePart(weights, whitened, free), shift)


def blank_schur(sdp: Sdp) -> Schur:
    """Zeros with the shapes of a factored system."""
    (m, k, lane_count), dtype = sdp.B.shape, sdp.B.dtype
    factors = [blank_cholesky(jnp.zeros((n, n, lane_count), dtype)) for n in (m, k)]
    free = FreePart(sdp.c, sdp.B, factors[1]) if k else None
    return jax.tree.map(jnp.zeros_like, Schur(factors[0], free, sdp.b[0]))
