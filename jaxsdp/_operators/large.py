"""The kernels for one large block with sparse constraints.

For each class of rows, P A_j Q is evaluated only where that class and the lighter ones have
entries; symmetry gives the rest of the Schur matrix. This follows Fujisawa, Kojima and Nakata
(1997), with whole rows gathered at once so that the loops vectorise.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import lapack
from jaxsdp._linalg.indexing import constant, padded_table, sum_into, take, take_or_zero, with_part
from jaxsdp._operators.classes import FEW_TERMS, RowClass, plan
from jaxsdp._operators.readers import SPARSE_ADVANTAGE, UNROLLED_WIDTH, reader, sparse_times
from jaxsdp._operators.sparse import Entries, SparseRows
from jaxsdp._runtime.loops import accumulate, add_up
from jaxsdp._runtime.target import unfused

_GATHERED_TERMS = 16
_GATHERED_NUMBERS = 2**24
_MULTIPLIED_NUMBERS = 2**20
_LINE_ADVANTAGE = 12  # like SPARSE_ADVANTAGE, where whole lines are gathered
_THIN_ORDER = 200  # below it, a product costs less than the passes that avoid it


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


def _by_gathers(left: Array, right: Array, i: np.ndarray, j: np.ndarray) -> Array:
    """F[i, j] + F[j, i] for each sum F of outer products: (positions, rows, lanes)."""
    count, terms, n, lane_count = left.shape

    def by_columns(vectors: Array) -> Array:
        # Flat, or XLA picks layouts in which the gathers below do not vectorise.
        shape = count, terms * n, *([lane_count] if lane_count > 1 else [])
        turned = unfused(lambda M: M.reshape(shape).swapaxes(0, 1).ravel(), vectors.ravel())
        return turned.reshape(terms * n, -1)

    u, v = by_columns(left), by_columns(right)

    def at(i: np.ndarray, j: np.ndarray) -> Array:
        return add_up(take(u, t * n + i) * take(v, t * n + j) for t in range(terms))

    return (2 * at(i, j) if (i == j).all() else at(i, j) + at(j, i)).reshape(len(i), count, -1)


def _by_products(left: Array, right: Array, i: np.ndarray, j: np.ndarray) -> Array:
    """The same from the whole of each F."""
    n = left.shape[2]
    F = lapack.transpose(left.transpose(1, 2, 3, 0)).transpose(2, 3, 0, 1) @ jnp.moveaxis(
        right, -1, 0
    )
    F = lapack.transpose(jnp.moveaxis(F.reshape(*F.shape[:2], n * n), 0, -1))
    return take(F, i * n + j) + take(F, j * n + i)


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
    in_place = all(c.is_run for c in classes)
    starts = np.cumsum([0] + [len(c.rows) for c in classes])
    first = [int(c.rows[0] if in_place else k) for c, k in zip(classes, starts, strict=False)]
    M = lapack.assembled(m, {(first[a], first[b]): part for (a, b), part in parts.items()})
    if in_place:
        return M
    place = np.full(m, m - 1)
    place[np.concatenate([c.rows for c in classes])] = np.arange(starts[-1])
    return take(take(M, place), place, 1)


class LargeRows(SparseRows):
    """A single block. It holds nothing of size m n^2."""

    def __init__(self, entries: Entries, values: Array) -> None:
        super().__init__(entries, values)
        n, self.plan = entries.order, plan(entries)
        # With the diagonal halved, <A, F> is the sum of halves * (F[i, j] + F[j, i]).
        self.halves = values * constant(np.where(entries.i == entries.j, 0.5, 1))[:, None]
        self.readers = [reader(c, self.plan.position, self.halves, n) for c in self.plan.classes]
        self.small = [_small_matrices(c, self.halves, n) for c in self.plan.classes]
        self.spots, self.spot = np.unique(entries.position, return_inverse=True)
        # The few lines of A*(y) with many entries are multiplied as dense ones.
        limit = min(UNROLLED_WIDTH, max(n // _LINE_ADVANTAGE, 1))
        self.full_lines = np.flatnonzero(np.bincount(self.spots // n) > limit)
        self.has_sparse_lines = len(self.full_lines) <= n // SPARSE_ADVANTAGE
        few_spots = 2 * SPARSE_ADVANTAGE * len(self.spots) <= n * n
        self.is_thin = self.has_sparse_lines and few_spots and n >= _THIN_ORDER

    def _columns(self, level: int, P: Array, Q: Array) -> list[Array]:
        """The Schur entries of one class with itself and all lighter ones."""
        c, n = self.plan.classes[level], len(P)
        i, j = self.plan.i[: c.positions], self.plan.j[: c.positions]
        gathered = c.terms <= _GATHERED_TERMS and c.positions * c.terms <= 4 * n * n
        evaluate = _by_gathers if gathered else _by_products

        def columns(indices: np.ndarray, A: Array) -> list[Array]:
            u, v = _factors(P, Q, indices, A, c.covered)
            if level == 0 and c.entries.shape[1] == 1:
                # Each row reads one position, so one pass makes the Schur matrix.
                at = self.plan.position[c.entries[:, 0]] % c.positions
                return [evaluate(u, v, i[at], j[at]) * take_or_zero(self.halves, c.entries)]
            F = unfused(lambda: evaluate(u, v, i, j))
            return [unfused(read, F) for read in self.readers[: level + 1]]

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

    def adjoint_times(self, y: Array, Z: Array) -> Array:
        if not self.has_sparse_lines:
            return super().adjoint_times(y, Z)
        n, full, Z = self.entries.order, self.full_lines, Z[:, :, 0]
        terms = self.mirrored_values * take(y, self.mirrored_row)
        values = sum_into(terms, self.spot, len(self.spots))
        line, column = np.divmod(self.spots, n)
        is_full = np.isin(line, full)
        light, heavy = np.flatnonzero(~is_full), np.flatnonzero(is_full)
        table = np.append(light, -1)[padded_table(line[light], n)]
        result = sparse_times(table, column, values, Z)
        if len(full):
            index = np.searchsorted(full, line[heavy]) * n + column[heavy]
            lines = sum_into(take(values, heavy), index, len(full) * n).reshape(len(full), n, -1)
            result = with_part(result, full, np.arange(n), lapack.product(lines, Z))
        return result[:, :, None]

    def apply_product(self, P: Array, Z: Array) -> Array:
        if not self.is_thin:
            return super().apply_product(P, Z)
        i, j = np.divmod(self.spots, self.entries.order)
        sampled = accumulate(lambda p, z: take(p, i, 1) * take(z, j, 1), [P, Z])[0, :, 0]
        terms = self.mirrored_values * take(sampled, self.spot)
        return sum_into(terms, self.mirrored_row, self.entries.m)
