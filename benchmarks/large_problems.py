"""Problems with one large block, sparse data, and a solution of low rank."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from jaxsdp import Problem


def entry_rows(n: int, i: np.ndarray, j: np.ndarray) -> Any:
    """Row k reads X[i[k], j[k]]."""
    return scipy.sparse.coo_array(
        (np.ones(len(i)), (np.arange(len(i)), i * n + j)), (len(i), n * n)
    )


def cut(n: int, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> Problem:
    """Its value is minus Goemans and Williamson's bound."""
    half, every = scipy.sparse.csr_array((weights, (i, j)), (n, n)), np.arange(n)
    laplacian = scipy.sparse.diags_array(half.sum(0) + half.sum(1)) - half - half.T
    return Problem(-laplacian.tocsr() / 4, entry_rows(n, every, every), np.ones(n))


def random_cut(rng: np.random.Generator, n: int, degree: int = 6) -> Problem:
    i = rng.integers(n, size=n * degree // 2)
    return cut(n, i, (i + rng.integers(1, n, len(i))) % n, np.ones(len(i)))


def completion(rng: np.random.Generator, side: int, entries: int, rank: int = 3) -> Problem:
    """The least nuclear norm of a square matrix of which so many entries are given."""
    left, right = rng.standard_normal((2, side, rank))
    i, j = np.divmod(rng.choice(side * side, entries, replace=False), side)
    cost = scipy.sparse.eye_array(2 * side, format="csr") / 2
    return Problem(
        cost, entry_rows(2 * side, i, side + j), np.einsum("kr,kr->k", left[i], right[j])
    )


def synchronisation(
    rng: np.random.Generator, count: int, noise: float = 0.3
) -> tuple[Problem, np.ndarray]:
    """Rotations from noisy ratios of pairs, and the true ones, stacked."""
    true = Rotation.from_quat(rng.standard_normal((count, 4))).as_matrix()
    i = np.tile(np.arange(count), 4)
    j = (i + np.where(np.arange(len(i)) < count, 1, rng.integers(1, count, len(i)))) % count
    ratios, n = true[i] @ true[j].mT + noise * rng.standard_normal((len(i), 3, 3)), 3 * count
    (a, b), (c, d) = np.indices((3, 3)).reshape(2, -1), np.triu_indices(3)
    places = (3 * i[:, None] + a).ravel(), (3 * j[:, None] + b).ravel()
    half, firsts = scipy.sparse.csr_array((ratios.ravel(), places), (n, n)), np.arange(0, n, 3)
    rows = entry_rows(n, np.add.outer(firsts, c).ravel(), np.add.outer(firsts, d).ravel())
    return Problem(-half - half.T, rows, np.tile(1.0 * (c == d), count)), true.reshape(n, 3)


def _random_pairs(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    return rng.permutation(np.transpose(np.triu_indices(n, 1)))[:count].T


def theta(n: int, i: np.ndarray, j: np.ndarray) -> Problem:
    """Its value is minus Lovász's number of the graph with those edges."""
    rows = scipy.sparse.vstack([scipy.sparse.eye_array(n).reshape(1, -1), entry_rows(n, i, j)])
    return Problem(-np.ones((n, n)), rows, np.append(1.0, np.zeros(len(i))))


def random_theta(rng: np.random.Generator, n: int, edges: int) -> Problem:
    return theta(n, *_random_pairs(rng, n, edges))


def clustering(similarity: Any) -> Problem:
    """The relaxation of correlation clustering: a unit diagonal, and no negative entry."""
    n = len(similarity)
    i, j = np.triu_indices(n, 1)
    bounds, diagonal = (-entry_rows(n, i, j), np.zeros(len(i))), np.arange(n)
    return Problem(-similarity, entry_rows(n, diagonal, diagonal), np.ones(n), inequalities=bounds)


def signs_quadratic(W: np.ndarray) -> Problem:
    """Its value, less the trace of W, is minus a lower bound on x'W x over signs x.

    That is the second level of Lasserre's hierarchy, as a sum of squares of even monomials.
    """
    a, b = np.triu_indices(len(W), 1)
    monomials = np.append(0, (1 << a) | (1 << b))
    i, j = np.triu_indices(n := len(monomials), 1)
    products, row = np.unique(monomials[i] ^ monomials[j], return_inverse=True)
    wanted = np.zeros(len(products))
    wanted[np.searchsorted(products, monomials[1:])] = (W + W.T)[a, b]
    rows = scipy.sparse.coo_array((np.full(len(i), 2.0), (row, i * n + j)), (len(products), n * n))
    return Problem(np.eye(n), rows, wanted)
