"""Constraint rows on vectors, which is every cone but the semidefinite one."""

from __future__ import annotations

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg import dense
from jaxsdp._linalg.blocks import largest
from jaxsdp._linalg.indexing import sum_into, take
from jaxsdp._linalg.parts import Clique, Columns, Gram, Part, weighted_gram
from jaxsdp._operators.base import VectorRows
from jaxsdp._operators.dense import DenseRows
from jaxsdp._operators.sparse import SparseRows

_SPARSE_COST = 6


class DenseVectorRows(DenseRows, VectorRows):
    """`values` is shaped (m, dimension, pieces, lanes)."""

    def outer(self, vectors: Array, weights: Array, signs: tuple[int, ...]) -> list[Part]:
        images, lane_count = dense.product(self.values, vectors.swapaxes(0, 1)), weights.shape[-1]
        M = weighted_gram(images.reshape(self.m, -1, lane_count), weights.reshape(-1, lane_count))
        return [Clique(np.arange(self.m), M)]

    def scaled(self, rows: Array, columns: Array) -> DenseVectorRows:
        return DenseVectorRows(self.values * (columns * columns) * rows[:, None, None])

    def column_peaks(self) -> Array:
        shape = self.values.shape
        return largest(self.values.reshape(*shape[:2], -1)).reshape(1, *shape[2:])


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
    def by_position(self) -> Columns:
        return Columns(self.row, self.position)

    @functools.cached_property
    def by_piece(self) -> tuple[Columns, np.ndarray]:
        """With one column for each piece; and the entry of that to which each entry adds."""
        pairs, pair = np.unique(self.piece * self.m + self.row, return_inverse=True)
        return Columns(pairs % self.m, pairs // self.m), pair

    @property
    def are_few(self) -> bool:
        """Whether plain loops over the entries would beat those over a dense array."""
        pairs = (self.by_piece[0].counts ** 2).sum()
        return bool(_SPARSE_COST * pairs < self.m**2 * self.pieces)

    def densified(self, values: Array) -> Array:
        size = self.dimension * self.pieces
        flat = sum_into(values, self.row * size + self.position, self.m * size)
        return flat.reshape(self.m, self.dimension, self.pieces, -1)


class SparseVectorRows(SparseRows, VectorRows):
    def __init__(self, entries: VectorEntries, values: Array) -> None:
        e = self.entries = entries
        super().__init__(e.m, (e.dimension, e.pieces), e.row, e.position, values)

    def gram(self, weights: Array, alone: bool = True) -> list[Part]:
        weights = jnp.broadcast_to(weights, (*self.shape, weights.shape[-1]))
        flat = weights.reshape(1, -1, weights.shape[-1])
        return [Gram(self.entries.by_position, self.terms[None], flat, (1,) * alone)]

    def outer(self, vectors: Array, weights: Array, signs: tuple[int, ...]) -> list[Part]:
        columns, pair = self.entries.by_piece
        flat = vectors.reshape(len(vectors), -1, vectors.shape[-1]).swapaxes(0, 1)
        images = sum_into(
            self.terms[:, None] * take(flat, self.position), pair, len(columns.column)
        )
        return [Gram(columns, images.swapaxes(0, 1), weights, signs)]

    def scaled(self, rows: Array, columns: Array) -> SparseVectorRows:
        d = take(columns[0], self.entries.piece)
        return SparseVectorRows(self.entries, self.terms * d * d * take(rows, self.row))

    def column_peaks(self) -> Array:
        return self.peaks(self.entries.piece, self.entries.pieces)[None]
