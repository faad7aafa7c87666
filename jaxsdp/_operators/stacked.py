"""The kernels for many small blocks that each meet few rows."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg.entrywise import Picked, sum_of_products
from jaxsdp._linalg.indexing import constant, padded_table, take, take_or_zero
from jaxsdp._linalg.parts import Part, Terms
from jaxsdp._operators.dense import DenseMatrixRows
from jaxsdp._operators.sparse import Entries, SparseMatrixRows

_PAIR_COST = 60  # a product does this many terms in the time of one pair of entries


def _upper_pairs(owners: np.ndarray) -> tuple[np.ndarray, ...]:
    """In each line of a padded table of rows, every two places: the line, and the places."""
    a, b = np.triu_indices(owners.shape[1])
    line, pair = np.nonzero(owners[:, b] >= 0)
    return line, a[pair], b[pair]


class _Tables:
    """For each block, the rows that it meets and its entries, both in ascending order of rows."""

    def __init__(self, e: Entries) -> None:
        pairs, pair = np.unique(e.block * e.m + e.row, return_inverse=True)
        table = padded_table(pairs // e.m, e.blocks)
        self.rows = np.where(table >= 0, pairs[table] % e.m, -1)
        self.slot = np.nonzero(table >= 0)[1][pair]
        self.entries = padded_table(e.block, e.blocks)
        n, rows, entries = e.order, self.rows.shape[1], self.entries.shape[1]
        self.by_entries = _PAIR_COST * entries**2 < rows * n * n * (rows + 4 * n)


_tables = functools.lru_cache(maxsize=64)(_Tables)


class StackedRows(SparseMatrixRows):
    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        self.tables = _tables(entries)
        self.local = entries.densified(values, self.tables.slot, self.tables.rows.shape[1])

    def _by_rows(self, kernel: str, P: Array, Q: Array) -> list[Part]:
        """Every block gets a dense copy of just its rows, and is a lane of the dense kernels."""
        n, rows = self.entries.order, self.tables.rows
        blocks, width = rows.shape
        local = jnp.broadcast_to(self.local, (width, *P.shape)).reshape(width, n, n, 1, -1)
        M = getattr(DenseMatrixRows(local), kernel)(P.reshape(n, n, 1, -1), Q.reshape(n, n, 1, -1))
        block, a, b = _upper_pairs(rows)
        values = take(M.reshape(-1, P.shape[-1]), (a * width + b) * blocks + block)
        return [Terms(rows[block, a], rows[block, b], values)]

    def _by_entries(self, P: Array, Q: Array) -> list[Part]:
        """For rows with about one entry in each block: four products for every two entries."""
        e, table, lane_count = self.entries, self.tables.entries, P.shape[-1]
        (blocks, width), n = table.shape, e.order
        own, ends = np.arange(blocks)[:, None], (e.i[table], e.j[table])
        halves = take_or_zero(self.values * constant(np.where(e.i == e.j, 0.5, 1))[:, None], table)

        def lines(M: Array, end: np.ndarray, factors: Array | int) -> Array:
            """M[k, end of an entry], shaped (blocks k, entries lanes)."""
            index = (np.arange(n)[:, None] * n + end[:, None]) * blocks + own[:, None]
            return sum_of_products([(Picked(M.reshape(-1, lane_count), index), factors)]).reshape(
                blocks * n, -1
            )

        sides = (P, halves[:, None]), (Q, 1)
        Pi, Pj, Qi, Qj = (lines(M, end, f) for M, f in sides for end in ends)
        i, j = ((own * n + end).ravel() for end in ends)
        terms = (Pi, i, Qj, j), (Pj, j, Qi, i), (Pi, j, Qj, i), (Pj, i, Qi, j)
        products = sum_of_products((Picked(P, p), Picked(Q, q)) for P, p, Q, q in terms)
        rows = np.where(table >= 0, e.row[table], -1)
        block, a, b = _upper_pairs(rows)
        # Two entries of one row meet on the diagonal in both orders.
        again = np.flatnonzero((a != b) & (rows[block, a] == rows[block, b]))
        block, a, b = (np.append(x, x[again]) for x in (block, a, b))
        values = take(products.reshape(-1, lane_count), (block * width + a) * width + b)
        values *= take(halves.reshape(blocks * width, -1), block * width + a)
        return [Terms(rows[block, a], rows[block, b], values)]

    def schur(self, P: Array, Q: Array) -> list[Part]:
        return self._by_entries(P, Q) if self.tables.by_entries else self._by_rows("schur", P, Q)

    def framed_schur(self, R: Array, E: Array) -> list[Part]:
        return self._by_rows("framed_schur", R, E)
