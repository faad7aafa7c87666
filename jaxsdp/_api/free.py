"""Build the free variables of a problem from the entries of its matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._api.sparse import Sparse, from_dense
from jaxsdp._model.structure import Frozen


class Entries(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    values: Any

    @classmethod
    def of(cls, x: Any) -> Entries:
        if not isinstance(x, Sparse):
            x = from_dense(x, x != 0 if isinstance(x, np.ndarray) else None)
        return cls(*x.entries())

    def sparse(self, *shape: int) -> Sparse:
        return Sparse(self.values, Frozen(self.row, self.column), shape, False)


class Ties(NamedTuple):
    """The last free variables stand for `roots` times the multipliers of `rows`."""

    rows: np.ndarray
    roots: Any


def _joined(*arrays: Any) -> Any:
    return (jnp if any(isinstance(x, jax.Array) for x in arrays) else np).concatenate(arrays)


def with_dual_quadratic(c: Any, B: Entries, P: Entries, m: int) -> tuple[Any, Ties]:
    """`free=(c, B)`, extended so that the dual objective loses y'P y / 2.

    Each y_i that P touches gets one more free variable w_i. With D near the root of P's
    diagonal, their columns are P inv(D) and their own term is inv(D) P inv(D), so that w = D y.
    """
    xp, k = jnp if isinstance(P.values, jax.Array) else np, len(c)
    touched = np.union1d(P.row, P.column)
    keys, place = np.unique(
        np.append(P.row * m + P.column, P.column * m + P.row), return_inverse=True
    )
    halves = xp.concatenate([P.values / 2] * 2)
    row, column = np.divmod(keys, m)
    i, j = np.searchsorted(touched, row), np.searchsorted(touched, column)

    def sums(values: Any, index: np.ndarray, size: int) -> Any:
        if xp is np:
            return np.bincount(index, values, size)
        return jax.ops.segment_sum(values, index.astype(np.int32), size)

    values, on = sums(halves, place, len(keys)), np.flatnonzero(i == j).astype(np.int32)
    diagonal = sums(values[on], i[on], len(touched))
    # Powers of two round nothing. Any constants would do, so no derivative goes through them.
    diagonal = diagonal if xp is np else jax.lax.stop_gradient(diagonal)
    root = xp.ldexp(xp.ones_like(diagonal), xp.frexp(xp.maximum(diagonal, 0))[1] // 2)
    columns = values / root[j.astype(np.int32)]
    B = Entries(np.append(B.row, row), np.append(B.column, k + j), _joined(B.values, columns))
    own, size = Entries(k + i, k + j, columns / root[i.astype(np.int32)]), k + len(touched)
    free = _joined(c, np.zeros(len(touched), c.dtype)), B.sparse(m, size), own.sparse(size, size)
    return free, Ties(touched, root)
