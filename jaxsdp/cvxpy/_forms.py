"""A cone program as a `Problem`: as its primal or as its dual."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._model.real_form import namespace
from jaxsdp._problem.origin import Origin
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._problem.sparse import Frozen, Sparse, Triplets
from jaxsdp._problem.status import INACCURATE_TOL, Status, is_solved
from jaxsdp._reduce import sides
from jaxsdp._reduce.linear import joined, scattered, times
from jaxsdp.cvxpy._program import FAR, WIDE_GAP, Pattern, Values

HARMLESS = 1e-6  # an error that leaves an answer optimal in the model's own terms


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
        self.m, self._phi_entries = self.phi.shape[0], self.phi.tocoo()

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The unknowns of its Newton system."""

    @abc.abstractmethod
    def problem(self, v: Values) -> tuple[Problem, Origin]: ...

    @abc.abstractmethod
    def read(self, v: Values, X: Any, y: Array, u: Array, is_ray: Any) -> tuple[Array, Array]:
        """x and z, from the problem's solution, or from y as a certificate."""

    @abc.abstractmethod
    def graded(self, v: Values, s: Solution, x: Array) -> Solution:
        """With the status and the errors of the cone program."""

    def blocks(self, flat: Array) -> list[Array]:
        pieces = namespace(flat).split(
            flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        )
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def coordinates(self, X: list[Array]) -> Array:
        phi = self._phi_entries
        return times(phi.data, phi.coords, self.m, joined(*(x.ravel() for x in X)))

    def matrices(self, z: Array) -> list[Array]:
        phi = self._phi_entries
        return self.blocks(times(phi.data, phi.coords[::-1], phi.shape[1], z))

    def rows_of(
        self, count: int, rows: np.ndarray, coordinates: np.ndarray
    ) -> Callable[[Any], list[Sparse]]:
        """From values to constraint matrices: values[k] phi[coordinates[k]] is added to rows[k]."""
        picked = self.phi[coordinates].tocoo()
        (term, position), sizes = picked.coords, list(map(math.prod, self.shapes))
        order, ends = np.argsort(position, kind="stable"), np.cumsum(sizes)
        cuts = np.searchsorted(position[order], ends[:-1])
        blocks = zip(np.split(order, cuts), ends, sizes, strict=True)
        patterns = [
            (Frozen(rows[term[k]], position[k] - end + size), (count, size))
            for k, end, size in blocks
        ]
        source, factors = term[order].astype(np.int32), picked.data[order]

        def matrices(values: Any) -> list[Sparse]:
            pieces = namespace(values).split(values[source] * factors.astype(values.dtype), cuts)
            return [Sparse(x, *pattern, False) for x, pattern in zip(pieces, patterns, strict=True)]

        return matrices


