"""Factor [M B; B' -P], for definite M and P, without pivoting.

Such a matrix has a factorisation L D L' in any order, with the signs of D known in advance
(Vanderbei, 1995).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense, lanes
from jaxsdp._linalg.dense import Cholesky, blank_cholesky, cholesky
from jaxsdp._linalg.elimination import Elimination
from jaxsdp._linalg.indexing import add_into, constant, take
from jaxsdp._linalg.parts import Gram, Terms, summed


class DenseFactor(NamedTuple):
    """M = U'U, and the factor of P + W'W for W = inv(U') B. An empty block has None."""

    positive: Cholesky | None
    whitened: Array | None
    negative: Cholesky | None

    @classmethod
    def of(cls, M: Array, B: Array, P: Array) -> DenseFactor:
        """From the upper triangles of M and P."""
        if not (len(M) and len(P)):
            return cls(cholesky(M) if len(M) else None, None, cholesky(P) if len(P) else None)
        positive = cholesky(M)
        whitened = positive.forward(B)
        return cls(
            positive, whitened, cholesky(P + dense.product(whitened.swapaxes(0, 1), whitened))
        )

    @classmethod
    def blank(cls, m: int, k: int, like: Array) -> DenseFactor:
        M, B, P = (jnp.zeros((*x, *like.shape), like.dtype) for x in ((m, m), (m, k), (k, k)))
        return cls(
            blank_cholesky(M) if m else None,
            B if m and k else None,
            blank_cholesky(P) if k else None,
        )

    @property
    def succeeded(self) -> Array:
        first, second = (f is None or f.succeeded for f in (self.positive, self.negative))
        return jnp.logical_and(first, second)

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        positive, whitened, negative = self
        if positive is None or whitened is None or negative is None:
            return positive.solve(f) if positive else f, -negative.solve(g) if negative else g
        half = positive.forward(f[:, None])[:, 0]
        second = negative.solve(dense.matvec(whitened, half, transposed=True) - g)
        return positive.backward((half - dense.matvec(whitened, second))[:, None])[:, 0], second


class SparseFactor(NamedTuple):
    pivots: Array  # of the leaves
    entries: Array  # of L, in the chunks of `Elimination.sweep`
    root: DenseFactor

    @classmethod
    def of(cls, plan: Elimination, store: Array) -> SparseFactor:
        """From the result of `assembled`."""
        store, root = store[: plan.stored].at[-1].set(1), store[plan.stored :]

        def update(store: Array, slots: Sequence[Array]) -> tuple[Array, None]:
            target, left, right, pivot = slots
            terms = take(store, left) * take(store, right) / take(store, pivot)
            return add_into(store, target, -terms), None

        if plan.updates[0].size:
            store = lax.scan(update, store, list(map(constant, plan.updates)))[0]
        pivots, (slots, columns), p = store[: plan.leaves], plan.onto_root, plan.positives
        root = root.reshape(plan.root, plan.root, store.shape[-1])
        if len(slots):
            fill = Gram(columns, take(store, slots)[None], -1 / pivots[None], ())
            root = root + summed([fill], plan.root, pivots)
        _, column, slot = plan.sweep
        dense_part = DenseFactor.of(root[:p, :p], root[:p, p:], -root[p:, p:])
        return cls(pivots, take(store, slot) / take(pivots, column), dense_part)

    @classmethod
    def blank(cls, plan: Elimination, like: Array) -> SparseFactor:
        shapes = (plan.leaves,), plan.sweep[0].shape
        root = DenseFactor.blank(plan.positives, plan.root - plan.positives, like)
        pivots, entries = (jnp.zeros((*shape, *like.shape), like.dtype) for shape in shapes)
        return cls(pivots, entries, root)

    def succeeded(self, plan: Elimination) -> Array:
        signs = constant(plan.signs[: plan.leaves, None].astype(self.pivots.dtype))
        return (self.pivots * signs > 0).all(0) & self.root.succeeded

    def _swept(self, plan: Elimination, x: Array, reverse: bool) -> Array:
        """inv(L) x, or in `reverse` inv(L') x, with the root's part of L as the identity."""
        target, source = map(constant, plan.sweep[:2][:: -1 if reverse else 1])

        def subtract(x: Array, chunk: Sequence[Array]) -> tuple[Array, None]:
            return add_into(x, chunk[0], -chunk[2] * take(x, chunk[1])), None

        chunks = target, source, self.entries
        return lax.scan(subtract, x, chunks, reverse=reverse)[0] if target.size else x

    def solve(self, plan: Elimination, b: Array) -> Array:
        x = self._swept(plan, take(b, plan.order), reverse=False)
        leaves, f, g = jnp.split(x, [plan.leaves, plan.leaves + plan.positives])
        x = jnp.concatenate([leaves / self.pivots, *self.root.solve(f, g)])
        return take(self._swept(plan, x, reverse=True), plan.place)

    # The rest is for a matrix that is positive definite.

    def forward(self, plan: Elimination, b: Array) -> Array:
        """As `Cholesky.forward`."""
        leaves, f = jnp.split(self._swept(plan, take(b, plan.order), reverse=False), [plan.leaves])
        f = self.root.positive.forward(f[:, None])[:, 0] if self.root.positive else f
        return take(jnp.concatenate([leaves / jnp.sqrt(self.pivots), f]), plan.place)

    @property
    def least_pivot(self) -> Array:
        root = [lanes.diagonal(self.root.positive.stored) ** 2] if self.root.positive else []
        return jnp.concatenate([self.pivots, *root]).min(0)


def assembled(plan: Elimination, parts: Sequence[Terms], like: Array) -> Array:
    """The store and then the flat root, filled with the matrix."""
    store = jnp.zeros((plan.stored + plan.root**2, like.shape[-1]), like.dtype)
    for i, j, values in parts:
        store = add_into(store, plan.slots(i, j), values) if len(i) else store
    return store


def diagonal_slots(plan: Elimination) -> np.ndarray:
    return plan.slots(np.arange(plan.size), np.arange(plan.size))
