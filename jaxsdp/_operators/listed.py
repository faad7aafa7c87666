"""The kernels for sparse rows on small blocks, in a batch that runs as plain loops."""

from __future__ import annotations

import functools

import numpy as np
from jax import Array

from jaxsdp._linalg import lanes
from jaxsdp._linalg.entrywise import Picked, sum_of_products
from jaxsdp._linalg.indexing import sum_into, take, take_or_zero
from jaxsdp._linalg.parts import Part, Terms
from jaxsdp._operators.sparse import Entries, SparseMatrixRows

_WIDTHS = 1, 2, 3, 4, 6, 8, 9, 12
_SUM_COST = 4  # of adding a list to its owner, in products
_DENSE_COST = 0.5  # of a product in the dense kernel, likewise


def _lists(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each owner's items, cut into lists of one width and padded with -1; and the lists' owners."""
    order, counts = np.argsort(owner, kind="stable"), np.bincount(owner)
    width = min(_WIDTHS, key=lambda width: (-(-counts // width)).sum() * (width + _SUM_COST))
    slot = (np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)) % width
    items = np.full((width, np.count_nonzero(slot == 0)), -1)
    items[slot, np.cumsum(slot == 0) - 1] = order
    return items, owner[items[0]]


class _Pairs:
    """Every two terms on one block, as the product of P and Q that they add to a Schur entry."""

    def __init__(self, e: Entries) -> None:
        stored, i, j = e.mirrored
        row, block = e.row[stored], e.block[stored]
        self.first, self.second = a, b = np.nonzero(
            (row[:, None] <= row) & (block[:, None] == block)
        )

        def place(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return (np.minimum(i, j) * e.order + np.maximum(i, j)) * e.blocks + block[a]

        keys = np.stack([row[a] * e.m + row[b], place(i[a], i[b]), place(j[a], j[b])])
        (entry, left, right), self.product = np.unique(keys, axis=1, return_inverse=True)
        self.count, (self.lists, owner) = len(entry), _lists(entry)
        self.left, self.right, self.rows = left[self.lists], right[self.lists], divmod(owner, e.m)


_pairs = functools.lru_cache(maxsize=64)(_Pairs)


def are_few(e: Entries) -> bool:
    """Whether `ListedRows` would beat dense ones."""
    pairs = (np.bincount(e.block[e.mirrored[0]]) ** 2).sum() / 2
    return bool(pairs < _DENSE_COST * e.m * e.blocks * e.order**2 * (2 * e.order + e.m))


class ListedRows(SparseMatrixRows):
    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        pairs = _pairs(entries)
        both = take(self.terms, pairs.first) * take(self.terms, pairs.second)
        self.factors = take_or_zero(sum_into(both, pairs.product.ravel(), pairs.count), pairs.lists)

    def schur(self, P: Array, Q: Array) -> list[Part]:
        pairs = _pairs(self.entries)
        P, Q = (M.reshape(-1, M.shape[-1]) for M in (P, Q))
        columns = enumerate(zip(pairs.left, pairs.right, strict=True))
        terms = ((Picked(self.factors, k), Picked(P, i), Picked(Q, j)) for k, (i, j) in columns)
        return [Terms(*pairs.rows, sum_of_products(terms))]

    def framed_schur(self, R: Array, E: Array) -> Array:
        e, (stored, i, j) = self.entries, self.entries.mirrored
        lists, owner = _lists(e.block[stored] * e.m + e.row[stored])
        a, b = np.triu_indices(e.order)

        flat, values = R.reshape(-1, R.shape[-1]), take_or_zero(self.terms, lists)[:, :, None]

        def entry(row: np.ndarray, column: np.ndarray) -> Picked:
            return Picked(
                flat, (row[:, None] * e.order + column) * e.blocks + owner[:, None] // e.m
            )

        # The upper triangle of R'A R for each list.
        F = sum_of_products(
            (Picked(values, k), entry(i[own], a), entry(j[own], b)) for k, own in enumerate(lists)
        )
        F = sum_into(F, owner, e.blocks * e.m).reshape(e.blocks, e.m, len(a), -1)
        return lanes.triangle_gram(F, E)
