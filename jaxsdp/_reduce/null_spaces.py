"""Sparse bases of null spaces. A rank that rounding leaves in doubt is never decided."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxsdp._reduce.linear import peaks, selection

_CLEAR = 1e-9  # a pivot, where the diagonal is one
_NOISE = 1e-11
_MOST_UNKNOWNS = 3000  # of a dense factorisation
_MOST_NUMBERS = 10**8
_MOST_ROUNDS = 50
_DENSE_SHARE = 0.05


class NullSpace(NamedTuple):
    """The basis has the identity in its `free` rows."""

    basis: Any
    free: np.ndarray

    @property
    def pivots(self) -> np.ndarray:
        return np.delete(np.arange(self.basis.shape[0]), self.free)


def _by_cholesky(gram: np.ndarray, unit: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pivots of a matrix with a unit diagonal, the other indices, and the pivots' shares.

    If it is the Gram matrix of `unit`, a second pass wins back the digits that squaring lost.
    """
    U, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_CLEAR)
    (pivots, dependent), R = np.split(order - 1, [rank]), U[:rank, :rank]
    shares = scipy.linalg.solve_triangular(R, -U[:rank, rank:], check_finite=False)
    if unit is not None and shares.size:
        left = unit[:, pivots] @ shares + unit[:, dependent]
        shares -= scipy.linalg.cho_solve((R, False), unit[:, pivots].T @ left, check_finite=False)
    shares[np.abs(shares) < _NOISE] = 0
    return pivots, dependent, shares


def _assembled(
    norms: np.ndarray, pivots: np.ndarray, dependent: np.ndarray, shares: np.ndarray
) -> NullSpace:
    """The indices whose norm is zero are free too."""
    n, (i, j) = len(norms), np.nonzero(shares)
    free = np.union1d(np.flatnonzero(norms == 0), dependent)
    values = shares[i, j] * norms[dependent[j]] / norms[pivots[i]]
    where = pivots[i], np.searchsorted(free, dependent[j])
    basis = selection(free, n).T + scipy.sparse.csr_array((values, where), (n, len(free)))
    return NullSpace(basis.tocsr(), free)


def of_semidefinite(Z: Any) -> NullSpace | None:
    """For a symmetric SciPy matrix. None unless it is positive semidefinite."""
    (i, j), diagonal = (Z := scipy.sparse.coo_array(Z)).coords, Z.diagonal()
    if (diagonal < 0).any() or (Z.data**2 > (1 + _NOISE) * diagonal[i] * diagonal[j]).any():
        return None
    norms, full = np.sqrt(diagonal), np.unique(i[i != j])
    if not len(full):
        return _assembled(norms, full, full, np.zeros((0, 0)))
    if len(full) > _MOST_UNKNOWNS:
        return None
    unit = Z.tocsr()[full][:, full].toarray() / np.outer(norms[full], norms[full])
    pivots, dependent, shares = _by_cholesky(unit)
    left = unit[np.ix_(dependent, pivots)] @ shares + unit[np.ix_(dependent, dependent)]
    if np.abs(left).max(initial=0) > _NOISE:
        return None
    return _assembled(norms, full[pivots], full[dependent], shares)


def undecided(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The entries that are left when equations with one unknown have set it to zero, in turn."""
    left = np.arange(len(row))
    for _ in range(_MOST_ROUNDS):
        is_alone = np.bincount(row[left])[row[left]] == 1
        if not is_alone.any():
            break
        left = left[~np.isin(column[left], column[left[is_alone]])]
    return left


def of_equations(E: Any) -> NullSpace | None:
    """The solutions of E v = 0, for a SciPy matrix in canonical form. None if that is in doubt."""
    (row, column), n = (E := scipy.sparse.coo_array(E)).coords, E.shape[1]
    left, norms = undecided(row, column), 1.0 * (np.bincount(column, minlength=n) > 0)
    (rows, i), (open_, j) = (np.unique(x[left], return_inverse=True) for x in (row, column))
    if len(open_) > _MOST_UNKNOWNS or len(rows) * len(open_) > _MOST_NUMBERS:
        return None
    if not len(open_):
        return _assembled(norms, open_, open_, np.zeros((0, 0)))
    values = E.data[left] / peaks(i, E.data[left], len(rows))[i]
    norms[open_] = np.sqrt(np.bincount(j, values**2))
    unit = scipy.sparse.csr_array((values / norms[open_][j], (i, j)))
    unit = unit.toarray() if unit.nnz > _DENSE_SHARE * len(rows) * len(open_) else unit
    gram = unit.T @ unit
    gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
    pivots, dependent, shares = _by_cholesky(gram, unit)
    if np.abs(unit[:, pivots] @ shares + unit[:, dependent]).max(initial=0) > _NOISE:
        return None
    return _assembled(norms, open_[pivots], open_[dependent], shares)
