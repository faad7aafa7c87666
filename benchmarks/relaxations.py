"""Layers from applications: one block, sparse and often redundant rows, solutions of low rank.

Each function returns a batch of costs, and the rows and right-hand side that it shares.
"""

import itertools
from collections.abc import Callable

import numpy as np

from benchmarks.problems import symmetric

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]


def _triangle(n: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(n), 2))


def _products(pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The row that reads the sum of (p'x) (q'x) from X = x x'."""
    return symmetric(sum(np.outer(p, q) for p, q in pairs))


def _least_squares(rng: np.random.Generator, batch: int, n: int, samples: int) -> np.ndarray:
    residuals = rng.standard_normal((batch, samples, n))
    return residuals.mT @ residuals / samples


def _first_is_one(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.stack(rows), np.eye(len(rows))[0]


def rotation(rng: np.random.Generator, batch: int) -> Batch:
    """Least squares over SO(3): orthonormal columns, orthonormal rows, and cross products."""
    R, one = np.eye(10)[:9].reshape(3, 3, 10), np.eye(10)[9]
    rows = [np.outer(one, one)]
    for M, (a, b) in itertools.product((R, R.swapaxes(0, 1)), _triangle(3)):
        rows.append(_products([*zip(M[a], M[b], strict=True), (one, -one * (a == b))]))
    for a, i in itertools.product(range(3), repeat=2):
        p, q = R[a - 2], R[a - 1]
        rows.append(_products([(p[i - 2], q[i - 1]), (-p[i - 1], q[i - 2]), (-R[a, i], one)]))
    return _least_squares(rng, batch, 10, 12), *_first_is_one(rows)


def synchronisation(rng: np.random.Generator, batch: int) -> Batch:
    """Five orientations, from noisy measurements of each against each."""
    frames = np.eye(15).reshape(5, 3, 15)
    pairs = _triangle(3)
    rows = np.stack([_products([(F[a], F[b])]) for F in frames for a, b in pairs])
    truth = np.linalg.qr(rng.standard_normal((batch, 5, 3, 3))).Q.reshape(batch, 15, 3)
    measured = truth @ truth.mT + 0.4 * symmetric(rng.standard_normal((batch, 15, 15)))
    return -measured, rows, np.trace(rows, axis1=1, axis2=2)


def _moments(rng: np.random.Generator, batch: int, variables: int, degree: int) -> Batch:
    """Entries of a moment matrix that belong to one monomial are equal."""
    monomials = list(itertools.combinations_with_replacement(range(variables + 1), degree))
    unit, n = np.eye(len(monomials)), len(monomials)
    rows, latest = [np.outer(unit[0], unit[0])], {}
    for i, j in _triangle(n):
        entry, key = _products([(unit[i], unit[j])]), tuple(sorted(monomials[i] + monomials[j]))
        rows += [entry - latest[key]] if key in latest else []
        latest[key] = entry
    return _least_squares(rng, batch, n, 2 * n), *_first_is_one(rows)


def sextic(rng: np.random.Generator, batch: int) -> Batch:
    """The least value of a polynomial of degree six."""
    return _moments(rng, batch, 1, 3)


def quartic(rng: np.random.Generator, batch: int) -> Batch:
    """The least value of a polynomial of degree four in three variables."""
    return _moments(rng, batch, 3, 2)


def regulator(rng: np.random.Generator, batch: int) -> Batch:
    """The stationary covariance of state and input, for two carts under a learned cost."""
    motion = np.hstack([np.eye(4) + 0.5 * np.eye(4, k=2), 0.5 * np.eye(4, 2, k=-2)])
    state, pairs = np.eye(4, 6), _triangle(4)
    rows = [_products([(state[i], state[j]), (-motion[i], motion[j])]) for i, j in pairs]
    noise = np.array([float(i == j) for i, j in pairs])
    return _least_squares(rng, batch, 6, 12), np.stack(rows), noise


def channel(rng: np.random.Generator, batch: int) -> Batch:
    """The real Choi matrix of the best trace-preserving map on three levels."""
    levels, pairs = np.eye(9).reshape(3, 3, 9), _triangle(3)
    rows = np.stack([_products(list(zip(levels[i], levels[j], strict=True))) for i, j in pairs])
    return -_least_squares(rng, batch, 9, 4), rows, np.trace(rows, axis1=1, axis2=2) / 3


def clauses(rng: np.random.Generator, batch: int) -> Batch:
    """Learned clauses on 32 variables, relaxed to unit vectors."""
    return _least_squares(rng, batch, 32, 64), np.eye(32)[:, None] * np.eye(32), np.ones(32)


def scattered(rng: np.random.Generator, batch: int, n: int, m: int) -> Batch:
    """A unit diagonal, and rows that each tie two other entries."""
    i, j = rng.permutation(np.transpose(np.triu_indices(n, 1))).T
    unit, m = np.eye(n), min(m, n + len(i) // 2)
    rows = [np.outer(e, e) for e in unit]
    rows += [
        _products([(unit[i[k]], unit[j[k]]), (-unit[i[~k]], unit[j[~k]])]) for k in range(m - n)
    ]
    return symmetric(rng.standard_normal((batch, n, n))), np.stack(rows), 1.0 * (np.arange(m) < n)


LAYERS: dict[str, Callable[[np.random.Generator, int], Batch]] = {
    layer.__name__: layer
    for layer in (rotation, synchronisation, sextic, quartic, regulator, channel, clauses)
}
