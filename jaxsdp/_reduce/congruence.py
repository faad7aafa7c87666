"""Smaller blocks that stand for the given ones: X = V U V', and nonnegative numbers that are zero.

V has the identity in the rows of the indices that remain. All matrices that shrink are treated as
one, block diagonal, so that a program does not grow with their number.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp._model.real_form import namespace
from jaxsdp._model.structure import Block
from jaxsdp._reduce.linear import Linear, joined, product, scattered
from jaxsdp._reduce.null_spaces import NullSpace
from jaxsdp._reduce.program import Program, matrix_block

_JOINED_ORDER = 400  # beyond which the joined matrix must not be twice the largest


class Congruence(NamedTuple):
    kept: np.ndarray  # the given coordinate of each new one
    outer: np.ndarray  # the coordinates of the joined matrix, and `size` between its blocks
    inner: np.ndarray  # likewise, for the smaller one
    V: Any
    size: int

    def taken(self, flat: Any) -> Any:
        """The principal submatrices."""
        return flat[self.kept]

    def padded(self, flat: Any) -> Any:
        return scattered(flat, self.kept, self.size)

    def restricted(self, flat: Any) -> Any:
        """V'M V."""
        return replaced(
            self.taken(flat), self.inner, self.V.T @ gathered(flat, self.outer) @ self.V
        )

    def lifted(self, flat: Any) -> Any:
        """V M V'."""
        whole = self.V @ gathered(flat, self.inner) @ self.V.T
        return replaced(self.padded(flat), self.outer, (whole + whole.T) / 2)

    def restricted_rows(self, A: Any) -> Any:
        """`restricted` for each row of a SciPy matrix."""
        n, V, new = len(self.V), scipy.sparse.csr_array(self.V), np.full(self.size + 1, -1)
        place = new.copy()
        new[self.kept], place[self.outer.ravel()] = np.arange(len(self.kept)), np.arange(n * n)
        row, column, values, (m, _) = Linear.of(A)
        inside, stays = place[column] >= 0, (place[column] < 0) & (new[column] >= 0)
        k, (i, j), v = row[inside].astype(int), np.divmod(place[column[inside]], n), values[inside]
        for _ in range(2 * bool(len(v))):  # from the right, and again after a transpose
            lines, line = np.unique(k * n + i, return_inverse=True)
            line, i, v, _ = Linear.of(product(Linear(line, j, v, (len(lines), n)).matrix(), V))
            k, j = np.divmod(lines[line], n)
        where = joined(row[stays], k), joined(new[column[stays]], self.inner[i, j])
        return Linear(*where, joined(values[stays], v), (m, len(self.kept))).matrix()


def gathered(flat: Any, places: np.ndarray) -> Any:
    M = joined(flat, np.zeros(1))[places]
    return (M + M.T) / 2


def replaced(flat: Any, places: np.ndarray, M: Any) -> Any:
    if namespace(flat, M) is not np:
        return namespace(flat, M).asarray(flat).at[places].set(M, mode="drop")
    flat = np.append(flat, 0)
    flat[places] = M
    return flat[:-1]


def _places(starts: list[int], orders: list[int], size: int) -> np.ndarray:
    places, first = np.full((sum(orders),) * 2, size), 0
    for start, n in zip(starts, orders, strict=True):
        places[first : first + n, first : first + n] = start + np.arange(n * n).reshape(n, n)
        first += n
    return places


def congruence(
    p: Program, spaces: Mapping[int, NullSpace], zeros: np.ndarray
) -> tuple[Congruence, list[Block]] | None:
    """With the new blocks. `spaces` holds each V by its block, and `zeros` the numbers that go."""
    chosen, orders = sorted(spaces), p.orders[sorted(spaces)].tolist()
    if sum(orders) > max(_JOINED_ORDER, 2 * max(orders, default=0)):
        return None
    is_kept, blocks = np.ones(len(p.c), bool), list(p.blocks)
    is_kept[zeros] = False
    for block, count in zip(*np.unique(p.places(zeros)[0], return_counts=True), strict=True):
        blocks[block] = dataclasses.replace(blocks[block], shape=(blocks[block].size - int(count),))
    for block, space in spaces.items():
        own, blocks[block] = p.matrix(is_kept, block), matrix_block(len(space.free))
        own[space.pivots] = own[:, space.pivots] = False
    kept, starts = np.flatnonzero(is_kept), np.cumsum([0] + [block.size for block in blocks])
    outer = _places(p.offsets[chosen].tolist(), orders, len(p.c))
    inner = _places(starts[chosen].tolist(), [blocks[k].order for k in chosen], len(kept))
    V = scipy.sparse.block_diag([np.zeros((0, 0)), *(spaces[k].basis for k in chosen)]).toarray()
    blocks = [block for block in blocks if block.size]
    return (Congruence(kept, outer, inner, V, len(p.c)), blocks) if blocks else None


def shrinking(p: Program, spaces: Mapping[int, NullSpace], zeros: int = 0) -> str:
    """In words."""
    orders = [f"from {p.orders[k]} to {len(space.free)}" for k, space in sorted(spaces.items())]
    parts = [f"lowered {len(orders)} orders"] if len(orders) > 3 else []
    parts = parts or [f"lowered an order {x}" for x in orders]
    return " and ".join(parts + [f"removed {zeros} nonnegative numbers"] * bool(zeros))
