"""Sort the sparse rows of one block into classes by the cost of a product with them.

A row is a short sum of outer products: one for each index that it touches, or two for each index
in a cover, a set that meets all its entries. The rows of a Lyapunov inequality have small covers.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxsdp._linalg.indexing import padded_table
from jaxsdp._operators.sparse import Entries

FEW_TERMS = 8
_TERM_LIMITS = (2, FEW_TERMS, 32, 128)
_COVERED = 2  # the rank of the class with covers, among those of the limits
_NEARLY_ALL = 0.9


@dataclasses.dataclass(frozen=True, eq=False)
class RowClass:
    """Each row has a small matrix: on its `indices`, or with a line for each of a cover's."""

    rows: np.ndarray
    entries: np.ndarray  # (rows, width): each row's entries, then -1
    indices: np.ndarray  # (rows, count)
    local: np.ndarray  # (rows, width): where each entry sits in the small matrix
    covered: bool
    positions: int  # how many of the plan's positions this class and the lighter ones use

    @property
    def terms(self) -> int:
        return self.indices.shape[1] * (1 + self.covered)


@dataclasses.dataclass(frozen=True, eq=False)
class RowClasses:
    classes: list[RowClass]
    i: np.ndarray  # the distinct positions, those of lighter classes first
    j: np.ndarray
    position: np.ndarray  # of each entry


def _covers(e: Entries, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Greedily, for the wanted rows: a short cover, and each entry's place in it or -1."""
    cover = np.zeros((e.m, FEW_TERMS // 2), int)
    slot = np.full(len(e.row), -1)
    for k in range(cover.shape[1]):
        left = wanted[e.row] & (slot < 0)
        ends = [
            (e.row * e.order + x)[mask] for x, mask in ((e.i, left), (e.j, left & (e.i != e.j)))
        ]
        keys, degree = np.unique(np.concatenate(ends), return_counts=True)
        row, index = np.divmod(keys[np.argsort(-degree, kind="stable")], e.order)
        rows, first = np.unique(row, return_index=True)
        cover[rows, k] = index[first]
        slot[left & ((e.i == cover[e.row, k]) | (e.j == cover[e.row, k]))] = k
    return cover, slot


@functools.lru_cache(maxsize=64)
def plan(e: Entries) -> RowClasses:
    n = e.order
    touched = np.unique(np.concatenate([e.row * n + e.i, e.row * n + e.j]))
    sizes = np.bincount(touched // n, minlength=e.m)
    first = np.cumsum(sizes) - sizes
    local_i, local_j = (np.searchsorted(touched, e.row * n + x) - first[e.row] for x in (e.i, e.j))
    cover, slot = _covers(e, sizes > FEW_TERMS)
    rank = np.searchsorted(_TERM_LIMITS, sizes)
    rank = np.where(np.bincount(e.row, slot < 0, e.m) > 0, rank + (rank >= _COVERED), _COVERED)

    by_rank = np.argsort(rank[e.row], kind="stable")
    spots, seen_at, spot = np.unique(
        (e.i * n + e.j)[by_rank], return_index=True, return_inverse=True
    )
    arrival = np.argsort(seen_at)
    position = np.empty(len(e.row), int)
    position[by_rank] = np.argsort(arrival)[spot]

    classes, used = [], 0
    for level in np.unique(rank[e.row]):
        members = np.flatnonzero(rank[e.row] == level)
        rows = np.unique(e.row[members])
        # With blanks for the other rows, this class's part is the whole Schur matrix.
        rows = np.arange(e.m) if len(rows) > _NEARLY_ALL * e.m else rows
        table = padded_table(np.searchsorted(rows, e.row[members]), len(rows))
        table = np.where(table >= 0, members[table], -1)
        if level == _COVERED:
            indices = cover[rows, : slot[members].max() + 1]
            local = slot * n + e.i + e.j - cover[e.row, slot]
        else:
            span = sizes[e.row[members]].max()
            at = first[rows, None] + np.minimum(np.arange(span), sizes[rows, None] - 1)
            indices, local = touched[at] % n, local_i * span + local_j
        used = max(used, position[members].max() + 1)
        local = np.where(table >= 0, local[table], 0)
        classes.append(RowClass(rows, table, indices, local, bool(level == _COVERED), int(used)))
    return RowClasses(classes, spots[arrival] // n, spots[arrival] % n, position)
