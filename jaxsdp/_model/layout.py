"""Move flat vectors into and out of the groups of like pieces."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._cones.base import Cone
from jaxsdp._cones.exponential import ExponentialCone
from jaxsdp._cones.nonnegative import Nonnegative
from jaxsdp._cones.power import PowerCone
from jaxsdp._cones.product import Product
from jaxsdp._cones.second_order import SecondOrderCone
from jaxsdp._cones.semidefinite import Semidefinite
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.indexing import constant, sum_into, take
from jaxsdp._linalg.parts import Part
from jaxsdp._model.grouping import Group, groups
from jaxsdp._model.structure import Structure
from jaxsdp._operators.base import Constraints, MatrixRows, Rows
from jaxsdp._operators.bordered import BorderedRows, dense_rows
from jaxsdp._operators.dense import DenseMatrixRows
from jaxsdp._operators.gathered import EntryRows
from jaxsdp._operators.large import LargeRows
from jaxsdp._operators.listed import ListedRows, are_few
from jaxsdp._operators.restricted import RestrictedRows
from jaxsdp._operators.stacked import StackedRows
from jaxsdp._operators.vectors import DenseVectorRows, SparseVectorRows, VectorEntries
from jaxsdp._runtime.target import without_libraries


def _cone(group: Group, alpha: Array | None) -> Cone[Array]:
    n, count = group.members.shape
    if group.cone == "semidefinite":
        return Semidefinite(n, count)
    if group.cone == "power":
        return PowerCone(np.full((count, 1), 0.5) if alpha is None else take(alpha, group.power))
    if group.cone == "exponential":
        return ExponentialCone(count)
    return SecondOrderCone(count) if group.cone == "second-order" else Nonnegative(count)


def _is_run(group: Group, base: np.ndarray) -> bool:
    """Whether the group's pieces are whole, and follow each other in the flat vector."""
    starts = base + group.members[0] * (group.stride + 1)
    whole = group.cone != "semidefinite" or (group.stride == len(group.members)).all()
    follow = (np.diff(starts) == math.prod(group.shape[:-1])).all()
    return bool(whole and follow and (group.members >= 0).all())


def _start(group: Group, base: np.ndarray) -> int:
    return int(base[0] + group.members[0, 0] * (group.stride[0] + 1))


def _positions(group: Group, base: np.ndarray, size: int) -> Array:
    """Each entry's place in a flat vector of that size; padding points past its end."""
    if group.cone != "semidefinite":
        return constant(
            np.where(group.members < 0, size, base + group.members * (group.stride + 1))
        )
    index = constant(group.members)
    position = constant(base) + index[:, None] * constant(group.stride) + index
    return jnp.where((index[:, None] < 0) | (index < 0), size, position)


def _gather(flat: Array, group: Group, base: np.ndarray) -> Array:
    """From (..., size, lanes) to elements, shaped (..., *group.shape, lanes)."""
    (*piece, count), (*lead, size, lane_count) = group.shape, flat.shape
    if not _is_run(group, base):
        return jnp.take(flat, _positions(group, base, size), axis=-2, mode="fill", fill_value=0)
    start = _start(group, base)
    run = flat[..., start : start + math.prod(group.shape), :]
    return jnp.moveaxis(run.reshape(*lead, count, *piece, lane_count), len(lead), -2)


class Layout:
    def __init__(self, structure: Structure, alpha: Array | None = None) -> None:
        """Without the `alpha` of its power cones, its cone serves only for shapes and scalings."""
        self.structure = structure
        self.groups = groups(structure)
        self.cone = Product(_cone(group, alpha) for group in self.groups)

    def pack(self, flat: Array) -> Blocks:
        """The symmetric parts of the blocks in a flat vector."""
        return self.cone.symmetric(
            Blocks(_gather(flat, group, group.base) for group in self.groups)
        )

    def unpack(self, blocks: Blocks) -> Array:
        size, lane_count = self.structure.size, blocks.groups[0].shape[-1]
        flat = jnp.zeros((size, lane_count), blocks.groups[0].dtype)
        for group, P in zip(self.groups, blocks, strict=True):
            if _is_run(group, group.base):
                run = jnp.moveaxis(P, -2, 0).reshape(-1, lane_count)
                flat = lax.dynamic_update_slice_in_dim(flat, run, _start(group, group.base), 0)
            else:
                flat = flat.at[_positions(group, group.base, size)].set(P, mode="drop")
        return flat

    def per_piece(self, f: Callable[[Group], np.ndarray]) -> Blocks:
        """A property of each piece, or of each of its indices, with one lane."""
        return Blocks(constant(f(group)[..., None]) for group in self.groups)

    def unit_gram(self, A: Constraints, like: Array) -> list[Part]:
        """<A_i, A_j>, in the pattern of the matrix that is factored. `like` has the lanes."""
        ones = Blocks(jnp.ones((*group.shape, len(like)), like.dtype) for group in self.groups)
        if self.structure.forms_schur:
            return self.cone.unit_frame(ones).schur(A, None)  # type: ignore[no-any-return]
        return A.gram(ones)

    def constraints(self, dense: Array, sparse: Array) -> Constraints:
        return Constraints(tuple(self._rows(group, dense, sparse) for group in self.groups))

    def _rows(self, group: Group, dense: Array, sparse: Array) -> Rows:
        if group.kernel == "dense":
            values = _gather(dense, group, group.dense_base)
            if group.cone != "semidefinite":
                return DenseVectorRows(values)
            return DenseMatrixRows((values + values.swapaxes(1, 2)) / 2)
        e = group.entries
        values = jnp.zeros((1, 1), sparse.dtype)
        if len(group.sources):
            values = sum_into(take(sparse, group.sources), group.targets, len(e.row))
        if isinstance(e, VectorEntries):
            is_dense = group.kernel == "densified" and not (without_libraries() and e.are_few)
            return DenseVectorRows(e.densified(values)) if is_dense else SparseVectorRows(e, values)
        values = values * constant(np.where(e.i == e.j, 1, 0.5))[:, None]
        rows: MatrixRows
        if group.kernel == "densified" and without_libraries() and are_few(e):
            rows = ListedRows(e, values)
        elif group.kernel == "densified":
            rows = DenseMatrixRows(e.densified(values, e.row, e.m))
        elif group.kernel == "sparse":
            rows = EntryRows(e, values)
        elif group.kernel == "stacked":
            rows = StackedRows(e, values)
        else:
            rows = BorderedRows(e, values) if len(dense_rows(e)) else LargeRows(e, values)
        return rows if group.rows is None else RestrictedRows(rows, group.rows, self.structure.m)
