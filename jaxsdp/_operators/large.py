"""The kernels for one large block with sparse constraints.

For each class of rows, P A_j Q is evaluated only where that class and the lighter ones have
entries; symmetry gives the rest of the Schur matrix. This follows Fujisawa, Kojima and Nakata
(1997), with whole rows gathered at once so that the loops vectorise.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import lapack, outer_sums
from jaxsdp._linalg.indexing import (
    constant,
    from_parts,
    is_range,
    padded_table,
    sum_into,
    take,
    take_or_zero,
    with_part,
)
from jaxsdp._operators.classes import FEW_TERMS, RowClass, plan
from jaxsdp._operators.dense import DenseMatrixRows
from jaxsdp._operators.readers import SPARSE_ADVANTAGE, UNROLLED_WIDTH, reader, sparse_times
from jaxsdp._operators.sparse import Entries, SparseMatrixRows
from jaxsdp._runtime.loops import accumulate, add_up

_GATHERED_TERMS = 16
_DENSIFIED_NUMBERS = 2**22
_PAIR_COST, _KERNEL_COST = 100, 10**6  # in the arithmetic of a product
_GATHERED_NUMBERS = 2**24
_MULTIPLIED_NUMBERS = 2**20
_LINE_ADVANTAGE = 12  # like SPARSE_ADVANTAGE, where whole lines are gathered
_CHEAP_PRODUCTS_ORDER = 200  # below it, a product costs less than the passes that avoid it


def _in_chunks(
    f: Callable[..., list[Array]], size: int, *arrays: np.ndarray | Array
) -> list[Array]:
    """f, whose columns match the rows of its arguments, on `size` of those rows at a time."""
    count = len(arrays[0])
    if count <= size:
        return f(*arrays)
    chunks = -(-count // max(size, 1))
    index = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
    parts = lax.map(lambda args: f(*args), [take(constant(x), index) for x in arrays])
    return [jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1, x.shape[-1])[:, :count] for x in parts]


def _small_matrices(c: RowClass, halves: Array, n: int) -> Array:
    """(rows, indices, indices or n, lanes), from the entries with the diagonal halved."""
    count, lines = c.indices.shape
    size = lines * (n if c.covered else lines)
    values = take_or_zero(halves, c.entries.ravel())
    flat = sum_into(values, (np.arange(count)[:, None] * size + c.local).ravel(), count * size)
    half = flat.reshape(count, lines, -1, halves.shape[-1])
    return half if c.covered else half + half.swapaxes(1, 2)


def _factors(P: Array, Q: Array, indices: np.ndarray, A: Array, covered: bool) -> list[Array]:
    """Vectors u and v, each (rows, terms, n, lanes), whose outer products add up to P A Q."""
    left, right = take(P, indices), take(Q, indices)
    if covered:
        AP, AQ = (
            lapack.product(A.reshape(-1, *A.shape[2:]), M).reshape(left.shape) for M in (P, Q)
        )
        return [jnp.concatenate([left, AP], 1), jnp.concatenate([AQ, right], 1)]
    if A.shape[1] > FEW_TERMS:
        return [left, jnp.moveaxis(jnp.moveaxis(A, -1, 0) @ jnp.moveaxis(right, -1, 0), 0, -1)]
    terms = (A[:, :, t, None] * take(Q, indices[:, t])[:, None] for t in range(A.shape[1]))
    return [left, add_up(terms)]


def _assembled(parts: dict[tuple[int, int], Array], classes: list[RowClass], m: int) -> Array:
    """The Schur matrix from its part for each pair of classes."""
    whole = next((k for k, c in enumerate(classes) if len(c.rows) == m), None)
    if whole is not None:
        M = parts.pop((whole, whole))
        # The parts that span the blanks go first, so that the others overwrite them.
        for row, column in sorted(parts, key=lambda key: whole not in key):
            M = with_part(M, classes[row].rows, classes[column].rows, parts[row, column])
        return M
    # Classes that are runs of rows go straight to their places; others are sorted afterwards.
    in_place = all(is_range(c.rows) for c in classes)
    starts = np.cumsum([0] + [len(c.rows) for c in classes])
    first = [int(c.rows[0] if in_place else k) for c, k in zip(classes, starts, strict=False)]
    M = from_parts(m, {(first[a], first[b]): part for (a, b), part in parts.items()})
    if in_place:
        return M
    place = np.full(m, m - 1)
    place[np.concatenate([c.rows for c in classes])] = np.arange(starts[-1])
    return take(take(M, place), place, 1)


class _Lines:
    """The pattern of A*(y) by lines. The few with many entries are multiplied as dense ones."""

    def __init__(self, entries: Entries) -> None:
        n = entries.order
        self.spots, self.spot = np.unique(entries.position, return_inverse=True)
        line, column = np.divmod(self.spots, n)
        limit = min(UNROLLED_WIDTH, max(n // _LINE_ADVANTAGE, 1))
        self.full = np.flatnonzero(np.bincount(line) > limit)
        self.are_sparse = len(self.full) <= n // SPARSE_ADVANTAGE
        is_full = np.isin(line, self.full)
        light, self.in_full = np.flatnonzero(~is_full), np.flatnonzero(is_full)
        self.table = np.append(light, -1)[padded_table(line[light], n)]
        self.places = np.searchsorted(self.full, line[is_full]) * n + column[is_full]


_lines = functools.lru_cache(maxsize=64)(_Lines)


class LargeRows(SparseMatrixRows):
    """A single block. It holds nothing of size m n^2, unless that is small."""

    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        n, self.plan = entries.order, plan(entries)
        # With the diagonal halved, <A, F> is the sum of halves * (F[i, j] + F[j, i]).
        self.halves = values * constant(np.where(entries.i == entries.j, 0.5, 1))[:, None]
        self.readers = [reader(c, self.plan.position, self.halves, n) for c in self.plan.classes]
        self.small = [_small_matrices(c, self.halves, n) for c in self.plan.classes]
        self.lines = _lines(entries)
        few_spots = 2 * SPARSE_ADVANTAGE * len(self.lines.spots) <= n * n
        self.has_cheap_products = self.lines.are_sparse and few_spots and n >= _CHEAP_PRODUCTS_ORDER

    def _columns(self, level: int, P: Array, Q: Array) -> list[Array]:
        """The Schur entries of one class with itself and all lighter ones."""
        c, n = self.plan.classes[level], len(P)
        i, j = self.plan.i[: c.positions], self.plan.j[: c.positions]
        gathered = c.terms <= _GATHERED_TERMS and c.positions * c.terms <= 4 * n * n
        evaluate = outer_sums.by_gathers if gathered else outer_sums.by_products

        def columns(indices: np.ndarray, A: Array) -> list[Array]:
            u, v = _factors(P, Q, indices, A, c.covered)
            if level == 0 and c.entries.shape[1] == 1:
                # Each row reads one position, so one pass makes the Schur matrix.
                at = self.plan.position[c.entries[:, 0]] % c.positions
                return [evaluate(u, v, i[at], j[at]) * take_or_zero(self.halves, c.entries)]
            return outer_sums.images(evaluate, u, v, i, j, self.readers[: level + 1])

        size = _GATHERED_NUMBERS // c.positions if gathered else _MULTIPLIED_NUMBERS // (n * n)
        return _in_chunks(columns, size, c.indices, self.small[level])

    def schur(self, P: Array, Q: Array) -> Array:
        classes, m = self.plan.classes, self.entries.m
        parts = {}
        for column in range(len(classes)):
            for row, part in enumerate(self._columns(column, P[:, :, 0], Q[:, :, 0])):
                parts[row, column] = part
                if row != column:
                    parts[column, row] = lapack.transpose(part)
        return _assembled(parts, classes, m)

    def framed_schur(self, R: Array, E: Array) -> Array:
        e, n = self.entries, self.entries.order
        # For many rows that are small when dense, two products beat a Schur matrix for each index.
        # Only the indices within the rank need one, and a quarter of them is taken to be usual.
        by_index = n / 4 * (_PAIR_COST * len(e.row) ** 2 + _KERNEL_COST / R.shape[-1])
        fits = e.m >= 2 * n and e.m * n * n * R.shape[-1] <= _DENSIFIED_NUMBERS
        if not fits or by_index < 2 * e.m * n * n * (2 * n + e.m):
            return super().framed_schur(R, E)
        return DenseMatrixRows(e.densified(self.values, e.row, e.m)).framed_schur(R, E)

    def adjoint_times(self, y: Array, Z: Array) -> Array:
        lines, n = self.lines, self.entries.order
        if not lines.are_sparse:
            return super().adjoint_times(y, Z)
        values, Z = sum_into(self.spread(y), lines.spot, len(lines.spots)), Z[:, :, 0]
        result = sparse_times(lines.table, lines.spots % n, values, Z)
        if count := len(lines.full):
            full = sum_into(take(values, lines.in_full), lines.places, count * n)
            product = lapack.product(full.reshape(count, n, -1), Z)
            result = with_part(result, lines.full, np.arange(n), product)
        return result[:, :, None]

    def apply_product(self, P: Array, Z: Array) -> Array:
        if not self.has_cheap_products:
            return super().apply_product(P, Z)
        i, j = np.divmod(self.lines.spots, self.entries.order)
        sampled = accumulate(lambda p, z: take(p, i, 1) * take(z, j, 1), [P, Z])[0, :, 0]
        return self.summed(take(sampled, self.lines.spot))
