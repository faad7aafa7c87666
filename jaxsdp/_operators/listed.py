"""The kernels for sparse rows on small blocks, in a batch that runs as plain loops."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense
from jaxsdp._linalg.indexing import constant, sum_into, take, take_or_zero
from jaxsdp._operators.sparse import Entries, SparseMatrixRows
from jaxsdp._runtime.loops import add_up, slab
from jaxsdp._runtime.target import unfused

_WIDTHS = 1, 2, 3, 4, 6, 8
_SUM_COST = 3  # of adding a term to its row, in products
_DENSE_COST = 0.5  # of a product in the dense kernel, likewise


class _Segments:
    """The terms of each row and block, cut into lists of one width and padded with -1."""

    def __init__(self, e: Entries) -> None:
        stored, i, j = e.mirrored
        owner = e.row[stored] * e.blocks + e.block[stored]
        order, counts = np.argsort(owner, kind="stable"), np.bincount(owner)
        self.positions, self.place = np.unique(e.position, return_inverse=True)

        def cost(width: int) -> int:
            return (-(-counts // width)).sum() * (len(self.positions) * width + _SUM_COST * len(i))

        width = min(_WIDTHS, key=cost)
        slot = (np.arange(len(i)) - np.repeat(np.cumsum(counts) - counts, counts)) % width
        self.terms = np.full((np.count_nonzero(slot == 0), width), -1)
        self.terms[np.cumsum(slot == 0) - 1, slot] = order
        self.i, self.j = i[self.terms], j[self.terms]
        self.row, self.block = np.divmod(owner[self.terms[:, 0]], e.blocks)
        self.pays = cost(width) < _DENSE_COST * e.m * e.blocks * e.order**2 * (2 * e.order + e.m)


_segments = functools.lru_cache(maxsize=64)(_Segments)


def are_few(entries: Entries) -> bool:
    """Whether `ListedRows` would beat dense ones."""
    return bool(_segments(entries).pays)


class ListedRows(SparseMatrixRows):
    def _by_segments(self, image: Callable[..., Array], P: Array, Q: Array) -> Array:
        """`image` maps one block of P and Q, and a segment, to a value for each position."""
        s, e = _segments(self.entries), self.entries
        blocks = constant((s.positions % e.blocks)[:, None])

        def line(segment: tuple[Array, ...]) -> Array:
            block, *terms = segment
            own = (
                [slab(M, block, 2)[:, :, 0] for M in (P, Q)]
                if e.blocks > 1
                else [P[:, :, 0], Q[:, :, 0]]
            )
            values = unfused(image, *own, *terms)
            values = jnp.where(blocks == block, values, 0) if e.blocks > 1 else values
            return self.summed(take(values, s.place))

        tables = *map(constant, (s.block, s.i, s.j)), take_or_zero(self.terms, s.terms)
        return sum_into(lax.map(line, tables), s.row, self.m)

    def schur(self, P: Array, Q: Array) -> Array:
        e = self.entries
        left, right = np.divmod(_segments(e).positions // e.blocks, e.order)

        def image(P: Array, Q: Array, i: Array, j: Array, values: Array) -> Array:
            Pi, Qj = unfused(lambda: (take(P, i) * values[:, None], take(Q, j)))
            return add_up(take(Pi[k], left) * take(Qj[k], right) for k in range(len(i)))

        return self._by_segments(image, P, Q)

    def framed_schur(self, R: Array, E: Array) -> Array:
        positions = _segments(self.entries).positions // self.entries.blocks

        def image(R: Array, E: Array, i: Array, j: Array, values: Array) -> Array:
            Ri, Rj = unfused(lambda: (take(R, i) * values[:, None], take(R, j)))
            F = unfused(lambda: E * add_up(Ri[k, :, None] * Rj[k] for k in range(len(i))))
            G = dense.product(dense.product(R, F), R.swapaxes(0, 1))
            return take(G.reshape(-1, G.shape[-1]), positions)

        return self._by_segments(image, R, jnp.broadcast_to(E, R.shape))
