"""Gathers and sums by indices that are known when the program is traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FOLDED_SIZE = 2048


def constant(values: np.ndarray | Array) -> Array:
    """Behind a barrier if large: XLA would spend seconds folding arithmetic on it."""
    if not isinstance(values, np.ndarray):
        return values
    array = jnp.asarray(values.astype(np.int32) if values.dtype.kind == "i" else values)
    return lax.optimization_barrier(array) if values.size > _FOLDED_SIZE else array


def is_range(index: np.ndarray | Array) -> bool:
    return isinstance(index, np.ndarray) and index.size > 0 and (np.diff(index.ravel()) == 1).all()


def take(values: Array, index: np.ndarray | Array, axis: int = 0) -> Array:
    if is_range(index):
        start = int(index.ravel()[0])
        run = lax.slice_in_dim(values, start, start + index.size, axis=axis)
        return run.reshape(*values.shape[:axis], *index.shape, *values.shape[axis + 1 :])
    where = (slice(None),) * axis + (constant(index),)
    return values.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_or_zero(values: Array, index: np.ndarray, axis: int = 0) -> Array:
    """Like `take`, where the index -1 reads zero."""
    if (index >= 0).all():
        return take(values, index, axis)
    padding = [(0, int(k == axis)) for k in range(values.ndim)]
    return take(jnp.pad(values, padding), np.where(index < 0, values.shape[axis], index), axis)


def sum_into(values: Array, index: np.ndarray | Array, size: int) -> Array:
    """Add values[i] to row index[i] of `size` rows of zeros."""
    if len(index) == size and is_range(index):
        return values
    return jax.ops.segment_sum(values, constant(index), size, mode="promise_in_bounds")


def add_into(x: Array, index: np.ndarray | Array, values: Array) -> Array:
    """x with values[i] added to its row index[i]."""
    return x.at[constant(index)].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def with_part(M: Array, rows: np.ndarray, columns: np.ndarray, part: Array) -> Array:
    """M with `part` where those rows and columns meet."""
    if is_range(rows) and is_range(columns):
        corner = int(rows[0]), int(columns[0]), *[0] * (M.ndim - 2)
        return lax.dynamic_update_slice(M, part, corner)
    if len(columns) == M.shape[1]:
        return M.at[constant(rows)].set(part, mode="promise_in_bounds")
    return M.at[constant(rows)[:, None], constant(columns)].set(part, mode="promise_in_bounds")


def from_parts(n: int, parts: dict[tuple[int, int], Array]) -> Array:
    """A square matrix with these parts at these corners. Concatenation is far slower."""
    first = next(iter(parts.values()))
    M = jnp.zeros((n, n, *first.shape[2:]), first.dtype)
    for (i, j), part in parts.items():
        M = with_part(M, i + np.arange(len(part)), j + np.arange(part.shape[1]), part)
    return M


def padded_table(owner: np.ndarray, count: int) -> np.ndarray:
    """Row r lists the positions where `owner` equals r, followed by -1."""
    order = np.argsort(owner, kind="stable")
    sizes = np.bincount(owner, minlength=count)
    slot = np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    table = np.full((count, max(sizes.max(initial=0), 1)), -1)
    table[owner[order], slot] = order
    return table
