"""A problem as lists of entries. Nothing in it need be as large as a block.

All blocks are parts of one matrix X = R R', of which each takes some rows of R. A nonnegative
variable is a block of order one, and a Hermitian block is a real one of twice the order.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsdp._model import manifolds
from jaxsdp._model.precision import Precision
from jaxsdp._model.standard import flat_blocks, kind_of, sparse_entries
from jaxsdp._model.structure import Block
from jaxsdp._problem import sparse
from jaxsdp._problem.checks import Checked
from jaxsdp._problem.sparse import Frozen, Sparse, Triplets
from jaxsdp._runtime.operand import Operand

_DENSE_ORDER, _DENSE_SHARE = 24, 0.05  # from which a cost's product is faster as a dense one


class Numbers(NamedTuple):
    dense: tuple[Any, ...]  # the flat costs of the blocks that are `dense`
    costs: Any  # of the others
    rows: Any
    b: Any  # and then h
    c: Any
    B: Any


class Repeat(NamedTuple):
    """Like blocks that follow each other."""

    first: int  # row of R
    pieces: int
    order: int

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.pieces * self.order)


@dataclasses.dataclass(frozen=True, repr=False)
class Sparsity:
    blocks: tuple[Block, ...]
    equations: int
    inequalities: int
    free: int
    costs: Frozen  # the indices i and j of each value
    rows: Frozen  # its row, i and j
    B: Frozen  # its row and column
    kept: Frozen  # the rows that hold exactly, as a manifold
    frame: int  # the most rows of R that they keep orthogonal to each other

    @property
    def m(self) -> int:
        return self.equations + self.inequalities

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        return np.cumsum([0] + [block.order for block in self.blocks])

    @property
    def order(self) -> int:
        return int(self.firsts[-1])

    @property
    def largest(self) -> int:
        return max(block.order if block.is_matrix else 1 for block in self.blocks)

    @property
    def halves(self) -> np.ndarray:
        """For each index, its entries of C and S over the user's."""
        halves = [0.5 if block.kind == "hermitian" else 1.0 for block in self.blocks]
        return np.repeat(halves, np.diff(self.firsts))

    def repeats(self) -> Iterator[Repeat]:
        first = 0
        for n, like in itertools.groupby(self.blocks, lambda x: x.order if x.is_matrix else 1):
            rows = sum(block.order for block in like)
            yield Repeat(first, rows // n, n)
            first += rows

    def positions(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Of those entries, among the flat blocks."""
        k = np.searchsorted(self.firsts, i, "right") - 1
        offsets = np.cumsum([0] + [block.size for block in self.blocks])
        widths = np.array([block.order * block.is_matrix for block in self.blocks])
        return offsets[k] + (i - self.firsts[k]) * widths[k] + j - self.firsts[k]

    def __repr__(self) -> str:
        return f"Sparsity({len(self.blocks)} blocks, {self.m} rows)"


def _listed(x: Any, block: Block, first: int, precision: Precision) -> Iterator[tuple[Any, ...]]:
    """The row, i, j and value of each entry in a stack of matrices."""
    x = sparse.from_dense(x, x != 0) if isinstance(x, np.ndarray) else x
    for row, position, values in sparse_entries(x, block, precision):
        i, j = np.divmod(position, block.order) if block.is_matrix else (position, position)
        yield row, first + i, first + j, values


def _is_dense(C: Any) -> bool:
    if isinstance(C, Sparse) or C.ndim < 2 or len(C) < _DENSE_ORDER:
        return False
    return not isinstance(C, np.ndarray) or bool(np.count_nonzero(C) > _DENSE_SHARE * C.size)


def _joined(entries: list[tuple[Any, ...]], precision: Precision) -> tuple[Any, ...]:
    *indices, values = zip(*entries or [(np.zeros(0, int),) * 4], strict=True)
    return *map(np.concatenate, indices), precision.operand(values)


@functools.lru_cache(maxsize=16)
def _interned(sparsity: Sparsity) -> Sparsity:
    return sparsity


def listed_form(p: Checked, precision: Precision) -> tuple[Sparsity, Numbers]:
    costs: list[tuple[Any, ...]] = []
    blocks, dense, rows, first, m = [], [], [], 0, len(p.b)
    for index, C in enumerate(p.C):
        stacks = [p.A[index]] + ([] if p.G is None else [p.G[index]])
        blocks.append(block := Block(tuple(C.shape), kind_of(C, stacks, None), _is_dense(C)))
        if block.dense:
            dense.append(precision.operand(flat_blocks([C], [block], precision, dual=True)))
        else:
            costs += _listed(
                C.as_row() if isinstance(C, Sparse) else C[None], block, first, precision
            )
        for x, above in zip(stacks, (0, m), strict=False):
            rows += [(k + above, *rest) for k, *rest in _listed(x, block, first, precision)]
        first += block.order
    (_, *in_cost, cost), (*in_rows, values) = _joined(costs, precision), _joined(rows, precision)
    B, pattern = Triplets.of(p.B), Frozen(*in_rows)
    b = p.b if isinstance(p.b, np.ndarray) else None
    is_eligible = np.bincount(B.row, minlength=m) == 0
    kept, frame = manifolds.kept_rows(pattern, Operand.known(values), b, is_eligible)
    sizes, patterns = (m, len(p.h), len(p.c)), (Frozen(*in_cost), pattern, Frozen(*B[:2]))
    sides = map(precision.operand, ([p.b, p.h], [p.c], [B.values]))
    sparsity = Sparsity(tuple(blocks), *sizes, *patterns, Frozen(kept), frame)
    return _interned(sparsity), Numbers(tuple(dense), cost, values, *sides)
