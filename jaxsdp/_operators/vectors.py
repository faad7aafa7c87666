"""Constraint rows on vectors: nonnegative numbers and second-order cones."""

from __future__ import annotations

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg import dense
from jaxsdp._linalg.blocks import largest
from jaxsdp._linalg.indexing import sum_into, take
from jaxsdp._operators.base import VectorRows
from jaxsdp._operators.dense import DenseRows
from jaxsdp._operators.sparse import SparseRows
from jaxsdp._runtime.loops import add_up
from jaxsdp._runtime.target import unfused

_SCATTER_COST = 40  # a product does this many terms in the time that one is scattered
_MOST_PAIRS = 2**24


def _weighted_gram(G: Array, weights: Array) -> Array:
    """G diag(weights) G' for G shaped (m, columns, lanes)."""
    return dense.product(unfused(jnp.multiply, G, weights), G.swapaxes(0, 1))


class DenseVectorRows(DenseRows, VectorRows):
    """`values` is shaped (m, dimension, pieces, lanes)."""

    def gram(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, (*self.values.shape[1:3], weights.shape[-1]))
        return _weighted_gram(self.flat, weights.reshape(self.size, -1))

    def outer(self, vectors: Array, weights: Array) -> Array:
        images = dense.product(self.values, vectors.swapaxes(0, 1))
        lane_count = images.shape[-1]
        return _weighted_gram(
            images.reshape(self.m, -1, lane_count), weights.reshape(-1, lane_count)
        )

    def scaled(self, rows: Array, columns: Array) -> DenseVectorRows:
        return DenseVectorRows(self.values * (columns * columns) * rows[:, None, None])

    def column_peaks(self) -> Array:
        shape = self.values.shape
        return largest(self.values.reshape(*shape[:2], -1)).reshape(1, *shape[2:])


class _Columns:
    """The pattern of a sparse matrix G, arranged for G diag(weights) G'.

    A column with few entries is scattered pair by pair. The others form one dense product.
    """

    def __init__(self, m: int, row: np.ndarray, column: np.ndarray) -> None:
        self.m, self.column, counts = m, column, np.bincount(column)
        by_count = np.argsort(counts, kind="stable")
        squares = counts[by_count] ** 2
        is_light = np.zeros(len(counts), bool)
        is_light[by_count] = (_SCATTER_COST * squares < m * m) & (np.cumsum(squares) < _MOST_PAIRS)

        self.heavy = np.flatnonzero(~is_light[column])
        self.heavy_columns, place = np.unique(column[self.heavy], return_inverse=True)
        self.heavy_places = row[self.heavy] * len(self.heavy_columns) + place

        light = np.flatnonzero(is_light[column])
        light = light[np.argsort(column[light], kind="stable")]
        partners, first = counts[column[light]], np.searchsorted(column[light], column[light])
        self.left = np.repeat(light, partners)
        self.right = light[
            np.arange(len(self.left)) + np.repeat(first + partners - np.cumsum(partners), partners)
        ]
        self.targets = row[self.left] * m + row[self.right]

    def gram(self, values: Array, weights: Array) -> Array:
        """The sum over r, for `values` (r, entries, lanes) and `weights` (r, columns, lanes)."""
        m, lane_count, parts = self.m, weights.shape[-1], []
        if len(self.left):
            weighted = unfused(lambda: values * take(weights, self.column, 1))
            terms = add_up(
                take(w, self.left) * take(v, self.right)
                for w, v in zip(weighted, values, strict=True)
            )
            parts.append(sum_into(terms, self.targets, m * m).reshape(m, m, lane_count))
        if len(self.heavy):
            entries = take(values, self.heavy, 1).swapaxes(0, 1)
            G = sum_into(entries, self.heavy_places, m * len(self.heavy_columns))
            own = take(weights, self.heavy_columns, 1).swapaxes(0, 1).reshape(-1, lane_count)
            parts.append(_weighted_gram(G.reshape(m, len(own), -1), own))
        return add_up(parts)


@dataclasses.dataclass(frozen=True, eq=False)
class VectorEntries:
    """Entry e is at the index i[e] of one piece, in the row `row[e]`. None repeats."""

    m: int
    dimension: int
    pieces: int
    row: np.ndarray
    piece: np.ndarray
    i: np.ndarray

    @functools.cached_property
    def position(self) -> np.ndarray:
        return self.i * self.pieces + self.piece

    @functools.cached_property
    def by_position(self) -> _Columns:
        return _Columns(self.m, self.row, self.position)

    @functools.cached_property
    def by_piece(self) -> tuple[_Columns, np.ndarray]:
        """With one column for each piece; and the entry of that to which each entry adds."""
        pairs, pair = np.unique(self.piece * self.m + self.row, return_inverse=True)
        return _Columns(self.m, pairs % self.m, pairs // self.m), pair

    def densified(self, values: Array) -> Array:
        size = self.dimension * self.pieces
        flat = sum_into(values, self.row * size + self.position, self.m * size)
        return flat.reshape(self.m, self.dimension, self.pieces, -1)


class SparseVectorRows(SparseRows, VectorRows):
    def __init__(self, entries: VectorEntries, values: Array) -> None:
        e = self.entries = entries
        super().__init__(e.m, (e.dimension, e.pieces), e.row, e.position, values)

    def gram(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, (*self.shape, weights.shape[-1]))
        flat = weights.reshape(1, -1, weights.shape[-1])
        return self.entries.by_position.gram(self.terms[None], flat)

    def outer(self, vectors: Array, weights: Array) -> Array:
        columns, pair = self.entries.by_piece
        flat = vectors.reshape(len(vectors), -1, vectors.shape[-1]).swapaxes(0, 1)
        images = sum_into(
            self.terms[:, None] * take(flat, self.position), pair, len(columns.column)
        )
        return columns.gram(images.swapaxes(0, 1), weights)

    def scaled(self, rows: Array, columns: Array) -> SparseVectorRows:
        d = take(columns[0], self.entries.piece)
        return SparseVectorRows(self.entries, self.terms * d * d * take(rows, self.row))

    def column_peaks(self) -> Array:
        return self.peaks(self.entries.piece, self.entries.pieces)[None]
