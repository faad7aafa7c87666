"""One large block with a few dense constraints among sparse ones.

Such rows mostly have rank one, like the sum of all entries, and then cost no matrix product.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense, lanes
from jaxsdp._linalg.indexing import take, with_part
from jaxsdp._operators.large import LargeRows
from jaxsdp._operators.sparse import Entries, SparseMatrixRows
from jaxsdp._runtime.loops import add_up

_MOST_ROWS = 3  # each has its own copy of the code
_LEAST_ORDER = 64


def dense_rows(e: Entries) -> np.ndarray:
    counts = np.bincount(e.row, minlength=e.m)
    rows = np.flatnonzero(8 * counts >= e.order**2)
    few = len(rows) <= min(_MOST_ROWS, int(np.count_nonzero(counts)) - 1)
    return rows if few and e.order >= _LEAST_ORDER else rows[:0]


@functools.lru_cache(maxsize=64)
def _split(e: Entries) -> list[tuple[Entries, np.ndarray]]:
    """The sparse rows together, then each dense one, with their places among the entries."""
    rows = dense_rows(e)
    chosen = map(np.flatnonzero, [~np.isin(e.row, rows), *(e.row == k for k in rows)])
    return [(Entries(e.m, e.order, 1, e.row[k], e.block[k], e.i[k], e.j[k]), k) for k in chosen]


class _DenseRow:
    def __init__(self, entries: Entries, values: Array) -> None:
        self.index = int(entries.row[0])
        self.matrix = D = entries.densified(values, 0 * entries.row, 1)[0]
        # If the rank is one, D = v v' / pivot for the line v of its largest diagonal entry.
        diagonal = lanes.diagonal(D)
        at = jnp.abs(diagonal).argmax(0)[None]
        pivot = jnp.take_along_axis(diagonal, at, 0)[0]
        self.vector = jnp.take_along_axis(D, at[None], 0)[0]
        self.weight = 1 / jnp.where(pivot == 0, 1, pivot)
        left = jnp.abs(D - self.vector[:, None] * self.vector * self.weight)
        self.has_rank_one = (left <= 16 * jnp.finfo(D.dtype).eps * jnp.abs(D)).all()

    def image(self, P: Array) -> Array:
        """P'v."""
        vector = jnp.broadcast_to(self.vector, P.shape[1:])
        return dense.matvec(P, vector, transposed=True)

    def times(self, Z: Array) -> Array:
        return lax.cond(
            self.has_rank_one,
            lambda: self.vector[:, None] * (self.image(Z) * self.weight),
            lambda: dense.product(self.matrix, Z),
        )

    def sandwich(self, P: Array, Q: Array) -> Array:
        return lax.cond(
            self.has_rank_one,
            lambda: self.image(P)[:, None] * (self.image(Q) * self.weight),
            lambda: dense.product(P, dense.product(self.matrix, Q)),
        )


class BorderedRows(SparseMatrixRows):
    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        light, *heavy = [(part, take(values, chosen)) for part, chosen in _split(entries)]
        self.sparse, self.dense = LargeRows(*light), [_DenseRow(*row) for row in heavy]

    def apply(self, X: Array) -> Array:
        result = self.sparse.apply(X)
        for row in self.dense:
            result = result.at[row.index].set(dense.inner(row.matrix, X))
        return result

    def adjoint(self, y: Array) -> Array:
        return self.sparse.adjoint(y) + add_up(y[r.index] * r.matrix for r in self.dense)

    def entrywise(self, f: Callable[[Array], Array]) -> BorderedRows:
        return BorderedRows(self.entries, f(self.values))

    def adjoint_times(self, y: Array, Z: Array) -> Array:
        terms = (row.times(Z) * y[row.index] for row in self.dense)
        return self.sparse.adjoint_times(y, Z) + add_up(terms)

    def sandwich(self, P: Array, y: Array, Q: Array) -> Array:
        terms = (row.sandwich(P, Q) * y[row.index] for row in self.dense)
        return self.sparse.sandwich(P, y, Q) + add_up(terms)

    def schur(self, P: Array, Q: Array) -> Array:
        M, every = self.sparse.schur(P, Q), np.arange(self.entries.m)
        for row in self.dense:
            line, own = self.apply(row.sandwich(P, Q)), np.array([row.index])
            M = with_part(with_part(M, own, every, line[None]), every, own, line[:, None])
        return M
