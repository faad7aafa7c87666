"""Eliminate free variables. Each is an equation B'y = c on the multipliers, and is solved for one.

With y = N y' + M c, the rows become N'A. Equations with one or two terms fix or tie multipliers,
and always go. Longer ones follow while they cause little fill.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.linear import Linear, joined, peaks, product, scattered, selection, vanishes
from jaxsdp._reduce.program import Answer, Data, Program

_LEAST_PIVOT = 0.1  # of the largest coefficient in its equation
_FILL = 2  # new entries, for each one that a pivot removes
_DOUBTFUL = 1e-4  # what is left of an equation that may be a rounded copy of others
_MOST_ROUNDS = 60


class _Solved(NamedTuple):
    N: Any
    M: Any
    rows: np.ndarray  # whose multipliers remain
    left: np.ndarray  # the equations that remain
    implied: np.ndarray  # and those that cancelled


def _pivots(E: Any, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Entries of E, by Markowitz's count, of which none is in another's equation."""
    (i, j), (k, m) = E.coords, E.shape
    across, down = np.bincount(i, minlength=k)[i], np.bincount(j, minlength=m)[j]
    share, height = np.abs(E.data) / peaks(i, E.data, k)[i], down + weights[j]
    fill = (across - 1) * (height - 1)
    is_safe = (share >= _LEAST_PIVOT) | (down == 1)
    found = np.flatnonzero(is_safe & (fill <= _FILL * (across + height)))
    found = found[np.argsort((fill - share / 2 + rng.random(len(i)) / 4)[found])]
    for index in (i, j):
        found = found[np.sort(np.unique(index[found], return_index=True)[1])]
    of_row, of_column = np.full(k, -1), np.full(m, -1)
    of_row[i[found]] = of_column[j[found]] = np.arange(len(found))
    clash = (of_row[i] >= 0) & (of_column[j] >= 0) & (of_row[i] != of_column[j])
    return np.delete(found, np.maximum(of_row[i], of_column[j])[clash])


def _solved(E: Any, weights: np.ndarray) -> _Solved | None:
    """`weights` count the other entries that move with each multiplier."""
    (k, m), rng = E.shape, np.random.default_rng(0)
    N, sides = (scipy.sparse.eye_array(n, format="csr") for n in (m, k))
    M, is_kept, is_used = scipy.sparse.csr_array((m, k)), np.ones(m, bool), np.zeros(k, bool)
    for _ in range(_MOST_ROUNDS):
        entries = E.tocoo()
        if not len(found := _pivots(entries, weights, rng)):
            break
        row, column = (index[found] for index in entries.coords)
        inverse = scipy.sparse.csr_array((1 / entries.data[found], (column, row)), (m, k))
        is_kept[column], is_used[row] = False, True
        kept = scipy.sparse.diags_array(1.0 * is_kept)
        substitution = (kept - inverse @ E @ kept).tocsr()
        substitution.eliminate_zeros()
        shift = inverse @ sides
        M, N, sides = M + N @ shift, product(N, substitution), sides - E @ shift
        terms, E = (abs(E) @ abs(substitution)).max(axis=1).toarray(), product(E, substitution)
        rest = abs(E).max(axis=1).toarray()
        if ((rest > 0) & (rest < _DOUBTFUL * terms)).any():
            return None
        weights = (substitution != 0).T @ weights
    is_left = np.diff(E.indptr) > 0
    rows, left, implied = map(np.flatnonzero, (is_kept, is_left, ~is_left & ~is_used))
    return _Solved(N[:, rows], M, rows, left, implied)


class Substitution(Reduction):
    N: Linear
    M: Linear
    moved: Linear  # M'A
    rows: np.ndarray
    left: np.ndarray
    implied: np.ndarray

    @property
    def _size(self) -> int:
        return self.moved.shape[1] - self.moved.shape[0]

    def _kept(self, x: Any) -> Any:
        return joined(x[: self._size], x[self._size + self.left])

    def _widened(self, x: Any) -> Any:
        return joined(x[: self._size], scattered(x[self._size :], self.left, self.M.shape[1]))

    def is_consistent(self, c: Any) -> Any:
        """Whether the equations that cancelled have right-hand sides that cancel too."""
        free, at = c[self._size :], self._size + self.implied
        return vanishes((c - self.moved.T @ free)[at], (abs(c) + abs(self.moved).T @ abs(free))[at])

    def posed(self, given: Data) -> Data:
        free = given.c[self._size :]
        costs = self._kept(given.c - self.moved.T @ free)
        return Data(self.N.T @ given.b, costs, given.constant + given.b @ (self.M @ free))

    def start(self, given: Data, point: Answer) -> Answer:
        return Answer(self._kept(point.x), point.y[self.rows], self._kept(point.s))

    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        x, size = self._widened(found.x), self._size
        x = joined(x[:size], x[size:] + self.M.T @ given.b - self.moved @ x)
        return Answer(x, self.N @ found.y + self.M @ given.c[size:], self._widened(found.s))

    def determines(self, gradient: Answer, found: Answer) -> Any:
        return self.is_consistent(gradient.x)


def eliminated(p: Program) -> Link | None:
    weights = np.diff(p.A[:, : p.size].indptr)
    solved = _solved(p.A[:, p.size :].T.tocsr(), weights) if p.free else None
    if solved is None or len(solved.left) == p.free:
        return None
    N, M, *kept = solved
    reduction = Substitution(Linear.of(N), Linear.of(M), Linear.of(M.T @ p.A), *kept)
    if not reduction.is_consistent(p.c):  # an engine must find the certificate
        return None
    columns = selection(joined(np.arange(p.size), p.size + solved.left), len(p.c)).T
    program = p.posed(p.blocks, product(N.T, p.A @ columns), reduction.posed(p.data))
    count = p.free - program.free
    return Link(reduction, program, f"Eliminated {count} of {p.free} free variables.")
