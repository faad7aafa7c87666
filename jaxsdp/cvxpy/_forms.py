"""A cone program as a `Problem`: as its primal or as its dual."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._api.free import Entries, Ties, with_dual_quadratic
from jaxsdp._api.problem import Problem
from jaxsdp._api.solution import Solution
from jaxsdp._api.sparse import Sparse
from jaxsdp._driver.status import INACCURATE_TOL, Status, is_solved, with_sides_swapped
from jaxsdp._model.structure import Frozen
from jaxsdp.cvxpy._program import FAR, WIDE_GAP, Pattern, Values

HARMLESS = 1e-6  # an error that leaves an answer optimal in the model's own terms


def times(values: Any, indices: Sequence[np.ndarray], size: int, x: Array) -> Array:
    """A sparse matrix with `size` rows times x."""
    rows, columns = indices
    if not len(rows):
        return jnp.zeros(size, x.dtype)
    terms = values.astype(x.dtype) * x[columns.astype(np.int32)]
    return jax.ops.segment_sum(terms, rows.astype(np.int32), size)


class Form(abc.ABC):
    is_iterative = False  # its quadratic term acts on blocks, so it needs conjugate gradients

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.n = pattern, pattern.variables
        self.row, self.column, _ = (x.astype(np.int32) for x in pattern.A.arrays)
        self.shapes = [cone.shape for cone in pattern.cones]
        self.cones = [cone.declared for cone in pattern.cones]
        blank = scipy.sparse.csr_array((pattern.zeros, 0))
        images = [cone.phi(dual=isinstance(self, Dual)) for cone in pattern.cones]
        self.phi = scipy.sparse.block_diag([blank, *images], "csr")
        self.m = self.phi.shape[0]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The unknowns of its Newton system."""

    @abc.abstractmethod
    def problem(self, v: Values) -> tuple[Problem, Ties | None]: ...

    @abc.abstractmethod
    def read(self, v: Values, X: Any, y: Array, u: Array, is_ray: Any) -> tuple[Array, Array]:
        """x and z, from the problem's solution, or from y as a certificate."""

    @abc.abstractmethod
    def status(self, v: Values, s: Solution, x: Array) -> Array: ...

    def blocks(self, flat: Array) -> list[Array]:
        pieces = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def coordinates(self, X: list[Array]) -> Array:
        phi = self.phi.tocoo()
        return times(phi.data, phi.coords, self.m, jnp.concatenate([x.ravel() for x in X]))

    def matrices(self, z: Array) -> list[Array]:
        phi = self.phi.tocoo()
        return self.blocks(times(phi.data, phi.coords[::-1], phi.shape[1], z))

    def sparse_rows(
        self, count: int, rows: np.ndarray, coordinates: np.ndarray, values: Array
    ) -> list[Sparse]:
        """Constraint matrices, in which term k adds values[k] phi[coordinates[k]] to rows[k]."""
        picked = self.phi[coordinates].tocoo()
        term, position = picked.coords
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        order = np.argsort(position, kind="stable")
        cuts = np.searchsorted(position[order], ends[:-1])
        pieces = jnp.split(
            values[term[order]] * picked.data[order] if len(term) else values[:0], cuts
        )
        return [
            Sparse(piece, Frozen(rows[term[k]], position[k] - end + size), (count, size), False)
            for piece, k, end, size in zip(
                pieces, np.split(order, cuts), ends, map(math.prod, self.shapes), strict=True
            )
        ]


