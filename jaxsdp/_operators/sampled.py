"""Rows that read a few entries of X = R R', with products that never form X."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg.slots import Slots, index_table, row_sums, taken


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampled:
    """Row k is the sum of a[k, p] X[i[p], j[p]], over pairs p with i <= j."""

    i: Any
    j: Any  # None if all pairs are on the diagonal
    a: Slots
    transposed: Slots
    pattern: Slots  # planned: the symmetric matrix with one number for each pair

    @classmethod
    def planned(cls, row: Any, i: Any, j: Any, shape: tuple[int, int]) -> Sampled:
        """For that many rows and indices. Its entries must differ from each other."""
        (m, n), entry = shape, np.arange(len(row))
        pairs, pair = np.unique(i * n + j, return_inverse=True)
        (i, j), p = np.divmod(pairs, n), np.arange(len(pairs))
        off = i != j
        return cls(
            index_table(i, n),
            j.astype(np.int32) if off.any() else None,
            Slots.planned(row, pair, entry, (m, len(p))),
            Slots.planned(pair, row, entry, (len(p), m)),
            Slots.planned(np.r_[i, j[off]], np.r_[j, i[off]], np.r_[p, p[off]], (n, n)),
        )

    def filled(self, values: Array, shares: Array) -> Sampled:
        """A pair off the diagonal has half its value on each side, which `shares` says."""
        a, transposed = self.a.filled(values), self.transposed.filled(values * shares)
        return dataclasses.replace(self, a=a, transposed=transposed)

    def read(self, U: Array, V: Array) -> Array:
        """The rows, of the symmetric part of U V'."""
        products = taken(U, self.i) * taken(V, self.i if self.j is None else self.j)
        if self.j is not None and U is not V:
            products = (products + taken(V, self.i) * taken(U, self.j)) / 2
        return self.a @ row_sums(products)

    def combined(self, y: Array) -> Slots:
        return self.pattern.filled(self.transposed @ y)

    def reach(self, diagonal: Array) -> Array:
        """|A_k R|^2 for each row k, if R R' is that diagonal matrix."""
        own = taken(diagonal, self.i)
        if self.j is not None:
            i = jnp.arange(len(self.j)) if self.i is None else self.i
            own = jnp.where(i == self.j, own, (own + taken(diagonal, self.j)) / 4)
        return self.a.squared() @ own

    def stiffness(self, weights: Array, diagonal: Array) -> Array:
        """Likewise, for each index, the sum of its row's part of |A_k R|^2 with those weights."""
        return self.pattern.filled(self.transposed.squared() @ weights) @ diagonal
