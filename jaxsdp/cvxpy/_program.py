"""CVXPY's parametrised cone program, as linear maps from its parameters to its data.

minimise x'Px/2 + c'x   subject to   b - A x in (zero cone, then `cones`)
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp._problem.sparse import Frozen
from jaxsdp.cvxpy._cones import ConeStack, hermitian_basis

FAR = 2
WIDE_GAP = 1e4


@dataclasses.dataclass(frozen=True)
class Pattern:
    """All that a compiled solve depends on."""

    variables: int
    zeros: int
    cones: tuple[ConeStack, ...]
    A: Frozen  # row, column, and whether the value is free of parameters
    offsets: Frozen  # for each row, whether b is zero, ordinary or far larger than other rows' b
    P: Frozen  # row, column


class Values(NamedTuple):
    A: Any
    b: Any
    c: Any  # its last entry is the objective's constant
    P: Any

    def at(self, theta: np.ndarray) -> Values:
        """From a `ConeProgram`'s maps, the values for these parameters."""
        return Values(*(np.reshape(matrix @ theta, -1) for matrix in self))


def _stored_rows(tensor: Any) -> tuple[np.ndarray, Any]:
    """CVXPY's tensors are very tall. Keep the rows that hold something, and their numbers."""
    tensor = scipy.sparse.coo_array(tensor)
    kept = tensor.data != 0
    numbers, row = np.unique(tensor.coords[0][kept].astype(np.int64), return_inverse=True)
    shape = len(numbers), tensor.shape[1]
    return numbers, scipy.sparse.csr_array(
        (tensor.data[kept], (row, tensor.coords[1][kept])), shape
    )


def _bounds(fixed: Any, tensor: Any, shape: tuple[int, int]) -> Any:
    """One side of the variables' own bounds, as a map from the parameters."""
    if tensor is not None or fixed is None:
        return scipy.sparse.coo_array((0, shape[1]) if tensor is None else tensor)
    return scipy.sparse.coo_array(
        (fixed, (np.arange(shape[0]), np.full(shape[0], shape[1] - 1))), shape
    )


def _by_rows(program: Any, m: int) -> tuple[Any, np.ndarray]:
    """[-A, b] with one row per constraint, and one column per (variable, parameter) that occurs.

    The variables' own bounds follow the m constraints.
    """
    n, width = program.x.size, program.q.shape[1]
    tensor = scipy.sparse.coo_array(program.A if m else (0, width))
    variable, row = np.divmod(tensor.coords[0].astype(np.int64), max(m, 1))
    terms = [(tensor.data, row, variable * width + tensor.coords[1])]
    sides = (
        (1, program.lower_bounds, program.lb_tensor),
        (-1, program.upper_bounds, program.ub_tensor),
    )
    for sign, fixed, parametric in sides:
        bounds = _bounds(fixed, parametric, (n, width))
        index = np.arange(bounds.shape[0])
        terms.append((np.full(len(index), sign), m + index, index * width + width - 1))
        terms.append(
            (
                -sign * bounds.data,
                m + bounds.coords[0],
                n * width + bounds.coords[1].astype(np.int64),
            )
        )
        m += len(index)
    values, row, pair = map(np.concatenate, zip(*terms, strict=True))
    pairs, column = np.unique(pair, return_inverse=True)
    return scipy.sparse.csr_array((values, (row, column)), (m, len(pairs))), pairs


def _offsets(maps: Values, A: Frozen, P: Frozen, theta: np.ndarray) -> Frozen:
    """0 where b is always zero, FAR above the first wide gap among the rows' sizes, else 1."""
    v = Values(*map(np.abs, maps.at(theta)))
    peaks = np.zeros(len(v.b))
    np.maximum.at(peaks, A.arrays[0], v.A)
    sizes = v.b / np.where(peaks > 0, peaks, np.inf)
    # A quadratic objective suggests a size too.
    on_diagonal = (P.arrays[0] == P.arrays[1]) & (v.P > 0)
    pull = (v.c[P.arrays[0][on_diagonal]] / v.P[on_diagonal]).max(initial=0)
    ladder = np.setdiff1d(np.append(sizes, pull), 0)
    limit = ladder[:-1][ladder[1:] > WIDE_GAP * ladder[:-1]].min(initial=np.inf)
    return Frozen(np.where(sizes > limit, FAR, np.diff(maps.b.tocsr().indptr) > 0))


def _is_hermitian(block: Any, order: int) -> bool:
    """A Hermitian block arrives real. Left so, it would need a row for each repeated entry."""
    if order % 2 or not block.nnz:
        return False
    basis = hermitian_basis(order)
    return bool(abs(basis.T @ (basis @ block) - block).max() <= 1e-14 * abs(block).max())