class Dual(Form):
    """x is our y, and the cones' duals are our X."""

    @property
    def size(self) -> int:
        return self.n + self.pattern.zeros + len(np.unique(self.pattern.P.arrays[0]))

    def problem(self, v: Values) -> tuple[Problem, Ties | None]:
        zeros, flat = self.pattern.zeros, np.flatnonzero(self.row < self.pattern.zeros)
        B = Entries(self.column[flat], self.row[flat], v.A[flat])
        free: Any = v.b[:zeros], B.sparse(self.n, zeros)
        ties = None
        if len(v.P):
            row, column = self.pattern.P.arrays
            free, ties = with_dual_quadratic(v.b[:zeros], B, Entries(row, column, v.P), self.n)
        A = self.sparse_rows(self.n, self.column, self.row, v.A)
        return Problem(self.matrices(v.b), A, -v.c[:-1], free=free, cones=self.cones), ties

    def read(self, v: Values, X: Any, y: Array, u: Array, is_ray: Any) -> tuple[Array, Array]:
        zeros = self.pattern.zeros
        return y, self.coordinates(X).at[:zeros].add(u[:zeros])

    def status(self, v: Values, s: Solution, x: Array) -> Array:
        return with_sides_swapped(s.status)


def _matched(candidates: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Some of the candidate entries, no two in one row or column."""
    for index in (column, row):
        candidates = candidates[np.unique(index[candidates], return_index=True)[1]]
    return candidates


class Primal(Form):
    """The cones' points are our X, and as many variables as possible are eliminated.

    A `pivot` is a variable that a cone's coordinate equals, up to a constant: a matrix variable.
    A `defined` variable occurs in just one equation. The others are free. So are all that the
    quadratic term reaches, unless it `is_iterative`.
    """

    def __init__(self, pattern: Pattern, is_iterative: bool = False) -> None:
        super().__init__(pattern)
        self.is_iterative, curved = is_iterative, np.isin(np.arange(self.n), pattern.P.arrays[0])
        row, column, fixed = self.row, self.column, pattern.A.arrays[2] > 0
        fixed &= is_iterative | ~curved[column]
        alone_in_row = np.bincount(row, minlength=self.m)[row] == 1
        alone_in_column = np.bincount(column, minlength=self.n)[column] == 1
        # Measured from a bound that is far away, a variable would lose its digits.
        offset = pattern.offsets.arrays[0]
        candidates = np.flatnonzero(fixed & alone_in_row & (row >= pattern.zeros))
        candidates = candidates[offset[row[candidates]] != FAR][::-1]
        # A block wins an entry over a bound, and a cone at the origin over one that is shifted.
        sizes = [pattern.zeros, *(cone.phi().shape[0] for cone in pattern.cones)]
        cone = np.repeat(np.arange(len(sizes)), sizes)
        is_bound = np.array([True, *(c.kind == "nonnegative" for c in pattern.cones)])[cone]
        rank = np.where(is_bound, 2 + offset, np.bincount(cone, offset)[cone] > 0)
        order = np.argsort(rank[row[candidates]], kind="stable")
        self.pivot = _matched(candidates[order], row, column)
        candidates = np.flatnonzero(fixed & alone_in_column & (row < pattern.zeros))
        self.defined = _matched(
            candidates[np.argsort(~curved[column[candidates]], kind="stable")], row, column
        )
        taken = np.concatenate([self.pivot, self.defined])
        self.equations = np.setdiff1d(np.arange(self.m), row[taken])
        self.free = np.setdiff1d(np.arange(self.n), column[taken])
        curved[column[np.isin(row, row[self.defined][curved[column[self.defined]]])]] = True
        # JAX remembers a NumPy array's type, and a form is traced with x64 both on and off.
        self.pivot, self.defined, self.free, self.equations = (
            x.astype(np.int32) for x in (self.pivot, self.defined, self.free, self.equations)
        )
        self.is_possible = not (is_iterative and curved[self.free].any())

    @property
    def size(self) -> int:
        return len(self.equations) + len(self.free)

    def _maps(self, v: Values) -> tuple[Any, Any, Any]:
        """A, A' and P."""
        return (
            functools.partial(times, v.A, (self.row, self.column), self.m),
            functools.partial(times, v.A, (self.column, self.row), self.n),
            functools.partial(times, v.P, self.pattern.P.arrays, self.n),
        )

    def _completed(self, v: Values, x: Array, b: Array | float) -> Array:
        """With the defined variables."""
        left = (b - self._maps(v)[0](x))[self.row[self.defined]]
        return x.at[self.column[self.defined]].add(left / v.A[self.defined])

    def _from_cones(self, v: Values, s: Array, b: Array | float) -> Array:
        """The x whose pivots are -s over their coefficients."""
        pivots = -s[self.row[self.pivot]] / v.A[self.pivot]
        return self._completed(
            v, jnp.zeros(self.n, s.dtype).at[self.column[self.pivot]].add(pivots), b
        )

    def _defining_duals(self, v: Values, g: Array) -> Array:
        duals = -g[self.column[self.defined]] / v.A[self.defined]
        return jnp.zeros(self.m, g.dtype).at[self.row[self.defined]].add(duals)

    def _pulled_back(self, v: Values, g: Array) -> tuple[list[Array], Array]:
        """A gradient in x, as one in the blocks and the free variables."""
        g = g + self._maps(v)[1](self._defining_duals(v, g))
        slopes = -g[self.column[self.pivot]] / v.A[self.pivot]
        blocks = self.matrices(jnp.zeros(self.m, g.dtype).at[self.row[self.pivot]].add(slopes))
        return blocks, g[self.free]

    def problem(self, v: Values) -> tuple[Problem, None]:
        row, column, count, k = self.row, self.column, len(self.equations), len(self.free)
        (A, _, P), origin = self._maps(v), self._from_cones(v, -v.b, v.b)
        C, c = self._pulled_back(v, v.c[:-1] + P(origin))
        equation, pivot, free = np.full(self.m, -1), np.full(self.n, -1), np.full(self.n, -1)
        equation[self.equations], free[self.free] = np.arange(count), np.arange(k)
        pivot[column[self.pivot]] = self.pivot
        on_X, on_u = (
            np.flatnonzero((equation[row] >= 0) & (x[column] >= 0)) for x in (pivot, free)
        )
        rows = self.sparse_rows(
            count,
            np.concatenate([np.arange(count), equation[row[on_X]]]),
            np.concatenate([self.equations, row[pivot[column[on_X]]]]),
            jnp.concatenate([jnp.ones(count, v.b.dtype), -v.A[on_X] / v.A[pivot[column[on_X]]]]),
        )
        B = Entries(equation[row[on_u]], free[column[on_u]], v.A[on_u]).sparse(count, k)
        own = None
        if len(v.P) and not self.is_iterative:
            i, j = self.pattern.P.arrays
            own = Entries(free[i], free[j], v.P).sparse(k, k)

        def on_blocks(X: list[Array]) -> list[Array]:
            return self._pulled_back(v, P(self._from_cones(v, self.coordinates(X), 0.0)))[0]

        b, quadratic = (v.b - A(origin))[self.equations], on_blocks if self.is_iterative else None
        return Problem(C, rows, b, free=(c, B, own), quadratic=quadratic, cones=self.cones), None

    def read(self, v: Values, X: Any, y: Array, u: Array, is_ray: Any) -> tuple[Array, Array]:
        (_, At, P), pivot = self._maps(v), self.pivot
        free = self._completed(v, jnp.zeros(self.n, u.dtype).at[self.free].add(u), 0.0)
        x = self._from_cones(v, self.coordinates(X) - v.b, v.b) + free
        g = jnp.where(is_ray, 0, v.c[:-1] + P(x))
        z = self._defining_duals(v, g).at[self.equations].add(-y)
        return x, z.at[self.row[pivot]].add(-(g + At(z))[self.column[pivot]] / v.A[pivot])

    def status(self, v: Values, s: Solution, x: Array) -> Array:
        pivot = self.pivot
        # A bound that is a parameter may turn out to be far away after all.
        shift = jnp.abs(v.b[self.row[pivot]] / v.A[pivot]).max(initial=0) / (1 + jnp.abs(x).max())
        lost = shift * (jnp.abs(s.errors).max() + jnp.finfo(x.dtype).eps)
        grade = jnp.where(lost > INACCURATE_TOL, Status.STALLED, Status.INACCURATE)
        spoiled = is_solved(s.status) & (shift > WIDE_GAP) & (lost > HARMLESS)
        return jnp.where(spoiled, grade, s.status).astype(jnp.int32)
