"""Find the equations that others imply, right side included. They keep their place, and are masked.

Concrete rows are searched once, on the host, and the Newton system then leaves out the
`implied_rows`. Otherwise the program searches, if the data have been rounded: solved as given, the
difference between two rounded copies would be one more, random, constraint. The rows are the
primal's equations, and the columns of the free variables are the dual's.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array, lax

from jaxsdp._linalg import dense, elimination, lanes
from jaxsdp._linalg.blocks import or_one
from jaxsdp._linalg.indexing import sum_into, take
from jaxsdp._linalg.matrix import Matrix
from jaxsdp._linalg.parts import Clique, Columns, Gram, Part, Terms, summed, weighted_gram
from jaxsdp._linalg.quasidefinite import SparseFactor, assembled
from jaxsdp._model.assembly import generic
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.sdp import Sdp
from jaxsdp._problem.checks import Checked
from jaxsdp._problem.sparse import Sparse

_MISMATCH = 100  # roundings
_MOST_WORK = 2**27  # on the host
_INDEPENDENT, _ROUNDING = 1e-4, 1e-13
_PROBES = 8
_MOST_TERMS = 20  # times the numbers that the Newton system's factor holds


class Independent(NamedTuple):
    """None where no search was made."""

    rows: Array | None = None
    columns: Array | None = None

    def applied(self, sdp: Sdp) -> Sdp:
        if self.rows is not None:
            mask = self.rows if sdp.row_mask is None else sdp.row_mask & self.rows
            sdp = dataclasses.replace(sdp, row_mask=mask)
        if self.columns is None:
            return sdp
        B, c, change = sdp.B.scaled(None, self.columns), sdp.c * self.columns, sdp.change
        return dataclasses.replace(sdp, B=B, c=c, change=change and self.applied(change))

    def filled(self, sdp: Sdp) -> Independent:
        """With arrays of the type and the lanes of b and c, also where no search was made."""
        pairs = zip(self, (sdp.b, sdp.c), strict=True)
        return Independent(*(jnp.ones_like(like) * (1 if x is None else x) for x, like in pairs))

    def tolerance(self, tol: Array, rounding: float) -> Array:
        """On the residuals of all equations. What is set aside holds to the others' rounding."""
        for mask in (x for x in self if x is not None):
            tol = jnp.maximum(tol, jnp.where(mask.all(0), 0, 4 * rounding * len(mask) ** 0.5))
        return tol


def _gram(B: Matrix, like: Array) -> list[Part]:
    """B B', with the lanes of `like`."""
    (m, k), values = B.shape, B.values * like
    if not values.size:
        return []
    if B.pattern is None:
        return [Clique(np.arange(m), weighted_gram(values, like))]
    keys, place = np.unique(B.pattern[0] * k + B.pattern[1], return_inverse=True)
    columns = Columns(*np.divmod(keys, k))
    ones = jnp.broadcast_to(like, (1, len(columns.counts), len(like)))
    return [Gram(columns, sum_into(values, place, len(keys))[None], ones, ())]


def _dense_search(
    parts: Sequence[Part], b: Array, ridge: float, like: Array
) -> tuple[Array, Array]:
    """Row k of the inverse factor is the combination of equations up to k that is nearest to zero.

    Returns its squared norm, and its product with b.
    """
    gram = summed(parts, len(b), like)
    eye = lanes.identity_like(gram)
    combinations = dense.cholesky(gram + ridge * eye).forward(jnp.broadcast_to(eye, gram.shape))
    return (combinations**2).sum(1), (combinations * b).sum(1)


def _sparse_search(
    parts: Sequence[Part], b: Array, ridge: float, like: Array, most: float
) -> tuple[Array, Array] | None:
    """Likewise, with the norms estimated. None if the matrix has more than the `most` terms."""
    counts = [part.columns.counts for part in parts if isinstance(part, Gram)]
    if sum((x.astype(float) ** 2).sum() for x in counts) > most:
        return None
    n, each = len(b), np.arange(len(b))
    terms = [Terms(each, each, jnp.full((n, len(like)), ridge, b.dtype))]
    for part in parts:
        if isinstance(part, Gram):
            part = part.terms(part.columns.counts > 0)
        terms.append(part.terms() if isinstance(part, Clique) else part)
    i, j = (np.concatenate(index) for index in zip(*(t[:2] for t in terms), strict=True))
    pattern = scipy.sparse.coo_array((np.ones(len(i), bool), (i, j)), (n, n))
    plan = elimination.planned(pattern + pattern.T, np.ones(n))
    if plan is None or plan.numbers > most:
        return None
    factor = SparseFactor.of(plan, assembled(plan, terms, like))

    def estimated() -> tuple[Array, Array]:
        probes = generic(n * _PROBES, b).reshape(_PROBES, n, 1) * like
        images = lax.map(lambda x: factor.forward(plan, x), probes)
        wide = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], b.shape[-1])), factor)
        # Erring upwards only takes a few more roundings for one.
        return 20 * (images**2).mean(0), wide.forward(plan, b)

    nothing = jnp.zeros((n, len(like)), b.dtype), jnp.zeros_like(b)
    return lax.cond((factor.least_pivot < ridge**0.5).any(), estimated, lambda: nothing)


