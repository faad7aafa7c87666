"""Move flat vectors into and out of the groups of equal blocks."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.indexing import constant, sum_into, take
from jaxsdp._model.grouping import Group, groups
from jaxsdp._model.structure import Structure
from jaxsdp._operators.base import Constraints, Rows
from jaxsdp._operators.bordered import BorderedRows, dense_rows
from jaxsdp._operators.dense import DenseRows
from jaxsdp._operators.large import LargeRows
from jaxsdp._operators.sparse import StackedRows


def _is_run(group: Group, base: np.ndarray) -> bool:
    """Whether the group's pieces are whole blocks that follow each other in the flat vector."""
    n = len(group.members)
    starts = base + group.members[0] * (group.stride + 1)
    whole = n == 1 or ((group.stride == n).all() and (group.members >= 0).all())
    return bool(whole and (np.diff(starts) == n * n).all())


def _start(group: Group, base: np.ndarray) -> int:
    return int(base[0] + group.members[0, 0] * (group.stride[0] + 1))


def _positions(group: Group, base: np.ndarray, size: int) -> Array:
    """Each entry's place in a flat vector of that size; padding points past its end."""
    index = constant(group.members)
    position = constant(base) + index[:, None] * constant(group.stride) + index
    return jnp.where((index[:, None] < 0) | (index < 0), size, position)


def _gather(flat: Array, group: Group, base: np.ndarray) -> Array:
    """From (..., size, lanes) to (..., order, order, pieces, lanes)."""
    (n, count), (*lead, size, lane_count) = group.members.shape, flat.shape
    if not _is_run(group, base):
        return jnp.take(flat, _positions(group, base, size), axis=-2, mode="fill", fill_value=0)
    start = _start(group, base)
    run = flat[..., start : start + count * n * n, :]
    return jnp.moveaxis(run.reshape(*lead, count, n, n, lane_count), -4, -2)


class Layout:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.groups = groups(structure)
        self.order = sum(group.members.size for group in self.groups)

    def pack(self, flat: Array) -> Blocks:
        """The symmetric parts of the blocks in a flat vector."""
        return Blocks(_gather(flat, group, group.base) for group in self.groups).sym()

    def unpack(self, blocks: Blocks) -> Array:
        size, lane_count = self.structure.size, blocks.groups[0].shape[-1]
        flat = jnp.zeros((size, lane_count), blocks.groups[0].dtype)
        for group, P in zip(self.groups, blocks, strict=True):
            if _is_run(group, group.base):
                run = jnp.moveaxis(P, 2, 0).reshape(-1, lane_count)
                flat = lax.dynamic_update_slice_in_dim(flat, run, _start(group, group.base), 0)
            else:
                flat = flat.at[_positions(group, group.base, size)].set(P, mode="drop")
        return flat

    def per_piece(self, f: Callable[[Group], np.ndarray]) -> Blocks:
        """A property of each piece, or of each of its indices, with one lane."""
        return Blocks(constant(f(group)[..., None]) for group in self.groups)

    def constraints(self, dense: Array, sparse: Array) -> Constraints:
        return Constraints(self._rows(group, dense, sparse) for group in self.groups)

    def _rows(self, group: Group, dense: Array, sparse: Array) -> Rows:
        if group.kernel == "dense":
            values = _gather(dense, group, group.dense_base)
            return DenseRows((values + values.swapaxes(1, 2)) / 2)
        e = group.entries
        values = jnp.zeros((1, 1), sparse.dtype)
        if len(group.sources):
            values = sum_into(take(sparse, group.sources), group.targets, len(e.row))
        values = values * constant(np.where(e.i == e.j, 1, 0.5))[:, None]
        if group.kernel == "densified":
            return DenseRows(e.densified(values, e.row, e.m))
        if group.kernel == "stacked":
            return StackedRows(e, values)
        return BorderedRows(e, values) if len(dense_rows(e)) else LargeRows(e, values)
