"""The cheap tests for a side without an interior.

The primal has none if some w has b'w = 0, and A'w in the dual cones but not zero. The dual has none
if some d in the cones, but not zero there, has A d = 0 and c'd = 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._reduce import null_spaces
from jaxsdp._reduce.linear import Linear, peaks, scattered, selection
from jaxsdp._reduce.program import Program, digest, remembered

_MOST_ENTRIES = 5000  # of a linear program
_MOST_ROUNDS = 50


def semidefinite_rows(p: Program) -> np.ndarray:
    """Signs for the rows that are certificates on their own, and zeros for the others."""
    zero = np.flatnonzero(p.b == 0)
    rows = p.A[zero]
    row, column, values, _ = Linear.of(rows)
    (block, i, j), is_diagonal = p.places(column), np.isin(column, p.diagonal)

    def having(mask: np.ndarray) -> np.ndarray:
        return np.bincount(row[mask], minlength=len(zero)) > 0

    signs = 1.0 * having(is_diagonal & (values > 0)) - having(is_diagonal & (values < 0))
    signs[having(~is_diagonal & (p.orders[block] == 0))] = 0
    at = np.flatnonzero((i != j) & (signs[row] != 0))
    if len(at):  # the minors of order two rule out most rows at once
        minors = np.prod([rows[row[at], p.coordinates(block, k, k)[at]] for k in (i, j)], 0)
        signs[row[at][values[at] ** 2 > 1.001 * minors]] = 0
    for k, own in np.unique(np.stack([row[at], block[at]], 1)[signs[row[at]] != 0], axis=0):
        line = np.arange(rows.indptr[k], rows.indptr[k + 1])
        inside, n = line[block[line] == own], p.orders[own]
        Z = Linear(i[inside], j[inside], signs[k] * values[inside], (n, n))
        signs[k] *= bool(signs[k]) and null_spaces.of_semidefinite(Z.matrix()) is not None
    return scattered(signs, zero, len(p.b))


def _signs(E: Any, G: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which unknowns of E w = 0 and G w >= 0 may rise, and which may fall, by the signs alone."""
    row, column, values, (_, n) = Linear.of(scipy.sparse.vstack([E, -E, G]))
    rises, falls = np.ones((2, n), bool)
    for _ in range(_MOST_ROUNDS):
        # A term can be negative only if another in its row can be positive.
        helps = np.where(values > 0, rises[column], falls[column])
        is_alone, before = np.bincount(row, helps)[row] == helps, rises.sum() + falls.sum()
        falls[column[is_alone & (values > 0)]] = rises[column[is_alone & (values < 0)]] = False
        if rises.sum() + falls.sum() == before:
            break
        live = (rises | falls)[column]
        row, column, values = row[live], column[live], values[live]
    return rises, falls


def _opposites(E: Any, G: Any) -> np.ndarray:
    """A solution from pairs of unknowns that cancel everywhere but in their own rows of G."""
    is_own, rng = np.diff(G.indptr) == 1, np.random.default_rng(0)
    signs = np.sign(G[is_own].sign().sum(0))
    shared = scipy.sparse.vstack([E, G[~is_own]]).tocsr()
    first, second = (shared.T @ rng.uniform(1, 2, (shared.shape[0], 2))).T * signs
    usable = np.flatnonzero(first != 0)
    ratios, w = np.round(second[usable] / first[usable], 11), np.zeros(len(signs))
    kinds = np.unique(ratios, return_inverse=True)[1]
    up, down = (np.bincount(kinds, side) for side in (first[usable] > 0, first[usable] < 0))
    share = np.where(first[usable] > 0, down[kinds], up[kinds])
    w[usable] = signs[usable] * share / np.abs(first[usable])
    return w


def _homogeneous(E: Any, G: Any, wanted: np.ndarray) -> np.ndarray | None:
    """A w with E w = 0 and G w >= 0, at which some of the `wanted` rows of G are positive."""
    rises, falls = _signs(E, G)
    live = np.flatnonzero(rises | falls)
    E, G, n = E[:, live], G[:, live], len(rises)
    is_open = (G > 0) @ rises[live] | (G < 0) @ falls[live]
    if not (is_open & wanted).any():
        return None
    if E.nnz + G.nnz > _MOST_ENTRIES:
        w = _opposites(E, G)
    else:
        w = _widest(E[np.diff(E.indptr) > 0], G[np.diff(G.indptr) > 0])
    is_positive = G @ w > 1e-9 * (abs(G) @ np.abs(w))
    return scattered(w, live, n) if (is_positive & wanted).any() else None


def _widest(E: Any, G: Any) -> np.ndarray:
    """The w that makes the most rows of G positive, by a linear program."""
    from scipy.optimize import LinearConstraint, milp  # few problems pay for the import

    (count, n), rows = G.shape, scipy.sparse.vstack([G, E]).tocoo()
    rows.data = rows.data / peaks(rows.coords[0], rows.data, rows.shape[0])[rows.coords[0]]
    matrix = scipy.sparse.hstack([rows, -scipy.sparse.eye_array(rows.shape[0], count)])
    upper = np.where(np.arange(rows.shape[0]) < count, np.inf, 0)
    bounds = np.repeat([[-np.inf, 0], [np.inf, 1]], [n, count], 1)
    costs = np.repeat([0, -1], [n, count])
    found = milp(costs, constraints=LinearConstraint(matrix, 0, upper), bounds=tuple(bounds))
    return found.x[:n] if found.success else np.zeros(n)


def _wanted(p: Program, is_thorough: bool) -> np.ndarray:
    """Engines cope with a nonnegative number that is always zero, so those are sought last."""
    return is_thorough | (p.orders[p.places(p.diagonal)[0]] > 1)


def _of_primal(p: Program, is_thorough: bool) -> np.ndarray | None:
    wanted, diagonal = _wanted(p, is_thorough), selection(p.diagonal, len(p.c)) @ p.A.T
    if (p.b == 0).any() and ((diagonal @ (signs := semidefinite_rows(p)) > 0) & wanted).any():
        return signs
    row, column, values, _ = Linear.of(p.A)
    at = ~np.isin(column, p.diagonal)
    touched, line = np.unique(column[at], return_inverse=True)
    others = Linear(line, row[at], values[at], (len(touched), len(p.b))).matrix()
    return _homogeneous(scipy.sparse.vstack([others, p.b[None]]).tocsr(), diagonal.tocsr(), wanted)


def of_primal(p: Program, is_thorough: bool) -> np.ndarray | None:
    """w, from single rows or with a diagonal A'w."""
    key = "primal certificate", p.rows_key, digest(p.b), is_thorough
    return remembered(key, lambda: _of_primal(p, is_thorough))


def of_dual(p: Program, is_thorough: bool) -> np.ndarray | None:
    """A diagonal d."""

    def found(has_costs: bool) -> np.ndarray | None:
        at = np.append(p.diagonal, p.size + np.arange(p.free))
        costs = scipy.sparse.csr_array(has_costs * p.c[at][None])
        E = scipy.sparse.vstack([p.A @ selection(at, len(p.c)).T, costs]).tocsr()
        G = scipy.sparse.eye_array(len(p.diagonal), len(at), format="csr")
        d = _homogeneous(E, G, _wanted(p, is_thorough))
        return None if d is None else scattered(d, at, len(p.c))

    # Costs change more often than rows, and the rows alone mostly settle it.
    key = "dual certificate", p.rows_key, is_thorough
    return found(True) if remembered(key, lambda: found(False) is not None) else None
