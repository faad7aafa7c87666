"""Sparse rows for a structure that forms no Schur matrix. They gather, since scatters are slow."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from jax import Array

from jaxsdp._linalg.indexing import sum_into, take, take_or_zero
from jaxsdp._operators.sparse import Entries, SparseMatrixRows
from jaxsdp._runtime.loops import add_up

_WIDEST = 8
_SCATTER = 10  # gathers that take as long


class _Sums(NamedTuple):
    """Each target is a sum of terms. A table holds a few of them, and only the rest scatter."""

    table: np.ndarray  # (width, targets): of terms, padded with -1
    rest: np.ndarray
    source: np.ndarray  # of each term
    target: np.ndarray

    @classmethod
    def of(cls, source: np.ndarray, target: np.ndarray, count: int) -> _Sums:
        order, sizes = np.argsort(target, kind="stable"), np.bincount(target, minlength=count)
        slot = np.arange(len(target)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        width = min(range(_WIDEST + 1), key=lambda k: k * count + _SCATTER * (slot >= k).sum())
        table, fits = np.full((width, count), -1), slot < width
        table[slot[fits], target[order[fits]]] = order[fits]
        return cls(table, order[~fits], source, target)

    def factors(self, terms: Array) -> list[Array]:
        return [*(take_or_zero(terms, own) for own in self.table), take(terms, self.rest)]

    def __call__(self, factors: list[Array], x: Array) -> Array:
        sources = np.where(self.table < 0, -1, self.source[self.table])
        sums = [own * take_or_zero(x, at) for own, at in zip(factors, sources, strict=False)]
        if len(self.rest) or not sums:
            terms = factors[-1] * take(x, self.source[self.rest])
            sums.append(sum_into(terms, self.target[self.rest], self.table.shape[1]))
        return add_up(sums)


@functools.lru_cache(maxsize=8)
def _sums(e: Entries) -> tuple[_Sums, _Sums]:
    """Of A, and of its adjoint."""
    row = e.row[e.mirrored[0]]
    return _Sums.of(e.position, row, e.m), _Sums.of(row, e.position, e.order**2 * e.blocks)


class EntryRows(SparseMatrixRows):
    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        self._factors = [own.factors(self.terms) for own in _sums(entries)]

    def apply(self, X: Array) -> Array:
        return _sums(self.entries)[0](self._factors[0], X.reshape(-1, X.shape[-1]))

    def adjoint(self, y: Array) -> Array:
        return _sums(self.entries)[1](self._factors[1], y).reshape(*self.shape, -1)

    def entrywise(self, f: Callable[[Array], Array]) -> EntryRows:
        return EntryRows(self.entries, f(self.values))

    def schur(self, P: Array, Q: Array) -> NoReturn:
        raise NotImplementedError