def _are_needed(
    sdp: Sdp, parts: Sequence[Part], b: Array, like: Array, rounding: float
) -> Array | None:
    """For equations of norm one, whose Gram matrix is in `parts`."""
    ridge = max((4 * rounding) ** 2, 100 * float(jnp.finfo(b.dtype).eps))
    plan = newton_plan(sdp.layout.structure).elimination
    found = plan and _sparse_search(parts, b, ridge, like, _MOST_TERMS * plan.numbers)
    if not found and plan and len(b) > dense.EXPLICIT_ORDER:
        return None
    squares, mismatch = found or _dense_search(parts, b, ridge, like)
    return ~((ridge * squares > 0.5) & (jnp.abs(mismatch) <= _MISMATCH * rounding * squares**0.5))


def needed_rows(sdp: Sdp, rounding: float) -> Array | None:
    if sdp.layout.structure.equations < 2 or sdp.layout.structure.implied is not None:
        return None
    like = jnp.ones_like(sdp.A.groups[0].row_squares()[0])  # one lane, if the batch shares the rows
    parts = [*sdp.layout.unit_gram(sdp.A, like), *_gram(sdp.B, like)]
    return _are_needed(sdp, parts, sdp.b, like, rounding)


def needed_columns(sdp: Sdp, rounding: float) -> Array | None:
    """Of the free variables that are not tied. No other quadratic term may touch those."""
    k = len(sdp.c) - (0 if sdp.ties is None else len(sdp.ties))
    if k < 2:
        return None
    if sdp.B.pattern is None:
        transposed = Matrix((k, len(sdp.b)), sdp.B.values[:, :k].swapaxes(0, 1))
    else:
        (row, column), own = sdp.B.pattern, np.flatnonzero(sdp.B.pattern[1] < k)
        transposed = Matrix((k, len(sdp.b)), take(sdp.B.values, own), (column[own], row[own]))
    scale = 1 / jnp.sqrt(or_one(transposed.row_squares()))
    parts = _gram(transposed.scaled(scale, None), like := jnp.ones_like(scale[0]))
    if (needed := _are_needed(sdp, parts, sdp.c[:k] * scale, like, rounding)) is None:
        return None
    return jnp.pad(needed, [(0, len(sdp.c) - k), (0, 0)], constant_values=True)


def _flat(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    if not isinstance(x, Sparse):
        return x.reshape(-1, *shape)
    row, position, values = x.entries()
    flat = np.zeros((x.shape[0], np.prod(shape)), np.result_type(values, float))
    np.add.at(flat, (row, position), values)
    return flat.reshape(-1, *shape)


def _equations(p: Checked) -> np.ndarray:
    """The rows as they act on the variables, without the columns that none of them has."""
    blocks = [_flat(p.B, p.c.shape)] if len(p.c) else []
    for A, C, cone in zip(p.A, p.C, p.cones, strict=True):
        rows = _flat(A, C.shape) * np.float64(1)
        rows = rows + rows.mT.conj() if C.ndim == 2 and not cone else rows
        blocks += [rows.real, rows.imag]
    A = np.hstack([x.reshape(len(p.b), -1) for x in blocks])
    return A[:, A.any(0)]


def implied_rows(p: Checked) -> tuple[int, ...] | None:
    """The equations that are combinations of clearly independent ones, with b, to the last digits.

    None if that is not known: the data are traced or large, or some rows are nearly dependent.
    """
    data = [x.values if isinstance(x, Sparse) else x for x in (*p.A, p.B, p.b)]
    m, size = len(p.b), len(p.c) + sum(C.size for C in p.C)
    if not all(isinstance(x, np.ndarray) for x in data) or m * m * size > _MOST_WORK:
        return None
    if m < 2 or not (A := _equations(p)).size:
        return None
    lengths = np.where(A.any(1), np.abs(A).max(1), 1)
    rows = np.column_stack([A, p.b]) / lengths[:, None]
    R, order = scipy.linalg.qr(rows[:, :-1].T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(R)) > _INDEPENDENT)
    shares = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
    shares[np.abs(shares) < _ROUNDING] = 0
    basis, rest = rows[order[:rank]], rows[order[rank:]]
    exact = np.abs(shares @ basis - rest) <= _ROUNDING * (np.abs(shares) @ np.abs(basis))
    return tuple(sorted(order[rank:].tolist())) if exact.all() else None
