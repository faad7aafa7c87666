"""Find the equations that a factor R can keep exactly.

A weighted trace keeps some rows of R on an ellipsoid, and a fixed diagonal entry is one such trace.
A diagonal block that is a multiple of the identity keeps its rows orthogonal too. The gradients of
all these equations are orthogonal to each other, so a projection needs no linear solve.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._problem.sparse import Frozen

_LARGEST_FRAME = 8


def _disjoint(row: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The rows that are the shortest, and then the first, on each of their indices."""
    order = np.lexsort((row, np.bincount(row)[row]))
    indices, first = np.unique(index[order], return_index=True)
    owner = row[order][first][np.searchsorted(indices, index)]
    return np.setdiff1d(row, row[owner != row])


def _frames(row: Any, i: Any, j: Any, lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """Among rows X[i, j] = 0, those that fill a small block whose diagonal `lengths` are alike."""
    from scipy.sparse.csgraph import connected_components

    n, is_alike = len(lengths), (lengths[i] == lengths[j]) & (lengths[i] > 0)
    first = np.flatnonzero(is_alike)[np.unique((i * n + j)[is_alike], return_index=True)[1]]
    row, i, j = row[first], i[first], j[first]
    label = connected_components(scipy.sparse.coo_array((i < j, (i, j)), (n, n)), False)[1]
    sizes = np.bincount(label)
    is_full = 2 * np.bincount(label[i], minlength=len(sizes)) == sizes * (sizes - 1)
    is_frame = is_full & (sizes <= _LARGEST_FRAME)
    return row[is_frame[label[i]]], int(sizes[is_frame].max(initial=1))


def kept_rows(pattern: Frozen, values: Any, b: Any, is_eligible: Any) -> tuple[np.ndarray, int]:
    """And the order of the largest identity. `values` and `b` are None if they are traced."""
    (row, i, j), m = pattern.arrays, len(is_eligible)
    own = np.flatnonzero(row < m)
    row, i, j = row[own], np.minimum(i, j)[own], np.maximum(i, j)[own]

    def rows_with(entries: np.ndarray) -> np.ndarray:
        return np.bincount(row[entries], minlength=m) > 0

    one = np.zeros((2, m), int)
    one[:, row] = i, j
    is_single = is_eligible & ~rows_with((i != one[0, row]) | (j != one[1, row]))
    is_trace = is_eligible & ~rows_with(i != j)
    if values is None:
        is_trace &= is_single
    else:
        values = values[own]
        signs = np.sign(np.bincount(row, values, m) if b is None else b)
        is_trace &= ~rows_with(values * signs[row] <= 0)
    traces = _disjoint(row[is_trace[row]], i[is_trace[row]])
    if values is None or b is None or not len(traces):
        return traces, 1
    sums, lengths = np.bincount(row, values, m), np.zeros(j.max() + 1)
    fixed = traces[is_single[traces]]
    lengths[one[0, fixed]] = b[fixed] / sums[fixed]
    zeros = np.flatnonzero(is_single & (one[0] != one[1]) & (b == 0) & (sums != 0))
    i, j = one[:, zeros]
    frames, order = _frames(zeros, i, j, lengths) if len(zeros) else (zeros, 1)
    return np.union1d(traces, frames), order
