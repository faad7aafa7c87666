"""The standard form as the reductions see it, on the host:

    minimise c'x   subject to   A x = b,   x in (the blocks' cones, then the free variables)

A matrix has both its triangles in x. Where the user's b and c are traced, these are a *sample*: the
constant entries are the user's, and the others are random. What holds for it holds for all values.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxsdp._model.assembly import Inputs
from jaxsdp._model.structure import Block, Structure
from jaxsdp._problem.sparse import Frozen
from jaxsdp._reduce.linear import Linear, joined

T = TypeVar("T")
_REMEMBERED = 64
_memory: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


def digest(*arrays: np.ndarray) -> bytes:
    found = hashlib.sha256()
    for x in arrays:
        found.update(repr(x.shape).encode())
        found.update(np.ascontiguousarray(x).data)
    return found.digest()


def remembered(key: Hashable, compute: Callable[[], T]) -> T:
    """Like `functools.lru_cache`, but it keeps the digests of large data and not the data."""
    found = _memory.pop(key, _memory)
    _memory[key] = found = compute() if found is _memory else found
    if len(_memory) > _REMEMBERED:
        _memory.popitem(last=False)
    return found


class Data(NamedTuple):
    """What may be traced. The objective is c'x + constant."""

    b: Any
    c: Any
    constant: Any = 0.0


class Answer(NamedTuple):
    """A solution or a ray. The free variables' part of s means nothing."""

    x: Any
    y: Any
    s: Any


def matrix_block(order: int) -> Block:
    return Block((order, order), "real", dense=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    blocks: tuple[Block, ...]  # each matrix is real, and a block of its own
    entries: Linear  # of A. Only their symmetric part counts, and they may repeat.
    b: np.ndarray
    c: np.ndarray
    alpha: np.ndarray  # of each power cone

    def posed(self, blocks: Any, A: Any, data: Data) -> Program:
        entries = A if isinstance(A, Linear) else Linear.of(A)
        return Program(tuple(blocks), entries, data.b, data.c, self.alpha)

    @property
    def data(self) -> Data:
        return Data(self.b, self.c)

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        return np.cumsum([0] + [block.size for block in self.blocks])

    @property
    def size(self) -> int:
        """The coordinates in the cones."""
        return int(self.offsets[-1])

    @property
    def free(self) -> int:
        return len(self.c) - self.size

    @functools.cached_property
    def orders(self) -> np.ndarray:
        """Of each matrix. Other blocks have zero, and so have the free variables after them."""
        return np.array([block.order * block.is_matrix for block in self.blocks] + [0])

    @functools.cached_property
    def rows_key(self) -> Hashable:
        return self.blocks, self.entries.shape, digest(*self.entries[:3], self.alpha)

    def places(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The block of each coordinate, and its i and j there. In a vector, those are equal."""
        block = np.searchsorted(self.offsets, coordinates, "right") - 1
        own, n = coordinates - self.offsets[block], self.orders[block]
        i, j = np.divmod(own, np.maximum(n, 1))
        return block, i, np.asarray(np.where(n > 0, j, i))

    def coordinates(self, block: Any, i: Any, j: Any) -> Any:
        return self.offsets[block] + i * self.orders[block] + j

    def mirrored(self, coordinates: np.ndarray) -> np.ndarray:
        block, i, j = self.places(coordinates)
        return self.coordinates(block, j, i)

    @functools.cached_property
    def A(self) -> Any:
        """A SciPy matrix of symmetric rows, without zeros."""
        row, column, values, shape = self.entries
        twice = joined(row, row), joined(column, self.mirrored(column)), joined(values, values) / 2
        A = Linear(*twice, shape).matrix()
        A.eliminate_zeros()
        return A

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The coordinates that are nonnegative: the matrices' diagonals, and nonnegative blocks."""
        own = [
            start + (n + 1) * np.arange(block.order)
            for block, start, n in zip(self.blocks, self.offsets, self.orders, strict=False)
            if block.is_matrix or block.kind == "nonnegative"
        ]
        return np.concatenate([np.zeros(0, int), *own])

    def matrix(self, flat: np.ndarray, block: int) -> np.ndarray:
        return flat[self.offsets[block] : self.offsets[block + 1]].reshape(self.blocks[block].shape)


def row_values(inputs: Inputs[Any]) -> Any:
    return joined(inputs.dense.reshape(-1), inputs.sparse, inputs.B.reshape(-1))


def _pattern(s: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The row and the coordinate of each of the `row_values`."""
    is_dense = np.array([block.dense for block in s.blocks])
    ends = zip(s.offsets[:-1][is_dense], s.offsets[1:][is_dense], strict=True)
    dense = np.concatenate([np.zeros(0, int), *itertools.starmap(np.arange, ends)])
    row, column = np.indices((s.m, s.free)).reshape(2, -1) if s.B is None else s.B.arrays
    return (
        joined(np.repeat(np.arange(s.m), len(dense)), s.pattern.arrays[0], row),
        joined(np.tile(dense, s.m), s.pattern.arrays[1], s.size + column),
    )


def program_of(s: Structure, sample: Inputs[Any], values: np.ndarray | None) -> Program:
    """Without the rows' `values`, it has an entry for each of them, in their order."""
    blocks = [
        matrix_block(one.order) if one.is_matrix else dataclasses.replace(one, dense=False)
        for block in s.blocks
        for one in block.unstacked()
    ]
    (row, column), c = _pattern(s), joined(sample.C, sample.c)
    if values is None:
        entries = row, column, np.ones(len(row))
    else:
        entries = row[values != 0], column[values != 0], values[values != 0]
    alpha = np.zeros(0) if sample.alpha is None else sample.alpha
    return Program(tuple(blocks), Linear(*entries, (s.m, len(c))), sample.b, c, alpha)


def structure_for(program: Program, like: Structure) -> Structure:
    """Its values are the program's entries, first those in the cones and then the others."""
    blocks = []
    for block, run in itertools.groupby(program.blocks):
        count = len(list(run))
        is_stack = block.is_matrix and count > 1
        blocks += [dataclasses.replace(block, shape=(count, *block.shape))] * is_stack
        blocks += [block] * count * (not is_stack)
    (row, column, _, (m, _)), size = program.entries, program.size
    is_free = column >= size
    return dataclasses.replace(
        like,
        blocks=tuple(blocks),
        equations=m,
        inequalities=0,
        free=program.free,
        pattern=Frozen(row[~is_free], column[~is_free]),
        B=Frozen(row[is_free], column[is_free] - size) if program.free else None,
        parts=(),
        implied=None,
    )
