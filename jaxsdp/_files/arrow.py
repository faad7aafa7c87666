"""A second-order cone as a semidefinite block, for formats that have no other."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse


def arrow_map(n: int) -> Any:
    """The sparse matrix from a flat (n, n) block X to x = (trace(X), X[0, 1:] + X[1:, 0]).

    As X ranges over the semidefinite cone, x does over the second-order one.
    """
    rest = np.arange(1, n)
    source = np.concatenate([np.zeros(n, int), rest, rest])
    target = np.concatenate([np.arange(n) * (n + 1), rest, rest * n])
    return scipy.sparse.csr_array((np.ones(len(source)), (source, target)), (n, n * n))


def block_of(x: np.ndarray) -> np.ndarray:
    """A semidefinite X, of rank one, that `arrow_map` takes to this point of the cone."""
    length = np.linalg.norm(x[1:])
    corner = (x[0] + np.sqrt(max(x[0] - length, 0) * (x[0] + length))) / 2
    column = np.append(corner, x[1:] / 2)
    return np.outer(column, column) / (corner or 1)
