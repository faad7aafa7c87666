"""Anderson's acceleration of a fixed point z = z + F(z), for vectors shaped (entries, lanes)."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.dense import cholesky, dot, matvec
from jaxsdp._runtime.loops import with_row

DEPTH = 20
_ALLOWED_GROWTH = 2.0  # of F, beyond which an extrapolation is taken back


class Anderson(NamedTuple):
    F: Array  # the last one that was accepted
    image: Array  # z + F there
    square: Array  # <F, F>
    dF: Array  # (depth, entries, lanes): a ring of differences
    d_image: Array
    gram: Array  # of dF
    overlap: Array  # <dF, F>
    ridge: Array  # for each difference. It is infinite in an empty place.
    points: Array  # since the memory was cleared
    turn: Array

    @classmethod
    def empty(cls, z: Array) -> Anderson:
        ring, zero = jnp.zeros((DEPTH, *z.shape), z.dtype), jnp.zeros_like(z[0])
        each, none = jnp.stack([zero] * DEPTH), zero.astype(jnp.int32)
        gram = jnp.stack([each] * DEPTH)
        return cls(0 * z, z, zero, ring, ring, gram, each, each + jnp.inf, none, none)

    def cleared(self, lanes: Array) -> Anderson:
        return self._replace(points=jnp.where(lanes, 0, self.points))

    def mixed(self, z: Array, F: Array) -> tuple[Anderson, Array, Array]:
        """With the next z, and the lanes in which this one was no worse than the last."""
        square, slot, eps = dot(F, F), self.turn.max() % DEPTH, jnp.finfo(z.dtype).eps
        is_good = (self.points <= 1) | (square <= _ALLOWED_GROWTH**2 * self.square)
        F, image = jnp.where(is_good, F, self.F), jnp.where(is_good, z + F, self.image)
        new, moved = F - self.F, image - self.image
        column = matvec(self.dF, new).at[slot].set(dot(new, new))
        gram = self.gram.at[slot].set(column).at[:, slot].set(column)
        overlap = (self.overlap + column).at[slot].set(dot(new, F))
        # Where z only drifts, F hardly changes, and the second term keeps the leap finite.
        ridge = self.ridge.at[slot].set(eps**0.6 * column[slot] + eps**0.75 * dot(moved, moved))
        ridge = jnp.where(is_good & (self.points > 0), ridge, jnp.inf)
        is_live = jnp.isfinite(ridge) & (ridge > 0)
        factor = cholesky(
            jnp.where(is_live[:, None] & is_live, gram, 0), jnp.where(is_live, ridge, 1)
        )
        shares = factor.solve(jnp.where(is_live, overlap, 0))
        shares = jnp.where(factor.succeeded, shares, 0)
        points = jnp.where(is_good, self.points + 1, 0)
        leap = matvec(self.d_image, shares.at[slot].set(0), transposed=True) + shares[slot] * moved
        # Only if the new rows depend on that does XLA write them after it, and copy no ring.
        new, moved = (jnp.where(jnp.isfinite(leap[0]), x, 0) for x in (new, moved))
        dF, d_image = with_row(slot, self.dF, new), with_row(slot, self.d_image, moved)
        kept = Anderson(F, image, square, dF, d_image, gram, overlap, ridge, points, self.turn + 1)
        return kept, image - leap, is_good
