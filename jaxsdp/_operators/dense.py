"""Constraint rows stored in full."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense, lanes, lapack
from jaxsdp._linalg.blocks import largest
from jaxsdp._linalg.entrywise import sum_of_products
from jaxsdp._linalg.indexing import take
from jaxsdp._linalg.parts import Clique, Part, weighted_gram
from jaxsdp._operators.base import MatrixRows, Rows
from jaxsdp._runtime.loops import accumulate
from jaxsdp._runtime.target import without_libraries

_UNROLLED_ENTRIES = 160


class DenseRows(Rows):
    """What dense rows share on any cone. `values` is shaped (m, ..., pieces, lanes)."""

    def __init__(self, values: Array) -> None:
        self.values, self.m, self.size = values, len(values), math.prod(values.shape[1:-1])
        self.shared = values.shape[-1] == 1
        self.flat = values.reshape(self.m, self.size, values.shape[-1])
        # Other arrangements are made here, outside the iteration; unused ones cost nothing.
        self.by_lane = lapack.batch_first(self.flat)

    def _unrolled(self, lane_count: int) -> bool:
        return without_libraries() or (
            self.size <= _UNROLLED_ENTRIES and lane_count >= dense.MIN_LANES
        )

    def apply(self, X: Array) -> Array:
        flat = X.reshape(self.size, -1)
        if self.shared and not without_libraries():
            return self.flat[..., 0] @ flat
        if self._unrolled(X.shape[-1]):
            return lanes.matvec(self.flat, flat)
        return jnp.einsum("lia,la->li", self.by_lane, flat.T).T

    def adjoint(self, y: Array) -> Array:
        if self.shared and not without_libraries():
            rows = self.flat[..., 0]
            flat = y[:, 0] @ rows if y.shape[-1] == 1 else rows.T @ y
        elif self._unrolled(y.shape[-1]):
            flat = dense.matvec(self.flat, y, transposed=True)
        else:
            flat = jnp.einsum("li,lia->la", y.T, self.by_lane).T
        return flat.reshape(*self.values.shape[1:-1], y.shape[-1])

    def entrywise(self, f: Callable[[Array], Array]) -> DenseRows:
        return type(self)(f(self.values))

    def row_peaks(self) -> Array:
        return jnp.abs(self.flat).max(1)

    def row_squares(self) -> Array:
        return (self.flat * self.flat).sum(1)

    def gram(self, weights: Array, alone: bool = True) -> list[Part]:
        weights = jnp.broadcast_to(weights, (*self.values.shape[1:-1], weights.shape[-1]))
        return [Clique(np.arange(self.m), weighted_gram(self.flat, weights.reshape(self.size, -1)))]


class DenseMatrixRows(DenseRows, MatrixRows):
    """`values` is shaped (m, order, order, blocks, lanes)."""

    def __init__(self, values: Array) -> None:
        super().__init__(values)
        _, self.order, _, self.blocks, _ = values.shape
        self.by_column = jnp.moveaxis(values, 0, 1)
        self.by_block = lapack.batch_first(self.by_column, 3)

    def _in_lanes(self, P: Array) -> bool:
        return dense.in_lanes(self.order, P.shape[2:])

    def _row_products_in_lanes(self, P: Array, Q: Array, layout: tuple[int, ...]) -> Array:
        """P A_j Q, with its axes (row, j, column, block, lane) ordered as `layout`."""
        n, m = self.order, self.m
        A = self.by_column.reshape(n * m, n, *self.values.shape[3:])
        if self.shared and self.blocks == 1 and n > 1:
            right = A[..., 0, 0] @ Q.reshape(n, -1)
        else:
            right = lanes.product(A, Q)
        right = right.reshape(n, m, n, *Q.shape[2:])
        return lanes.product_with_each(P, right, layout)

    def _row_products_by_library(self, P: Array, Q: Array) -> Array:
        """P A_j Q, shaped (lanes, m, size)."""
        n, m, lane_count = self.order, self.m, P.shape[-1]
        P, Q = lapack.batch_first(P), lapack.batch_first(Q)
        A = self.by_block.reshape(self.blocks, -1, n, m * n)
        if self.shared:
            left = P.reshape(self.blocks, lane_count * n, n) @ A[:, 0]
        else:
            left = P @ A.reshape(-1, n, m * n)
        both = (left.reshape(-1, n * m, n) @ Q).reshape(self.blocks, lane_count, n, m, n)
        return both.transpose(1, 3, 2, 4, 0).reshape(lane_count, m, self.size)

    def _row_products(self, P: Array, Q: Array) -> Array:
        """P A_j Q, shaped (lanes, m, size), by whichever kernel suits the blocks."""
        if not self._in_lanes(P):
            return self._row_products_by_library(P, Q)
        return self._row_products_in_lanes(P, Q, (4, 1, 0, 2, 3)).reshape(-1, self.m, self.size)

    def _columns(self, P: Array, Q: Array) -> Array:
        """P A_j Q, shaped (size, m, lanes)."""
        return self._row_products_in_lanes(P, Q, (0, 2, 3, 1, 4)).reshape(self.size, self.m, -1)

    def schur(self, P: Array, Q: Array) -> Array:
        lane_count = P.shape[-1]
        if without_libraries():
            # Row by row and in this order, the products reuse what is in the first-level cache.
            return lax.map(lambda A: self.apply(dense.product(dense.product(Q, A), P)), self.values)
        if self._in_lanes(P) and self.shared and lane_count >= dense.MIN_LANES:
            columns = self._columns(P, Q).reshape(self.size, -1)
            return (self.flat[..., 0] @ columns).reshape(self.m, self.m, lane_count)
        if self._in_lanes(P) and self._unrolled(lane_count):
            return lanes.product(self.flat, self._columns(P, Q))
        F = self._row_products(P, Q)
        if self.shared:
            M = (F.reshape(-1, self.size) @ self.flat[..., 0].T).reshape(-1, self.m, self.m)
        else:
            M = jnp.einsum("lja,lia->lji", F, self.by_lane)
        return jnp.moveaxis(M, 0, -1)

    def framed_schur(self, R: Array, E: Array) -> Array:
        weights = jnp.sqrt(E).reshape(self.size, 1, -1)
        if without_libraries():
            a, b = np.triu_indices(self.order)

            def rotated(A: Array) -> Array:
                factors = R, dense.product(A, R)
                return accumulate(lambda p, q: take(p, a, 1) * take(q, b, 1), factors)[0]

            return lanes.triangle_gram(lax.map(rotated, self.values).transpose(2, 0, 1, 3), E)
        if self._in_lanes(R) and self._unrolled(R.shape[-1]):
            F = sum_of_products([(self._columns(R.swapaxes(0, 1), R), weights)])
            return lanes.product(F.swapaxes(0, 1), F)
        F = self._row_products(R.swapaxes(0, 1), R) * weights.T
        return jnp.moveaxis(jnp.einsum("lia,lja->lij", F, F), 0, -1)

    def scaled(self, rows: Array, columns: Array) -> DenseMatrixRows:
        factors = columns[:, None] * columns
        return DenseMatrixRows(self.values * factors * rows[:, None, None, None])

    def column_peaks(self) -> Array:
        shape = self.values.shape
        return largest(self.values.reshape(*shape[:2], math.prod(shape[2:]))).reshape(shape[2:])
