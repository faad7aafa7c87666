"""Multiply a class of rows, as a sparse matrix over positions, with a dense matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import lapack
from jaxsdp._linalg.indexing import constant, padded_table, sum_into, take, take_or_zero
from jaxsdp._operators.classes import RowClass
from jaxsdp._runtime.loops import add_up

UNROLLED_WIDTH = 24
SPARSE_ADVANTAGE = 40  # a matrix product does this many terms in the time of one gathered term

Reader = Callable[[Array], Array]


def sparse_times(table: np.ndarray, column: np.ndarray, values: Array, Z: Array) -> Array:
    """A sparse matrix times Z. Row r holds the entries table[r], which lie in `column`."""
    weights = take_or_zero(values, table.T)[:, :, None]
    return add_up(weights[t] * take(Z, column[slot]) for t, slot in enumerate(table.T))


def _by_lines(c: RowClass, position: np.ndarray, values: Array, n: int) -> Reader | None:
    """Rows whose covers share an index read the same line of positions, in one small product."""
    row, place = np.nonzero(c.entries >= 0)
    entry, (slot, column) = c.entries[row, place], np.divmod(c.local[row, place], n)
    pairs, pair = np.unique(row * c.indices.shape[1] + slot, return_inverse=True)
    lines, line = np.unique(c.indices.ravel()[pairs], return_inverse=True)
    table = padded_table(line, len(lines))
    if 2 * table.size * n > len(c.rows) * c.positions:
        return None
    seat = np.full(c.indices.size, -1)
    seat[pairs[table[table >= 0]]] = np.flatnonzero(table >= 0)
    read = np.zeros((len(lines), n), int)
    read[line[pair], column] = position[entry]
    weights = sum_into(take(values, entry), seat[pairs][pair] * n + column, table.size * n)
    weights = jnp.moveaxis(weights.reshape(*table.shape, n, -1), -1, 0)

    def multiply(F: Array) -> Array:
        products = jnp.moveaxis(weights @ jnp.moveaxis(take(F, read), -1, 0), 0, -1)
        products = products.reshape(table.size, *products.shape[2:])
        return add_up(take_or_zero(products, k) for k in seat.reshape(c.indices.shape).T)

    return multiply


def reader(c: RowClass, position: np.ndarray, values: Array, n: int) -> Reader:
    """`position` and `values` are those of all entries of a block of order n."""
    count, width = c.entries.shape
    if width <= UNROLLED_WIDTH:
        return functools.partial(sparse_times, c.entries, position, values)
    if c.covered and (by_lines := _by_lines(c, position, values, n)):
        return by_lines
    weights, columns = take_or_zero(values, c.entries), position[c.entries] % c.positions
    if c.positions <= SPARSE_ADVANTAGE * width:
        index = np.arange(count)[:, None] * c.positions + columns
        flat = sum_into(weights.reshape(count * width, -1), index.ravel(), count * c.positions)
        matrix = flat.reshape(count, c.positions, -1)
        return lambda F: lapack.product(matrix, F[: c.positions])

    def by_slots(F: Array) -> Array:
        def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
            return total + slot[0][:, None] * take(F, slot[1]), None

        slots = weights.swapaxes(0, 1), constant(columns.T)
        return lax.scan(add, jnp.zeros((count, *F.shape[1:]), F.dtype), slots, unroll=8)[0]

    return by_slots
