"""A cone program as a `Problem`: as its primal or as its dual, whichever has fewer rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._api.cones import SecondOrder
from jaxsdp._api.problem import Problem
from jaxsdp._api.solution import Solution
from jaxsdp._api.solve import solve
from jaxsdp._api.sparse import Sparse
from jaxsdp._driver.status import INACCURATE_TOL, Status, is_solved, with_sides_swapped
from jaxsdp._model.structure import Frozen
from jaxsdp.cvxpy._program import FAR, WIDE_GAP, Pattern, Values

_ROUNDINGS = 1000
_HARMLESS = 1e-6


class Outcome(NamedTuple):
    """P x + c + A'z = 0. If the status is PRIMAL_INFEASIBLE, z is a certificate."""

    x: Any
    z: Any
    value: Any
    status: Any
    iterations: Any
    differentiable: Any
    errors: Any  # of the constraints, of the dual's, and the gap


def times(values: Any, indices: Sequence[np.ndarray], size: int, x: Array) -> Array:
    """A sparse matrix with `size` rows times x."""
    rows, columns = indices
    if not len(rows):
        return jnp.zeros(size, x.dtype)
    terms = values.astype(x.dtype) * x[columns.astype(np.int32)]
    return jax.ops.segment_sum(terms, rows.astype(np.int32), size)


class _Form:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.n = pattern, pattern.variables
        self.row, self.column, _ = (x.astype(np.int32) for x in pattern.A.arrays)
        self.shapes = [cone.shape for cone in pattern.cones]
        self.cones = [SecondOrder() if c.kind == "second-order" else None for c in pattern.cones]
        blank = scipy.sparse.csr_array((pattern.zeros, 0))
        self.phi = scipy.sparse.block_diag([blank, *(cone.phi() for cone in pattern.cones)], "csr")
        self.m = self.phi.shape[0]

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


class _Dual(_Form):
    """x is our y, and the cones' duals are our X."""

    @property
    def size(self) -> int:
        return self.n + self.pattern.zeros

    def solve(self, v: Values, options: dict[str, Any]) -> tuple[Array, Array, Solution, Array]:
        zeros, flat = self.pattern.zeros, np.flatnonzero(self.row < self.pattern.zeros)
        B = (
            jnp.zeros((self.n, zeros), v.b.dtype)
            .at[self.column[flat], self.row[flat]]
            .add(v.A[flat])
        )
        A = self.sparse_rows(self.n, self.column, self.row, v.A)
        s = solve(
            Problem(self.matrices(v.b), A, -v.c[:-1], free=(v.b[:zeros], B), cones=self.cones),
            **options,
        )
        return s.y, self.coordinates(s.X).at[:zeros].add(s.u), s, with_sides_swapped(s.status)


