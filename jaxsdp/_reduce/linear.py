"""Constant linear maps, which apply to NumPy arrays on the host and to JAX's in a program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._model.real_form import namespace

ROUNDING = 1e-12  # a sum this far below its terms has cancelled


def scattered(values: Any, index: np.ndarray, size: int) -> Any:
    """Zeros, with each value added at its index. Here NumPy arrays stay NumPy arrays."""
    if namespace(values) is np or not len(index):
        return np.bincount(index, values if len(index) else None, size).astype(
            values.dtype, copy=False
        )
    return jax.ops.segment_sum(values, index.astype(np.int32), size)


def times(values: Any, indices: Sequence[np.ndarray], size: int, x: Any) -> Any:
    """A sparse matrix with `size` rows times x."""
    rows, columns = indices
    read = x[columns.astype(np.int32)] if isinstance(x, Array) else x.take(columns)
    return scattered(values.astype(x.dtype, copy=False) * read, rows, size)


def joined(*arrays: Any) -> Any:
    return namespace(*arrays).concatenate(arrays)


class Linear(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    values: Any
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> Linear:
        matrix = scipy.sparse.coo_array(matrix, dtype=float, copy=True)  # SciPy sorts in place
        return cls(matrix.row, matrix.col, matrix.data, matrix.shape)

    @property
    def T(self) -> Linear:
        return Linear(self.column, self.row, self.values, self.shape[::-1])

    def __matmul__(self, x: Any) -> Any:
        return times(self.values, (self.row, self.column), self.shape[0], x)

    def __abs__(self) -> Linear:
        return self._replace(values=abs(self.values))

    def matrix(self) -> Any:
        return scipy.sparse.csr_array((self.values, (self.row, self.column)), self.shape)


def selection(index: np.ndarray, size: int) -> Any:
    """The SciPy matrix that reads those entries of a vector."""
    count = len(index)
    return scipy.sparse.csr_array((np.ones(count), index, np.arange(count + 1)), (count, size))


def product(P: Any, Q: Any) -> Any:
    """Of SciPy matrices, without the entries that are only the rounding of a cancellation."""
    found = scipy.sparse.csr_array(P @ Q)
    return found.multiply(abs(found) > ROUNDING * (abs(P) @ abs(Q))).tocsr()


def peaks(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The largest magnitude at each index."""
    found = np.zeros(size)
    np.maximum.at(found, index, np.abs(values))
    return found


def vanishes(sums: Any, terms: Any) -> Any:
    """Whether all the sums have cancelled. `terms` are the sums of their terms' magnitudes."""
    return (abs(sums) <= 100 * ROUNDING * terms).all()