def _like_cones(dims: Any, rows: Any, start: int) -> dict[tuple[str, int], list[np.ndarray]]:
    """The rows of each cone from `start` on, by its kind and size. Like cones make one block."""
    found = defaultdict(list)
    for size in dims.soc:
        found["second-order", int(size)].append(np.arange(start, start := start + size))
    for order in dims.psd:
        own = np.arange(start, start := start + order * (order + 1) // 2)
        kind = "hermitian" if _is_hermitian(rows[own], order) else "symmetric"
        found[kind, int(order)].append(own)
    for kind in ["exponential"] * dims.exp + ["power"] * len(dims.p3d):
        found[kind, 3].append(np.arange(start, start := start + 3))
    return found


class ConeProgram:
    """`theta` holds values of the parameters, then 1. It tells which bounds are huge."""

    def __init__(self, program: Any, theta: np.ndarray) -> None:
        dims, n, width = program.cone_dims, program.x.size, len(theta)
        first = dims.zero + dims.nonneg
        count = first + sum(dims.soc) + sum(k * (k + 1) // 2 for k in dims.psd)
        count += 3 * (dims.exp + len(dims.p3d))
        rows, pairs = _by_rows(program, count)
        variable, parameter = np.divmod(pairs, width)

        bounds = np.r_[dims.zero : first, count : rows.shape[0]]
        constants = np.flatnonzero(variable == n)
        self._bounds = rows[bounds][:, constants], parameter[constants]
        self._finite = self._are_finite(theta)
        finite, every = bounds[self._finite], scipy.sparse.eye_array(rows.shape[0], format="csr")
        # With no cone at all, the row 0 <= 1 gives the solver a block.
        filler = int(not len(finite) and count == first)
        parts = [every[: dims.zero], scipy.sparse.csr_array((filler, rows.shape[0])), every[finite]]
        cones = [ConeStack("nonnegative", len(finite) + filler)] if len(finite) + filler else []
        for (kind, order), own in sorted(_like_cones(dims, rows, first).items()):
            alpha = tuple(map(float, dims.p3d)) if kind == "power" else ()
            cones.append(ConeStack(kind, order, len(own), alpha))
            parts.append(every[np.concatenate(own)])
            if kind == "hermitian":
                copies = scipy.sparse.eye_array(len(own))
                parts[-1] = scipy.sparse.kron(copies, hermitian_basis(order), "csr") @ parts[-1]
        reduction = scipy.sparse.vstack(parts, "csr")
        self.reduction = reduction[:, :count]  # from CVXPY's rows to ours

        reduced = (reduction @ rows).tocoo()
        m, row = reduced.shape[0], reduced.coords[0].astype(np.int64)
        where = variable[reduced.coords[1]] * m + row, parameter[reduced.coords[1]]
        numbers, tensor = _stored_rows(
            scipy.sparse.coo_array((reduced.data, where), ((n + 1) * m, width))
        )
        column, row = np.divmod(numbers, m)
        in_A = np.flatnonzero(column < n)
        A, in_b = -tensor[in_A], np.flatnonzero(column == n)
        b = scipy.sparse.csr_array((np.ones(len(in_b)), (row[in_b], in_b)), (m, len(row))) @ tensor
        b += scipy.sparse.csr_array(
            ([1.0] * filler, ([dims.zero] * filler, [width - 1] * filler)), b.shape
        )
        fixed = np.diff(A[:, :-1].indptr) == 0
        numbers, P = _stored_rows((0, width) if program.P is None else program.P)
        self.maps = Values(*map(scipy.sparse.coo_array, (A, b, program.q, P)))
        entries, squares = Frozen(row[in_A], column[in_A], fixed), Frozen(*np.divmod(numbers, n))
        offsets = _offsets(self.maps, entries, squares, theta)
        self.pattern = Pattern(int(n), int(dims.zero), tuple(cones), entries, offsets, squares)

    def _are_finite(self, theta: np.ndarray) -> np.ndarray:
        matrix, parameter = self._bounds
        return matrix @ theta[parameter] != np.inf

    def suits(self, theta: np.ndarray) -> bool:
        """Whether it serves these values of the parameters too."""
        if len(theta) == 1:  # there are none
            return True
        if not np.array_equal(self._are_finite(theta), self._finite):
            return False
        return _offsets(self.maps, self.pattern.A, self.pattern.P, theta) == self.pattern.offsets


def parameter_vector(program: Any, values: dict[int, Any]) -> np.ndarray:
    """The parameters by columns, in CVXPY's order, then 1."""
    theta = np.ones(program.q.shape[1])
    for parameter in program.parameters:
        start = program.param_id_to_col[parameter.id]
        theta[start : start + parameter.size] = np.ravel(values[parameter.id], order="F")
    return theta