def _matched(candidates: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Some of the candidate entries, no two in one row or column."""
    for index in (column, row):
        candidates = candidates[np.unique(index[candidates], return_index=True)[1]]
    return candidates


class _Primal(_Form):
    """The cones' points are our X, and as many variables as possible are eliminated.

    A `pivot` is a variable that a cone's coordinate equals, up to a constant: a matrix variable.
    A `defined` variable occurs in just one equation. The others are free, or `split` in two
    nonnegative parts if the quadratic term reaches them, since that acts on blocks alone.
    """

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        row, column, fixed = self.row, self.column, pattern.A.arrays[2] > 0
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
        curved = np.isin(np.arange(self.n), pattern.P.arrays[0])
        candidates = np.flatnonzero(fixed & alone_in_column & (row < pattern.zeros))
        self.defined = _matched(
            candidates[np.argsort(~curved[column[candidates]], kind="stable")], row, column
        )
        taken = np.concatenate([self.pivot, self.defined])
        self.equations = np.setdiff1d(np.arange(self.m), row[taken])
        rest = np.setdiff1d(np.arange(self.n), column[taken])
        curved[column[np.isin(row, row[self.defined][curved[column[self.defined]]])]] = True
        self.free, self.split = rest[~curved[rest]], rest[curved[rest]]
        if len(self.split):
            # Their coordinates follow those of the cones.
            identity = scipy.sparse.eye_array(len(self.split))
            self.phi = scipy.sparse.block_diag(
                [self.phi, scipy.sparse.hstack([identity, -identity])], "csr"
            )
            self.shapes.append((2 * len(self.split),))
            self.cones.append(None)
        self.rows, self.m = self.m, self.phi.shape[0]
        # Variable kept[k] is read from the coordinate source[k].
        self.kept = np.concatenate([column[self.pivot], self.split])
        self.source = np.concatenate([row[self.pivot], self.rows + np.arange(len(self.split))])
        # JAX remembers a NumPy array's type, and the quadratic term is traced with x64 on.
        for name in ("pivot", "defined", "free", "kept", "source"):
            setattr(self, name, getattr(self, name).astype(np.int32))

    @property
    def size(self) -> int:
        return len(self.equations) + len(self.free)

    def solve(self, v: Values, options: dict[str, Any]) -> tuple[Array, Array, Solution, Array]:
        row, column, n, zero = self.row, self.column, self.n, jnp.zeros(self.n, v.b.dtype)
        slope = jnp.concatenate([-1 / v.A[self.pivot], jnp.ones(len(self.split), v.b.dtype)])
        A = functools.partial(times, v.A, (row, column), self.rows)
        At = functools.partial(times, v.A, (column, row), n)
        P = functools.partial(times, v.P, self.pattern.P.arrays, n)
        defining, defined = row[self.defined], column[self.defined]

        def completed(x: Array, b: Array | float) -> Array:
            return x.at[defined].add((b - A(x))[defining] / v.A[self.defined])

        def linear(X: list[Array]) -> Array:
            picked = self.coordinates(X)[self.source] * slope
            return completed(zero.astype(picked.dtype).at[self.kept].add(picked), 0.0)

        def defining_duals(g: Array) -> Array:
            return jnp.zeros(self.rows, g.dtype).at[defining].add(-g[defined] / v.A[self.defined])

        def pulled_back(g: Array) -> tuple[list[Array], Array]:
            g = g + At(defining_duals(g))
            return self.matrices(
                jnp.zeros(self.m, g.dtype).at[self.source].add(g[self.kept] * slope)
            ), g[self.free]

        origin = completed(
            zero.at[column[self.pivot]].add(v.b[row[self.pivot]] / v.A[self.pivot]), v.b
        )
        C, c = pulled_back(v.c[:-1] + P(origin))
        equation, kept, free = np.full(self.rows, -1), np.full(n, -1), np.full(n, -1)
        for numbers, members in ((equation, self.equations), (kept, self.kept), (free, self.free)):
            numbers[members] = np.arange(len(members))
        count = len(self.equations)
        on_X, on_u = (np.flatnonzero((equation[row] >= 0) & (k[column] >= 0)) for k in (kept, free))
        rows = self.sparse_rows(
            count,
            np.concatenate([np.arange(count), equation[row[on_X]]]),
            np.concatenate([self.equations, self.source[kept[column[on_X]]]]),
            jnp.concatenate([jnp.ones(count, v.b.dtype), v.A[on_X] * slope[kept[column[on_X]]]]),
        )
        B = (
            jnp.zeros((count, len(self.free)), v.b.dtype)
            .at[equation[row[on_u]], free[column[on_u]]]
            .add(v.A[on_u])
        )

        def quadratic(X: list[Array]) -> list[Array]:
            return pulled_back(P(linear(X)))[0]

        b = (v.b - A(origin))[self.equations]
        s = solve(
            Problem(
                C, rows, b, free=(c, B), quadratic=quadratic if len(v.P) else None, cones=self.cones
            ),
            **options,
        )
        x = origin + linear(s.X) + completed(zero.at[self.free].add(s.u), 0.0)
        g = jnp.where(s.status == Status.PRIMAL_INFEASIBLE, 0, v.c[:-1] + P(x))
        z = defining_duals(g).at[self.equations].add(-s.y)
        z = z.at[row[self.pivot]].add(-(g + At(z))[column[self.pivot]] / v.A[self.pivot])
        # A bound that is a parameter may turn out to be far away after all.
        shift = jnp.abs(origin[column[self.pivot]]).max(initial=0) / (1 + jnp.abs(x).max())
        lost = shift * (jnp.abs(s.errors).max() + jnp.finfo(x.dtype).eps)
        grade = jnp.where(lost > INACCURATE_TOL, Status.STALLED, Status.INACCURATE)
        spoiled = is_solved(s.status) & (shift > WIDE_GAP) & (lost > _HARMLESS)
        return x, z, s, jnp.where(spoiled, grade, s.status).astype(jnp.int32)


def form_of(pattern: Pattern) -> _Primal | _Dual:
    primal, dual = _Primal(pattern), _Dual(pattern)
    return primal if len(pattern.P.arrays[0]) or primal.size < dual.size else dual


def _regraded(
    pattern: Pattern, v: Values, x: Array, z: Array, status: Array, errors: Array
) -> Array:
    """A stall is only inaccurate if the residuals are the rounding of a huge solution's terms."""
    (row, column, _), A = pattern.A.arrays, jnp.abs(v.A)
    terms = times(A, (row, column), len(z), jnp.abs(x)), times(A, (column, row), len(x), jnp.abs(z))
    ratios = [
        t.max(initial=0) / (1 + jnp.abs(d).max(initial=0))
        for t, d in zip(terms, (v.b, v.c[:-1]), strict=True)
    ]
    rounding = _ROUNDINGS * np.finfo(float).eps * jnp.stack(ratios)
    explained = (errors[:2] <= jnp.maximum(rounding, INACCURATE_TOL)).all()
    explained &= (errors[:2].max() > INACCURATE_TOL) & (errors[2] <= _HARMLESS)
    return jnp.where((status == Status.STALLED) & explained, jnp.int32(Status.INACCURATE), status)


@functools.partial(jax.jit, static_argnums=(0, 2))
def solve_cones(pattern: Pattern, v: Values, options: tuple[tuple[str, Any], ...]) -> Outcome:
    # The user's rules of promotion are for the user's own code.
    with jax.numpy_dtype_promotion("standard"):
        form = form_of(pattern)
        x, z, solution, status = form.solve(v, dict(options))
    value = v.c[-1] + x @ (v.c[:-1] + times(v.P, pattern.P.arrays, len(x), x) / 2)
    errors = jnp.abs(solution.errors).reshape(3, 2).max(1)
    errors = errors if isinstance(form, _Primal) else errors[np.array([1, 0, 2], np.int32)]
    status = _regraded(pattern, v, x, z, status, errors)
    return Outcome(x, z, value, status, solution.iterations, solution.differentiable, errors)
