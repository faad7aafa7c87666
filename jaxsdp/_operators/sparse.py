"""Constraint rows stored as their entries: for matrices, those of the upper triangle."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg.factor import Factor
from jaxsdp._linalg.indexing import constant, sum_into, take
from jaxsdp._linalg.parts import Columns, Gram, Part
from jaxsdp._operators.base import MatrixRows, Rows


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

    @functools.cached_property
    def by_position(self) -> tuple[Columns, np.ndarray]:
        """With one column for each position in use, and those positions."""
        positions, column = np.unique(self.position[: len(self.row)], return_inverse=True)
        return Columns(self.row, column), positions

    def densified(self, values: Array, row: np.ndarray, m: int) -> Array:
        """The (m, order, order, blocks, lanes) array with entry e in the matrix `row[e]`."""
        stored, size = self.mirrored[0], self.order**2 * self.blocks
        flat = sum_into(take(values, stored), row[stored] * size + self.position, m * size)
        return flat.reshape(m, self.order, self.order, self.blocks, values.shape[-1])


class SparseRows(Rows):
    """What takes time in proportion to the entries, on any cone.

    Term t is terms[t], in the row `row[t]`, at `position[t]` of a flattened element of that shape.
    """

    def __init__(
        self, m: int, shape: tuple[int, ...], row: np.ndarray, position: np.ndarray, terms: Array
    ) -> None:
        self.m, self.shape, self.row, self.position, self.terms = m, shape, row, position, terms

    def summed(self, picked: Array) -> Array:
        """<A_i, X> from the entry of X at each term."""
        return sum_into(self.terms * picked, self.row, self.m)

    def spread(self, y: Array) -> Array:
        """The terms of A*(y)."""
        return self.terms * take(y, self.row)

    def apply(self, X: Array) -> Array:
        return self.summed(take(X.reshape(-1, X.shape[-1]), self.position))

    def adjoint(self, y: Array) -> Array:
        flat = sum_into(self.spread(y), self.position, math.prod(self.shape))
        return flat.reshape(*self.shape, -1)

    def entrywise(self, f: Callable[[Array], Array]) -> SparseRows:
        changed = copy.copy(self)
        changed.terms = f(self.terms)
        return changed

    def peaks(self, owner: np.ndarray, count: int) -> Array:
        return jnp.maximum(jax.ops.segment_max(jnp.abs(self.terms), constant(owner), count), 0)

    def row_peaks(self) -> Array:
        return self.peaks(self.row, self.m)

    def row_squares(self) -> Array:
        return sum_into(self.terms**2, self.row, self.m)


class SparseMatrixRows(SparseRows, MatrixRows):
    """`values` is shaped (entries, lanes). Its terms are those of both triangles."""

    def __init__(self, entries: Entries, values: Array) -> None:
        e, stored = entries, entries.mirrored[0]
        shape = e.order, e.order, e.blocks
        super().__init__(e.m, shape, e.row[stored], e.position, take(values, stored))
        self.entries, self.values = entries, values

    def apply_factor(self, X: Factor) -> Array:
        e, (stored, i, j) = self.entries, self.entries.mirrored
        R = X.R.swapaxes(1, 2).reshape(e.order * e.blocks, X.R.shape[1], -1)
        left, right = (take(R, index * e.blocks + e.block[stored]) for index in (i, j))
        return self.summed((left * right).sum(1))

    def scaled(self, rows: Array, columns: Array) -> SparseMatrixRows:
        e, d = self.entries, columns.reshape(-1, columns.shape[-1])
        factor = take(d, e.i * e.blocks + e.block) * take(d, e.j * e.blocks + e.block)
        return type(self)(e, self.values * factor * take(rows, e.row))

    def column_peaks(self) -> Array:
        count = math.prod(self.shape[1:])
        return self.peaks(self.position % count, count).reshape(*self.shape[1:], -1)

    def gram(self, weights: Array, alone: bool = True) -> list[Part]:
        e, (columns, positions), lanes = self.entries, self.entries.by_position, weights.shape[-1]
        weights = take(
            jnp.broadcast_to(weights, (*self.shape, lanes)).reshape(-1, lanes), positions
        )
        values = self.values * constant(np.where(e.i == e.j, 1, 2**0.5))[:, None]
        return [Gram(columns, values[None], weights[None], (1,))]
