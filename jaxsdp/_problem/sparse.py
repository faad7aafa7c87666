"""Sparse matrices as pytrees whose pattern is static, so that `jit` leaves it concrete."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxsdp._runtime.concrete import concrete, constant_indices

_MARK = "jaxsdp sparse matrix"


class Frozen:
    """Integer arrays that compare by value, so that they can key a compilation cache."""

    def __init__(self, *arrays: np.ndarray) -> None:
        self.arrays = tuple(np.ascontiguousarray(x, np.int64) for x in arrays)
        self._hash = hash(tuple(x.tobytes() for x in self.arrays))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Frozen) and all(map(np.array_equal, self.arrays, other.arrays))
        )

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return Frozen, self.arrays  # hashes differ from one process to the next

    def __repr__(self) -> str:
        return f"Frozen({len(self.arrays[0])} entries)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    values: Any
    indices: Frozen = dataclasses.field(metadata={"static": True})  # one array per axis
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    from_scipy: bool = dataclasses.field(metadata={"static": True})
    shows_dense: bool = dataclasses.field(default=False, metadata={"static": True})  # to the user

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def as_row(self) -> Sparse:
        """A stack of this one array."""
        indices = Frozen(0 * self.indices.arrays[0], *self.indices.arrays)
        return Sparse(self.values, indices, (1, *self.shape), False)

    def entries(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """The row, flat position and value of each entry. BCOO's padding entries are dropped."""
        indices, values, pairs = (
            self.indices.arrays,
            self.values,
            zip(self.indices.arrays, self.shape, strict=True),
        )
        if any(index.max(initial=-1) >= n for index, n in pairs):
            inside = np.flatnonzero((np.stack(indices, 1) < self.shape).all(1))
            indices, values = tuple(index[inside] for index in indices), values[inside]
        row, *rest = indices
        is_flat = len(rest) == 1 and rest[0].min(initial=0) >= 0
        return row, rest[0] if is_flat else np.ravel_multi_index(rest, self.shape[1:]), values


def is_bcoo(x: Any) -> bool:
    # Importing that module is slow, and nobody holds a BCOO without having done so.
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(x, module.BCOO)


def is_sparse(x: Any) -> bool:
    return isinstance(x, Sparse) or scipy.sparse.issparse(x) or is_bcoo(x)


def as_sparse(x: Any) -> Any:
    """A `Sparse`, if x is a sparse matrix with a known pattern; otherwise x itself."""
    if scipy.sparse.issparse(x):
        x = x.tocoo()
        return Sparse(x.data, Frozen(*x.coords), tuple(x.shape), True)
    if is_bcoo(x) and not x.n_batch and not x.n_dense:
        indices = constant_indices(x.indices)
        if indices is not None:
            return Sparse(x.data, Frozen(*indices.T), tuple(x.shape), False)
    return x


def frozen(tree: Any) -> Any:
    if not any(map(is_sparse, jax.tree.leaves(tree, is_leaf=is_sparse))):
        return tree
    return jax.tree.map(as_sparse, tree, is_leaf=is_sparse)


def _thawed(x: Any) -> Any:
    if not isinstance(x, Sparse) or np.shape(x.values) != x.indices.arrays[0].shape:
        return x
    if x.from_scipy and (values := concrete(x.values)) is not None:
        matrix = scipy.sparse.coo_array((values, x.indices.arrays), x.shape)
        return matrix.toarray() if x.shows_dense else matrix.tocsr()
    from jax.experimental.sparse import BCOO

    with jax.ensure_compile_time_eval():
        indices = jax.numpy.asarray(np.stack(x.indices.arrays, 1), np.int32)
    return BCOO((x.values, indices), shape=x.shape)


def thawed(tree: Any) -> Any:
    """SciPy matrices and BCOO arrays again. SciPy cannot hold traced values, so those are BCOO."""
    if not any(map(is_sparse, jax.tree.leaves(tree, is_leaf=is_sparse))):
        return tree
    return jax.tree.map(_thawed, tree, is_leaf=is_sparse)


def to_plain(tree: Any) -> Any:
    """For pickles, which must name no private class: each `Sparse` as a marked tuple."""

    def plain(x: Any) -> Any:
        if not isinstance(x, Sparse):
            return x
        return _MARK, x.values, x.indices.arrays, x.shape, x.from_scipy, *[True] * x.shows_dense

    return jax.tree.map(plain, tree, is_leaf=is_sparse)


def from_plain(tree: Any) -> Any:
    def is_marked(x: Any) -> bool:
        return type(x) is tuple and len(x) in (5, 6) and isinstance(x[0], str) and x[0] == _MARK

    def restored(x: Any) -> Any:
        return Sparse(x[1], Frozen(*x[2]), *x[3:]) if is_marked(x) else x

    return jax.tree.map(restored, tree, is_leaf=is_marked)


def from_dense(x: Any, mask: np.ndarray | None = None) -> Sparse:
    """The entries of an (m, ...) array where `mask` is set, or all of them."""
    flat = x.reshape(len(x), math.prod(x.shape[1:]))
    if mask is None:
        return Sparse(
            flat.reshape(-1), Frozen(*np.indices(flat.shape).reshape(2, -1)), flat.shape, False
        )
    where = np.nonzero(mask.reshape(flat.shape))
    return Sparse(flat[where], Frozen(*where), flat.shape, False)


class Triplets(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    values: Any

    @classmethod
    def of(cls, x: Any) -> Triplets:
        if not isinstance(x, Sparse):
            x = from_dense(x, x != 0 if isinstance(x, np.ndarray) else None)
        return cls(*x.entries())

    def transposed(self) -> Triplets:
        return Triplets(self.column, self.row, self.values)

    def sparse(self, *shape: int) -> Sparse:
        return Sparse(self.values, Frozen(self.row, self.column), shape, False)
