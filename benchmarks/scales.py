"""Planted problems whose data mislead about the size of the solution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.problems import Planted, Shape, planted, symmetric

Maker = Callable[[int, float], Planted]
_BASE = Shape((3, -2), 4, inequalities=1, free=1)


def _standard(C: list[Any], A: list[Any], b: Any, value: float) -> Planted:
    """Equations alone. Only the value is known."""
    shape, none = Shape(tuple(len(x) * (-1) ** x.ndim for x in C), len(b)), np.zeros(0)
    return Planted(shape, C, A, b, none, np.zeros((len(b), 0)), [], none, [], none, value)


def _identity(C: np.ndarray) -> np.ndarray:
    return np.eye(len(C)) if C.ndim == 2 else np.ones(len(C))


def loose_inequality(p: Planted, bound: float) -> Planted:
    """With trace(X) <= bound."""
    return dataclasses.replace(
        p,
        shape=dataclasses.replace(p.shape, inequalities=p.shape.inequalities + 1),
        A=[np.concatenate([A, _identity(C)[None]]) for A, C in zip(p.A, p.C, strict=True)],
        b=np.append(p.b, bound),
        B=np.pad(p.B, [(0, 1), (0, 0)]),
    )


def loose_block(p: Planted, bound: float) -> Planted:
    """With X + Z = bound I for the first block of X, and a new block Z."""
    n = len(p.C[0])
    i, j = np.triu_indices(n)
    rows, k = symmetric(np.eye(n * n)[i * n + j].reshape(-1, n, n)), len(i)
    A = [np.concatenate([np.zeros((k, *a.shape[1:])), a]) for a in p.A]
    A[0][:k] = rows
    return dataclasses.replace(
        p,
        C=[*p.C, np.zeros((n, n))],
        A=[*A, np.concatenate([rows, np.zeros((len(p.b), n, n))])],
        b=np.concatenate([bound * (i == j), p.b]),
        B=np.pad(p.B, [(k, 0), (0, 0)]),
    )


def loose_dual(p: Planted, bound: float) -> Planted:
    """With -bound <= y_i <= 2 bound, as a new block of costly variables."""
    box, costs = np.eye(len(p.b)), np.repeat([2 * bound, bound], len(p.b))
    return dataclasses.replace(p, C=[*p.C, costs], A=[*p.A, np.hstack([box, -box])])


def resized(p: Planted, primal: float, dual: float) -> Planted:
    return dataclasses.replace(
        p, b=p.b * primal, C=[C * dual for C in p.C], c=p.c * dual, value=p.value * primal * dual
    )


def chain(seed: int, size: float, n: int = 13) -> Planted:
    """Minimise x[n - 1] with x[0] >= 1 and x[k + 1] >= gain[k] x[k]."""
    shares = np.random.default_rng(seed).uniform(0.5, 1.5, n - 1)
    rows = np.eye(n) - np.diag(size ** (shares / shares.sum()), -1)
    costs = np.eye(2 * n)[n - 1]
    return _standard([costs], [np.hstack([rows, -np.eye(n)])], np.eye(n)[0], size)


def layers(seed: int, size: float, n: int = 7) -> Planted:
    """A Lipschitz bound: minimise trace(P[n - 1]) with P[0] >= I and P[k + 1] >= W P[k] W'."""
    rng = np.random.default_rng(seed)
    W = np.linalg.qr(rng.standard_normal((n - 1, 2, 2)))[0] * rng.uniform(0.7, 1.3, (n - 1, 1, 2))
    W *= size ** (1 / (2 * n - 2))
    basis = symmetric(np.eye(4)[[0, 1, 3]].reshape(3, 2, 2))
    A = np.zeros((2 * n, n, 3, 2, 2))
    for k in range(n):
        A[k, k], A[n + k, k] = basis, -basis
        if k:
            A[k - 1, k] = -W[k - 1].T @ basis @ W[k - 1]
    C = [np.eye(2) * (k == n - 1) for k in range(2 * n)]
    b = np.pad([1.0, 0, 1], (0, 3 * n - 3))
    value = float((np.linalg.multi_dot(list(W[::-1])) ** 2).sum())
    return _standard(C, list(A.reshape(2 * n, -1, 2, 2)), b, value)


def corner(seed: int, size: float) -> Planted:
    """Minimise X11 with X00 = 1 / sqrt(size) and X01 = size^(1/4), in a random basis."""
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((2, 2)))[0]
    # Turned, a condition number beyond this would be lost in the rounding of the data.
    basis = basis if 1e-6 <= size <= 1e6 else np.eye(2)
    C, *A = symmetric(basis @ np.eye(4)[[3, 0, 1]].reshape(3, 2, 2) @ basis.T)
    return _standard([C], [np.stack(A)], np.array([size**-0.5, size**0.25]), size)


def _loose(bounded: Callable[[Planted, float], Planted], outcome: str, small: bool) -> Maker:
    def make(seed: int, ratio: float) -> Planted:
        """Either the bound is large, or all other data are small."""
        p, ratio = planted(seed, _BASE, outcome), max(ratio, 1 / ratio)
        if not small:
            return bounded(p, 20 * ratio)
        sizes = (1, 1 / ratio) if bounded is loose_dual else (1 / ratio, 1)
        return bounded(resized(p, *sizes), 20)

    return make


def _resized(seed: int, size: float) -> Planted:
    return resized(planted(seed, _BASE), *[(size, 1), (1, size), (size, size)][seed % 3])


# Each takes a seed and a ratio from 1e-12 to 1e12. The loose bounds are 20 times that, or its
# inverse, so that they never bind.
KINDS: dict[str, Maker] = {
    f"{name}, {outcome}{', small data' * small}": _loose(bounded, outcome, small)
    for name, bounded, failure in (
        ("loose inequality", loose_inequality, "infeasible"),
        ("loose block", loose_block, "infeasible"),
        ("loose dual", loose_dual, "unbounded"),
    )
    for outcome in ("optimal", failure)
    for small in (False, True)
}
KINDS |= {"resized": _resized, "chain": chain, "layers": layers, "corner": corner}


def primal_model(p: Planted) -> cp.Problem:
    X = [cp.Variable(C.shape, **{"PSD" if C.ndim == 2 else "nonneg": True}) for C in p.C]
    flat, m = [cp.vec(x, order="C") for x in X], len(p.b) - p.shape.inequalities
    cost = sum(C.ravel() @ x for C, x in zip(p.C, flat, strict=True))
    rows = sum(A.reshape(len(A), -1) @ x for A, x in zip(p.A, flat, strict=True))
    if len(p.c):
        u = cp.Variable(len(p.c))
        cost, rows = cost + p.c @ u, rows + p.B @ u
    bounds = [rows[m:] <= p.b[m:]] if p.shape.inequalities else []
    return cp.Problem(cp.Minimize(cost), [rows[:m] == p.b[:m], *bounds])


def dual_model(p: Planted) -> cp.Problem:
    """It has the same value, also where that is infinite."""
    y, m = cp.Variable(len(p.b)), len(p.b) - p.shape.inequalities
    constraints = [y[m:] <= 0] if p.shape.inequalities else []
    constraints += [p.B.T @ y == p.c] if len(p.c) else []
    for C, A in zip(p.C, p.A, strict=True):
        S = C - cp.reshape(A.reshape(len(A), -1).T @ y, C.shape, order="C")
        constraints.append(S >> 0 if C.ndim == 2 else S >= 0)
    return cp.Problem(cp.Maximize(p.b @ y), constraints)
