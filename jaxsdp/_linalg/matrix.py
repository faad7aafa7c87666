"""A rectangular matrix in each lane, dense or with a pattern that is known when it is traced."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg import dense
from jaxsdp._linalg.indexing import constant, sum_into, take


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    """`values` has one lane if the batch shares it. Entries of a pattern may repeat, and add up."""

    shape: tuple[int, int]
    values: Array  # (rows, columns, lanes), or (entries, lanes)
    pattern: tuple[np.ndarray, np.ndarray] | None = None

    def times(self, v: Array, transposed: bool = False) -> Array:
        if self.pattern is None:
            return dense.matvec(self.values, v, transposed)
        terms = self.values * take(v, self.pattern[not transposed])
        return sum_into(terms, self.pattern[transposed], self.shape[transposed])

    def entrywise(self, f: Callable[[Array], Array]) -> Matrix:
        return dataclasses.replace(self, values=f(self.values))

    def scaled(self, rows: Array | None, columns: Array | None) -> Matrix:
        values = self.values
        for axis, d in enumerate((rows, columns)):
            if d is not None and self.pattern is None:
                values = values * jnp.expand_dims(d, 1 - axis)
            elif d is not None and self.pattern is not None:
                values = values * take(d, self.pattern[axis])
        return dataclasses.replace(self, values=values)

    def peaks(self, axis: int) -> Array:
        """The largest magnitude in each row for the axis 0, and in each column for 1."""
        if self.pattern is None:
            return jnp.abs(self.values).max(1 - axis, initial=0)
        owner, count = constant(self.pattern[axis]), self.shape[axis]
        return jnp.maximum(jax.ops.segment_max(jnp.abs(self.values), owner, count), 0)

    def row_squares(self) -> Array:
        if self.pattern is None:
            return (self.values**2).sum(1)
        return sum_into(self.values**2, self.pattern[0], self.shape[0])

    def entries(self) -> tuple[np.ndarray, np.ndarray, Array]:
        if self.pattern is not None:
            return *self.pattern, self.values
        row, column = np.indices(self.shape).reshape(2, -1)
        return row, column, self.values.reshape(len(row), self.values.shape[-1])

    def diagonal(self) -> Array:
        row, column, values = self.entries()
        on = np.flatnonzero(row == column)
        return sum_into(take(values, on), row[on], self.shape[0])

    def plus(self, rows: np.ndarray, added: Array) -> Matrix:
        """With added[j] in row rows[j] of each column j, where the pattern has that entry once."""
        row, column, values = self.entries()
        values = values + jnp.where(constant(row == rows[column])[:, None], take(added, column), 0)
        shape = self.values.shape[:-1]
        return dataclasses.replace(self, values=values.reshape(*shape, values.shape[-1]))

    def densified(self) -> Matrix:
        if self.pattern is None:
            return self
        (m, k), (row, column) = self.shape, self.pattern
        flat = sum_into(self.values, row * k + column, m * k)
        return Matrix(self.shape, flat.reshape(m, k, self.values.shape[-1]))

    def symmetric(self) -> Matrix:
        if self.pattern is None:
            return Matrix(self.shape, (self.values + self.values.swapaxes(0, 1)) / 2)
        (row, column), k = self.pattern, self.shape[0]
        keys, place = np.unique(np.append(row * k + column, column * k + row), return_inverse=True)
        halves = sum_into(jnp.concatenate([self.values / 2] * 2), place, len(keys))
        return Matrix(self.shape, halves, (keys // k, keys % k))
