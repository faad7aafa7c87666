"""A block that meets only some of the rows, with a kernel that knows no others."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxsdp._linalg.factor import Factor
from jaxsdp._linalg.indexing import sum_into, take
from jaxsdp._linalg.parts import Clique, Part, summed
from jaxsdp._operators.base import MatrixRows


class RestrictedRows(MatrixRows):
    def __init__(self, inner: MatrixRows, rows: np.ndarray, m: int) -> None:
        self.inner, self.rows, self.m, self.has_cheap_products = (
            inner,
            rows,
            m,
            inner.has_cheap_products,
        )

    def _all(self, own: Array) -> Array:
        return sum_into(own, self.rows, self.m)

    def _around(self, inner: object) -> RestrictedRows:
        assert isinstance(inner, MatrixRows)
        return RestrictedRows(inner, self.rows, self.m)

    def apply(self, X: Array) -> Array:
        return self._all(self.inner.apply(X))

    def apply_factor(self, X: Factor) -> Array:
        return self._all(self.inner.apply_factor(X))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(take(y, self.rows))

    def adjoint_times(self, y: Array, Z: Array) -> Array:
        return self.inner.adjoint_times(take(y, self.rows), Z)

    def sandwich(self, P: Array, y: Array, Q: Array) -> Array:
        return self.inner.sandwich(P, take(y, self.rows), Q)

    def apply_product(self, P: Array, Z: Array) -> Array:
        return self._all(self.inner.apply_product(P, Z))

    def schur(self, P: Array, Q: Array) -> list[Part]:
        return [Clique(self.rows, self.inner.schur(P, Q))]

    def framed_schur(self, R: Array, E: Array) -> list[Part]:
        return [Clique(self.rows, self.inner.framed_schur(R, E))]

    def gram(self, weights: Array, alone: bool = True) -> list[Part]:
        like = weights.reshape(-1, weights.shape[-1])[0]
        return [Clique(self.rows, summed(self.inner.gram(weights), len(self.rows), like))]

    def scaled(self, rows: Array, columns: Array) -> RestrictedRows:
        return self._around(self.inner.scaled(take(rows, self.rows), columns))

    def entrywise(self, f: Callable[[Array], Array]) -> RestrictedRows:
        return self._around(self.inner.entrywise(f))

    def row_peaks(self) -> Array:
        return self._all(self.inner.row_peaks())

    def column_peaks(self) -> Array:
        return self.inner.column_peaks()

    def row_squares(self) -> Array:
        return self._all(self.inner.row_squares())
