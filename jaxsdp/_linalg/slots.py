"""Sparse matrices whose rows are cut into pieces of one length, so that a product is one loop.

XLA fuses a sum of a few gathers, which is then several times faster than a scatter or than JAX's
own sparse product. A second such matrix, of ones, adds up the pieces of each row.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._runtime.spread import by_rows, whole
from jaxsdp._runtime.target import on_cpu, unfused

_WIDEST = 16
_PIECE_COST = 4  # in slots, to store a piece's sum and to read it again
_WRITTEN_OUT = 64


def taken(U: Array, index: Any) -> Array:
    """None stands for all rows in their order."""
    return by_rows(U if index is None else whole(U).at[index].get(mode="promise_in_bounds"))


def _stored(x: Array) -> Array:
    """Before a gather, which would otherwise compute each number anew, and out of their order."""
    return unfused(lambda: x)


def index_table(index: np.ndarray, count: int) -> np.ndarray | None:
    """For `taken`, from an array of `count` rows."""
    return None if np.array_equal(index.ravel(), np.arange(count)) else index.astype(np.int32)


def row_sums(P: Array) -> Array:
    """Written out, the sum fuses with the gathers that P is made from."""
    if not on_cpu() or P.shape[1] > _WRITTEN_OUT:
        return P.sum(1)
    return functools.reduce(operator.add, (P[:, k] for k in range(P.shape[1])))


def _pieces(counts: np.ndarray, width: int) -> np.ndarray:
    return np.maximum(-(-counts // width), 1)


def _width(counts: np.ndarray) -> int:
    sizes, rows = np.unique(counts, return_counts=True)

    def cost(width: int) -> int:
        pieces = _pieces(sizes, width)
        sums = len(counts) * min(pieces[-1], _WIDEST) + _PIECE_COST * pieces @ rows
        return int(width * pieces @ rows + sums * (pieces[-1] > 1))

    return min(range(1 + (sizes[-1] > 1), _WIDEST + 1), key=cost)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slots:
    columns: Any  # (pieces, width), or None for a diagonal matrix
    values: Any  # (pieces, width)
    sums: Slots | None

    @classmethod
    def planned(cls, row: Any, column: Any, source: Any, shape: tuple[int, int]) -> Slots:
        """Its values say which number goes into each slot: its `source`, or -1 for none."""
        counts, order = np.bincount(row, minlength=shape[0]), np.argsort(row, kind="stable")
        width = _width(counts)
        pieces = _pieces(counts, width)
        total, gaps = int(pieces.sum()), width * pieces - counts
        place = np.arange(len(row)) + (np.cumsum(gaps) - gaps)[row[order]]
        columns, sources = np.zeros(total * width, np.int32), np.full(total * width, -1, np.int32)
        columns[place], sources[place] = column[order], source[order]
        sums, piece = None, np.arange(total)
        if total > shape[0]:
            owner = np.repeat(np.arange(shape[0]), pieces)
            sums = cls.planned(owner, piece, 0 * piece, (shape[0], total))
        table: Any = columns.reshape(total, width)
        table = index_table(table, shape[1]) if width == 1 else table
        return cls(table, sources.reshape(total, width), sums)

    def filled(self, numbers: Array) -> Slots:
        """A planned matrix, with those numbers."""
        values = jnp.where(self.values < 0, 0, taken(_stored(numbers), jnp.maximum(self.values, 0)))
        return Slots(
            self.columns, values, self.sums and self.sums.filled(jnp.ones_like(numbers[:1]))
        )

    def __abs__(self) -> Slots:
        return dataclasses.replace(self, values=jnp.abs(self.values))

    def squared(self) -> Slots:
        return dataclasses.replace(self, values=self.values**2)

    def _by_pieces(self, U: Array) -> Array:
        def term(k: int) -> Array:
            values = self.values[:, k].reshape(-1, *[1] * (U.ndim - 1))
            return values * taken(U, None if self.columns is None else self.columns[:, k])

        return functools.reduce(operator.add, map(term, range(self.values.shape[1])))

    def __matmul__(self, U: Array) -> Array:
        U = _stored(U) if U.ndim == 1 and self.columns is not None else U
        if self.values.shape[1] == 1:
            return self._by_pieces(U)
        pieces = unfused(self._by_pieces, U)  # or XLA stores each gather, for several consumers
        return self.sums @ pieces if self.sums else pieces
