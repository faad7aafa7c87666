"""Constraint matrices stored as the entries of their upper triangles."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg.indexing import constant, padded_table, sum_into, take
from jaxsdp._operators.base import Rows
from jaxsdp._operators.dense import DenseRows


@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """Entry e is at (i[e], j[e]), i <= j, of one block of the matrix `row[e]`. None repeats."""

    m: int
    order: int
    blocks: int
    row: np.ndarray
    block: np.ndarray
    i: np.ndarray
    j: np.ndarray

    @functools.cached_property
    def mirrored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of both triangles: which stored entry each is, its row and its column."""
        off = np.flatnonzero(self.i != self.j)
        stored = np.concatenate([np.arange(len(self.i)), off])
        return stored, np.concatenate([self.i, self.j[off]]), np.concatenate([self.j, self.i[off]])

    @functools.cached_property
    def position(self) -> np.ndarray:
        """Where the mirrored entries sit in a flattened (order, order, blocks) array."""
        stored, i, j = self.mirrored
        return (i * self.order + j) * self.blocks + self.block[stored]

    def densified(self, values: Array, row: np.ndarray, m: int) -> Array:
        """The (m, order, order, blocks, lanes) array with entry e in the matrix `row[e]`."""
        stored, size = self.mirrored[0], self.order**2 * self.blocks
        flat = sum_into(take(values, stored), row[stored] * size + self.position, m * size)
        return flat.reshape(m, self.order, self.order, self.blocks, values.shape[-1])


class SparseRows(Rows):
    """The operations that take time in proportion to the entries. `values` is (entries, lanes)."""

    def __init__(self, entries: Entries, values: Array) -> None:
        self.entries, self.values = entries, values
        self.m, self.order = entries.m, entries.order
        self.mirrored_values = take(values, entries.mirrored[0])
        self.mirrored_row = entries.row[entries.mirrored[0]]

    def apply(self, X: Array) -> Array:
        picked = take(X.reshape(-1, X.shape[-1]), self.entries.position)
        return sum_into(self.mirrored_values * picked, self.mirrored_row, self.entries.m)

    def adjoint(self, y: Array) -> Array:
        e = self.entries
        terms = self.mirrored_values * take(y, self.mirrored_row)
        flat = sum_into(terms, e.position, e.order**2 * e.blocks)
        return flat.reshape(e.order, e.order, e.blocks, -1)

    def scaled(self, rows: Array, columns: Array) -> SparseRows:
        e, d = self.entries, columns.reshape(-1, columns.shape[-1])
        factor = take(d, e.i * e.blocks + e.block) * take(d, e.j * e.blocks + e.block)
        return type(self)(e, self.values * factor * take(rows, e.row))

    def entrywise(self, f: Callable[[Array], Array]) -> SparseRows:
        return SparseRows(self.entries, f(self.values))

    def schur(self, P: Array, Q: Array) -> Array:
        raise NotImplementedError("Each subclass has its own kernel.")

    def _peaks(self, owner: np.ndarray, count: int) -> Array:
        peaks = jax.ops.segment_max(jnp.abs(self.mirrored_values), constant(owner), count)
        return jnp.maximum(peaks, 0)

    def row_peaks(self) -> Array:
        return self._peaks(self.mirrored_row, self.entries.m)

    def column_peaks(self) -> Array:
        e = self.entries
        count = e.order * e.blocks
        return self._peaks(e.position % count, count).reshape(e.order, e.blocks, -1)

    def row_squares(self) -> Array:
        return sum_into(self.mirrored_values**2, self.mirrored_row, self.entries.m)


class StackedRows(SparseRows):
    """Many small blocks that each meet few rows.

    Every block gets a dense copy of just its rows, and becomes a lane of the dense kernels.
    """

    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        pairs, pair = np.unique(entries.block * entries.m + entries.row, return_inverse=True)
        table = padded_table(pairs // entries.m, entries.blocks)
        slot = np.nonzero(table >= 0)[1]
        self.rows = np.where(table >= 0, pairs[table] % entries.m, 0).T
        self.local = entries.densified(values, slot[pair], len(self.rows))

    def _assemble(self, kernel: str, P: Array, Q: Array) -> Array:
        n, m, lane_count = self.entries.order, self.entries.m, P.shape[-1]
        local = jnp.broadcast_to(self.local, (len(self.rows), *P.shape))
        as_lanes = DenseRows(local.reshape(len(self.rows), n, n, 1, -1))
        parts = getattr(as_lanes, kernel)(P.reshape(n, n, 1, -1), Q.reshape(n, n, 1, -1))
        rows = constant(self.rows)
        M = sum_into(parts.reshape(-1, lane_count), (rows[:, None] * m + rows).ravel(), m * m)
        return M.reshape(m, m, lane_count)

    def schur(self, P: Array, Q: Array) -> Array:
        return self._assemble("schur", P, Q)

    def framed_schur(self, R: Array, E: Array) -> Array:
        return self._assemble("framed_schur", R, E)
