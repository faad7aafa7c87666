"""Keep a solution in the domain of its model's logarithms and powers.

CVXPY evaluates the objective at the solution, and the entropy of -1e-17 is minus infinity.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

_ROUNDS = 5
_LARGEST_MOVE = 1e-8


def within_domain(x: np.ndarray, A: Any, b: np.ndarray, dims: Any) -> np.ndarray:
    """x, or a point as good where b - A x has the signs that exponential and power cones need."""
    signed = np.array([0, 1, 1] * dims.exp + [1, 1, 0] * len(dims.p3d), bool)
    if not signed.any():
        return x
    rows = len(b) - len(signed) + np.flatnonzero(signed)
    A, b = scipy.sparse.csr_array(A)[rows], b[rows]
    moved, held = x, np.zeros(len(b), bool)
    for _ in range(_ROUNDS):
        slack = b - A @ moved
        if not (slack < 0).any():
            return moved if np.abs(moved - x).max() <= _LARGEST_MOVE * np.abs(x).max() else x
        held |= slack < 0
        margin = 8 * np.finfo(float).eps * (abs(A) @ np.abs(moved)) - slack.clip(max=0)
        moved = moved + lsqr(A[held], (slack - margin).clip(max=0)[held], atol=0, btol=1e-3)[0]
    return x
