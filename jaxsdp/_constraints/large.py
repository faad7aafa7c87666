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

from jaxsdp._constraints.classes import FEW_TERMS, RowClass, plan
from jaxsdp._constraints.readers import SPARSE_ADVANTAGE, UNROLLED_WIDTH, reader, sparse_times
from jaxsdp._constraints.sparse import Entries, SparseRows
from jaxsdp._linalg import lanes, library
from jaxsdp._linalg.indexing import constant, padded_table, sum_into, take, take_or_zero, with_part
from jaxsdp._linalg.target import fenced

_GATHERED_NUMBERS = 2**24
_MULTIPLIED_NUMBERS = 2**20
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


def _factors(
    P: Array, Q: Array, indices: np.ndarray, A: Array, covered: bool
) -> tuple[list[Array], list[Array]]:
    """Vectors u and v, each (rows, n, lanes), whose outer products add up to P A Q."""
    lines = range(indices.shape[1])
    left, right = ([take(M, indices[:, t]) for t in lines] for M in (P, Q))
    if covered:
        AP, AQ = ([library.product(A[:, t], M) for t in lines] for M in (P, Q))
        return left + AP, AQ + right
    return left, [lanes.add_up(A[:, s, t, None] * right[t] for t in lines) for s in lines]


def _by_gathers(left: list[Array], right: list[Array], i: np.ndarray, j: np.ndarray) -> Array:
    """F[i, j] + F[j, i] for each sum F of outer products: (positions, rows, lanes)."""
    count, n, _ = left[0].shape

    def by_columns(*vectors: Array) -> list[Array]:
        # Flat, or XLA picks layouts in which the gathers below do not vectorise.
        return [v.reshape(count, n, -1).swapaxes(0, 1).ravel() for v in vectors]

    flat = fenced(by_columns, *(v.ravel() for v in left + right))
    u, v = ([x.reshape(n, -1) for x in side] for side in (flat[: len(left)], flat[len(left) :]))

    def at(i: np.ndarray, j: np.ndarray) -> Array:
        return lanes.add_up(take(u, i) * take(v, j) for u, v in zip(u, v, strict=True))

    return (2 * at(i, j) if (i == j).all() else at(i, j) + at(j, i)).reshape(len(i), count, -1)


def _by_products(left: Array, right: Array, i: np.ndarray, j: np.ndarray) -> Array:
    """The same from the whole of each F. The vectors are (lanes, rows, terms, n)."""
    n = left.shape[-1]
    F = library.transpose(left.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1) @ right
    F = library.transpose(jnp.moveaxis(F.reshape(*F.shape[:2], n * n), 0, -1))
    return take(F, i * n + j) + take(F, j * n + i)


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
        limit = min(UNROLLED_WIDTH, max(n // SPARSE_ADVANTAGE, 1))
        self.full_lines = np.flatnonzero(np.bincount(self.spots // n) > limit)
        self.has_sparse_lines = len(self.full_lines) <= n // SPARSE_ADVANTAGE
        few_spots = 2 * SPARSE_ADVANTAGE * len(self.spots) <= n * n
        self.is_thin = self.has_sparse_lines and few_spots and n >= _THIN_ORDER

    def _columns(self, level: int, P: Array, Q: Array) -> list[Array]:
        """The Schur entries of one class with itself and all lighter ones."""
        c, n = self.plan.classes[level], len(P)
        i, j = self.plan.i[: c.positions], self.plan.j[: c.positions]
        gathered = c.terms <= FEW_TERMS and c.positions * c.terms <= 2 * n * n

        def multiplied(indices: np.ndarray, A: Array) -> Array:
            if c.covered:
                sides = _factors(P, Q, indices, A, covered=True)
                left, right = (jnp.moveaxis(jnp.stack(side, 1), -1, 0) for side in sides)
            else:
                left, right = (jnp.moveaxis(take(M, indices), -1, 0) for M in (P, Q))
                right = jnp.moveaxis(A, -1, 0) @ right
            return _by_products(left, right, i, j)

        def columns(indices: np.ndarray, A: Array) -> list[Array]:
            if not gathered:
                F = fenced(multiplied, constant(indices), A)
            elif level == 0 and c.entries.shape[1] == 1:
                # Each row reads one position, so one pass makes the Schur matrix.
                at = self.plan.position[c.entries[:, 0]] % c.positions
                F = _by_gathers(*_factors(P, Q, indices, A, c.covered), i[at], j[at])
                return [F * take_or_zero(self.halves, c.entries)]
            else:
                F = fenced(lambda: _by_gathers(*_factors(P, Q, indices, A, c.covered), i, j))
            return [fenced(read, F) for read in self.readers[: level + 1]]

        size = _GATHERED_NUMBERS // c.positions if gathered else _MULTIPLIED_NUMBERS // (n * n)
        return _in_chunks(columns, size, c.indices, self.small[level])

    def schur(self, P: Array, Q: Array) -> Array:
        classes, m = self.plan.classes, self.entries.m
        parts = {}
        for column in range(len(classes)):
            for row, part in enumerate(self._columns(column, P[:, :, 0], Q[:, :, 0])):
                parts[row, column] = part
                if row != column:
                    parts[column, row] = library.transpose(part)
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
        M = library.assembled(m, {(first[a], first[b]): part for (a, b), part in parts.items()})
        if in_place:
            return M
        place = np.full(m, m - 1)
        place[np.concatenate([c.rows for c in classes])] = np.arange(starts[-1])
        return take(take(M, place), place, 1)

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
            result = with_part(result, full, np.arange(n), library.product(lines, Z))
        return result[:, :, None]

    def apply_product(self, P: Array, Z: Array) -> Array:
        if not self.is_thin:
            return super().apply_product(P, Z)
        i, j = np.divmod(self.spots, self.entries.order)
        sampled = lanes.accumulate(lambda p, z: take(p, i, 1) * take(z, j, 1), [P, Z])[0, :, 0]
        terms = self.mirrored_values * take(sampled, self.spot)
        return sum_into(terms, self.mirrored_row, self.entries.m)
