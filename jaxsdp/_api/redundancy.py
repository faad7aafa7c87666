"""Find, once and on the host, the concrete equations that the others imply."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from jaxsdp._api.checks import Checked
from jaxsdp._api.sparse import Sparse

_MOST_WORK = 2**27
_INDEPENDENT, _ROUNDING = 1e-4, 1e-13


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