class Dual(Form):
    """x is our y, and the cones' duals are our X."""

    @property
    def size(self) -> int:
        return self.n + self.pattern.zeros + len(np.unique(self.pattern.P.arrays[0]))

    @functools.cached_property
    def _rows(self) -> Callable[[Any], list[Sparse]]:
        return self.rows_of(self.n, self.column, self.row)

    def problem(self, v: Values) -> tuple[Problem, Origin]:
        zeros, flat = self.pattern.zeros, np.flatnonzero(self.row < self.pattern.zeros)
        B = Triplets(self.column[flat], self.row[flat], v.A[flat]).sparse(self.n, zeros)
        P = Sparse(v.P, self.pattern.P, (self.n, self.n), False) if len(v.P) else None
        return sides.posed(
            self.matrices(v.b), self._rows(v.A), -v.c[:-1], (v.b[:zeros], B), P, self.cones
        )

    def read(self, v: Values, X: Any, y: Array, u: Array, is_ray: Any) -> tuple[Array, Array]:
        zeros = self.pattern.zeros
        return y, joined(u[:zeros], self.coordinates(X)[zeros:])

    def graded(self, v: Values, s: Solution, x: Array) -> Solution:
        return sides.swapped(s)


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
        return x + scattered(left / v.A[self.defined], self.column[self.defined], self.n)

    def _from_cones(self, v: Values, s: Array, b: Array | float) -> Array:
        """The x whose pivots are -s over their coefficients."""
        pivots = -s[self.row[self.pivot]] / v.A[self.pivot]
        return self._completed(v, scattered(pivots, self.column[self.pivot], self.n), b)

    def _defining_duals(self, v: Values, g: Array) -> Array:
        duals = -g[self.column[self.defined]] / v.A[self.defined]
        return scattered(duals, self.row[self.defined], self.m)

    def _pulled_back(self, v: Values, g: Array) -> tuple[list[Array], Array]:
        """A gradient in x, as one in the blocks and the free variables."""
        g = g + self._maps(v)[1](self._defining_duals(v, g))
        slopes = -g[self.column[self.pivot]] / v.A[self.pivot]
        blocks = self.matrices(scattered(slopes, self.row[self.pivot], self.m))
        return blocks, g[self.free]

    @functools.cached_property
    def _matrices(self) -> Callable[[Values], tuple[list[Sparse], Sparse, Sparse | None]]:
        """From the values to the rows on the blocks and on the free variables, and to their P."""
        row, column, count, k = self.row, self.column, len(self.equations), len(self.free)
        equation, pivot, free = (
            np.full(self.m, -1),
            np.full(self.n, -1, np.int32),
            np.full(self.n, -1),
        )
        equation[self.equations], free[self.free] = np.arange(count), np.arange(k)
        pivot[column[self.pivot]] = self.pivot
        on_X, on_u = (
            np.flatnonzero((equation[row] >= 0) & (x[column] >= 0)).astype(np.int32)
            for x in (pivot, free)
        )
        pivots, (i, j) = pivot[column[on_X]], self.pattern.P.arrays
        rows = self.rows_of(
            count,
            np.concatenate([np.arange(count), equation[row[on_X]]]),
            np.concatenate([self.equations, row[pivots]]),
        )
        in_B, in_P = Frozen(equation[row[on_u]], free[column[on_u]]), Frozen(free[i], free[j])
        return lambda v: (
            rows(joined(np.ones(count, v.A.dtype), -v.A[on_X] / v.A[pivots])),
            Sparse(v.A[on_u], in_B, (count, k), False),
            Sparse(v.P, in_P, (k, k), False) if len(v.P) and not self.is_iterative else None,
        )

    def problem(self, v: Values) -> tuple[Problem, Origin]:
        (A, _, P), origin = self._maps(v), self._from_cones(v, -v.b, v.b)
        (C, c), (rows, B, own) = self._pulled_back(v, v.c[:-1] + P(origin)), self._matrices(v)

        def on_blocks(X: list[Array]) -> list[Array]:
            return self._pulled_back(v, P(self._from_cones(v, self.coordinates(X), 0.0)))[0]

        b, quadratic = (v.b - A(origin))[self.equations], on_blocks if self.is_iterative else None
        return Problem(
            C, rows, b, free=(c, B, own), quadratic=quadratic, cones=self.cones
        ), Origin()

    def read(self, v: Values, X: Any, y: Array, u: Array, is_ray: Any) -> tuple[Array, Array]:
        (_, At, P), pivot = self._maps(v), self.pivot
        free = self._completed(v, scattered(u, self.free, self.n), 0.0)
        x = self._from_cones(v, self.coordinates(X) - v.b, v.b) + free
        g = namespace(x, is_ray).where(is_ray, 0, v.c[:-1] + P(x))
        z = self._defining_duals(v, g) - scattered(y, self.equations, self.m)
        return x, z - scattered(
            (g + At(z))[self.column[pivot]] / v.A[pivot], self.row[pivot], self.m
        )

    def graded(self, v: Values, s: Solution, x: Array) -> Solution:
        pivot, xp = self.pivot, namespace(x)
        # A bound that is a parameter may turn out to be far away after all.
        shift = abs(v.b[self.row[pivot]] / v.A[pivot]).max(initial=0) / (1 + abs(x).max())
        lost = shift * (abs(s.errors).max() + np.finfo(x.dtype).eps)
        grade = xp.where(lost > INACCURATE_TOL, Status.STALLED, Status.INACCURATE)
        spoiled = is_solved(s.status) & (shift > WIDE_GAP) & (lost > HARMLESS)
        return dataclasses.replace(s, status=xp.where(spoiled, grade, s.status).astype(np.int32))
