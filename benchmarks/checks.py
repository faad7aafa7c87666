"""Judge answers in NumPy, with none of the solver's code."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from jaxsdp import Exponential, Power

_DENSE_ORDER = 7000


def blocks(tree: Any) -> list[Any]:
    if isinstance(tree, dict):
        return [tree[key] for key in sorted(tree)]
    return list(tree) if isinstance(tree, list | tuple) else [tree]


def _wide(x: Any) -> np.ndarray:
    x = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
    return x.astype(np.result_type(x, np.float64))


def hermitian(M: Any, cone: Any = None) -> np.ndarray:
    M = _wide(M)
    return M if M.ndim == 1 or cone else (M + M.conj().T) / 2


def inner(P: list[Any], Q: list[Any]) -> float:
    return float(sum(np.vdot(p, q).real for p, q in zip(P, Q, strict=True)))


def norm(parts: list[Any]) -> float:
    return inner(parts, parts) ** 0.5


def from_dual(cone: Any, s: np.ndarray) -> np.ndarray:
    """A point that is in the cone exactly if s is in its dual."""
    if isinstance(cone, Exponential):
        return np.stack([s[..., 0] - s[..., 1], -s[..., 0], s[..., 2]], -1)
    if isinstance(cone, Power):
        alpha = np.array(cone.alpha)
        return s / np.stack([alpha, 1 - alpha, 1 + 0 * alpha], -1)
    return s


def _depth(x: np.ndarray, cone: Any) -> np.ndarray:
    """How far x can go against an inner direction, and stay in an exponential or power cone."""
    is_power = isinstance(cone, Power)
    alpha, inner = (np.array(cone.alpha), [1, 1, 0]) if is_power else (0, [-1, 1, 1])
    depth, step = np.zeros(x.shape[:-1]), 4 * np.abs(x).max(-1)
    for _ in range(80):
        a, b, c = np.moveaxis(x - depth[..., None] * inner, -1, 0)
        with np.errstate(all="ignore"):
            fits = a**alpha * b ** (1 - alpha) > abs(c) if is_power else b * np.log(c / b) > a
        depth, step = depth + np.where(fits & (b > 0), step, -step), step / 2
    return depth


def _eigenvalues(M: np.ndarray, cone: Any) -> np.ndarray:
    if isinstance(cone, Exponential | Power):
        return _depth(M, cone)
    if cone:
        return M[..., 0] - np.linalg.norm(M[..., 1:], axis=-1)
    return np.linalg.eigvalsh(M) if M.ndim == 2 else M


class Data:
    """A problem's matrices. Inequalities are rows with the multiplier -z."""

    def __init__(self, problem: Any) -> None:
        self.cones = blocks(problem.cones) if problem.cones else [None] * len(blocks(problem.C))
        self.C, self.b = list(map(hermitian, blocks(problem.C), self.cones)), _wide(problem.b)
        self.rows = [self._flat(A, C) for A, C in zip(blocks(problem.A), self.C, strict=True)]
        self.h, self.c, self.B = np.zeros(0), np.zeros(0), np.zeros((len(self.b), 0))
        self.P = None
        if problem.inequalities is not None:
            G, h = problem.inequalities
            self.h = _wide(h)
            self.rows = [
                scipy.sparse.vstack([rows, self._flat(g, C)], "csr")
                for rows, g, C in zip(self.rows, blocks(G), self.C, strict=True)
            ]
        if problem.free is not None:
            self.c, self.B, *P = (x if scipy.sparse.issparse(x) else _wide(x) for x in problem.free)
            self.P = (P[0] + P[0].T) / 2 if P else None

    @staticmethod
    def _flat(A: Any, C: np.ndarray) -> Any:
        if not scipy.sparse.issparse(A):
            A = _wide(A.todense() if hasattr(A, "todense") else A)
            A = A.reshape(len(A), C.size)
        return scipy.sparse.csr_array(A)

    def apply(self, X: list[Any]) -> np.ndarray:
        return sum((A.conj() @ x.ravel()).real for A, x in zip(self.rows, X, strict=True))

    def adjoint(self, y: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.rows, self.C, self.cones, strict=True)
        return [hermitian((A.T @ y).reshape(C.shape), cone) for A, C, cone in parts]

    def least_eigenvalue(self, parts: list[Any], dual: bool = False) -> float:
        """Of one block for each cone, and then perhaps of nonnegative numbers."""
        parts = list(map(from_dual, [*self.cones, None], parts)) if dual else parts
        return min(np.min(x, initial=np.inf) for x in map(_eigenvalues, parts, [*self.cones, None]))


def _point(solution: Any) -> tuple[Any, ...]:
    X, S = ([_wide(x) for x in blocks(tree)] for tree in (solution.X, solution.S))
    return X, _wide(solution.y), S, _wide(solution.z), _wide(solution.u)


def dimacs_errors(problem: Any, solution: Any, Q: Any = None) -> np.ndarray:
    """The six errors. `Q` maps a list of blocks to a list of blocks."""
    d, (X, y, S, z, u) = Data(problem), _point(solution)
    m, active = len(d.b), np.isfinite(d.h)
    QX = Q(X) if Q else [0 * x for x in X]
    AX, adjoint = d.apply(X), d.adjoint(np.concatenate([y, -z]))
    b_size = 1 + np.abs(np.concatenate([d.b, d.h[active]])).max(initial=0)
    c_size = 1 + max(np.abs(x).max(initial=0) for x in (*d.C, d.c))
    Pu = 0 * u if d.P is None else d.P @ u
    half = (inner(X, QX) + u @ Pu) / 2
    primal = inner(d.C, X) + d.c @ u + half
    dual = d.b @ y - d.h[active] @ z[active] - half
    size = 1 + abs(primal) + abs(dual)
    residual = [C + q - a - s for C, q, a, s in zip(d.C, QX, adjoint, S, strict=True)]
    return np.array(
        [
            norm([AX[:m] + d.B @ u - d.b, np.maximum(AX[m:] - d.h, 0)]) / b_size,
            max(-d.least_eigenvalue(X), 0) / b_size,
            norm([*residual, d.c + Pu - d.B.T @ y]) / c_size,
            max(-d.least_eigenvalue([*S, z], dual=True), 0) / c_size,
            (primal - dual) / size,
            inner(X, S) / size,
        ]
    )


def largest_error(problem: Any, solution: Any, Q: Any = None) -> float:
    return float(np.abs(dimacs_errors(problem, solution, Q)).max())


def _least_of_sparse(S: Any, R: np.ndarray) -> float:
    """Beyond a dense matrix, this is an estimate from above, which starts from the columns of R."""
    if S.shape[0] <= _DENSE_ORDER:
        return float(scipy.linalg.eigvalsh(S.toarray(), subset_by_index=(0, 0))[0])
    start = np.c_[R, np.random.default_rng(0).standard_normal((len(R), 8))]
    with warnings.catch_warnings(action="ignore"):  # that not all of the cluster has converged
        found = scipy.sparse.linalg.lobpcg(S, scipy.linalg.orth(start), largest=False, maxiter=300)
    return float(found[0].min())


def factored_errors(problem: Any, R: Any, y: Any) -> np.ndarray:
    """The six errors of X = R R' and S = C - A*(y), for one sparse block with equations alone."""
    R, y, b, A = _wide(R), _wide(y), _wide(problem.b), scipy.sparse.coo_array(problem.A)
    C, (i, j) = scipy.sparse.csr_array(problem.C), np.divmod(A.col, len(R))
    S = C - scipy.sparse.csr_array((A.data * y[A.row], (i, j)), C.shape)
    entries = sum(column[i] * column[j] for column in R.T)
    missed = np.linalg.norm(np.bincount(A.row, A.data * entries, len(b)) - b)
    primal, dual, least = np.vdot(C @ R, R), b @ y, _least_of_sparse((S + S.T) / 2, R)
    gaps = np.array([primal - dual, np.vdot(S @ R, R)]) / (1 + abs(primal) + abs(dual))
    return np.r_[missed / (1 + abs(b).max()), 0, 0, max(-least, 0) / (1 + abs(C).max()), gaps]


def certificate_error(problem: Any, solution: Any, primal_infeasible: bool) -> float:
    """How far the returned ray is from proving its claim, relative to the terms that it sums."""
    d, (X, y, S, z, u) = Data(problem), _point(solution)
    m, active = len(d.b), np.isfinite(d.h)
    row_sizes = np.sqrt(sum(np.asarray(abs(A).power(2).sum(1)) for A in d.rows))
    row_sizes[:m] += np.sqrt((scipy.sparse.csr_array(d.B) ** 2).sum(1))
    if primal_infeasible:
        multipliers = np.concatenate([y, -z])
        gain = d.b @ y - d.h[active] @ z[active]
        residual = [a + s for a, s in zip(d.adjoint(multipliers), S, strict=True)]
        scale = np.abs(multipliers) @ row_sizes + 1e-6 * norm(d.C) + 1e-300
        miss = max(norm([*residual, d.B.T @ y]), -d.least_eigenvalue(S, dual=True)) / scale
        miss = max(miss, -z.min(initial=0))
    else:
        gain, AX = -inner(d.C, X) - d.c @ u, d.apply(X)
        rows = np.concatenate([AX[:m] + d.B @ u, np.maximum(AX[m:], 0) * active])
        miss = max(norm([rows / (row_sizes + 1e-300)]), -d.least_eigenvalue(X)) / norm([*X, u])
    return float(max(miss, abs(gain - 1)))


def flat_errors(
    split: Any, C: Any, A: Any, b: Any, bounds: int, X: Any, y: Any, S: Any
) -> np.ndarray:
    """The largest DIMACS error of each member of a batch, whose flat matrices `split` cuts up.

    A may be shared. Its last `bounds` rows are inequalities.
    """
    C, A, b, X, y, S = map(_wide, (C, A, b, X, y, S))
    b_size, c_size, m = 1 + np.abs(b).max(), 1 + np.abs(C).max(1), len(b) - bounds
    primal, dual = (C * X).sum(1), y @ b
    size, rows = 1 + np.abs(primal) + np.abs(dual), (A @ X[..., None])[..., 0] - b
    rows[:, m:] = rows[:, m:].clip(0)
    errors = [
        np.linalg.norm(rows, axis=1) / b_size,
        *(-np.linalg.eigvalsh(M)[:, 0] / b_size for M in split(X)),
        np.linalg.norm(C - (y[:, None] @ A)[:, 0] - S, axis=1) / c_size,
        *(-np.linalg.eigvalsh(M)[:, 0] / c_size for M in split(S)),
        y[:, m:].max(1, initial=0) / c_size,
        np.abs(primal - dual) / size,
        np.abs((X * S).sum(1)) / size,
    ]
    return np.max(errors, 0)


def batch_errors(C: Any, A: Any, b: Any, X: Any, y: Any, S: Any) -> np.ndarray:
    """The same for one block, with shared rows that are all equations."""
    shape = C.shape
    C, A, X, S = (np.reshape(M, (len(M), -1)) for M in (C, A, X, S))
    return flat_errors(lambda flat: [flat.reshape(shape)], C, A, b, 0, X, y, S)


def least_projector_gradient(values: Any, V: Any, W: Any) -> np.ndarray:
    """Of <W, X> in C = V diag(values) V', where X projects on its first, least, eigenvector."""
    least, others = V[..., :1], V[..., 1:]
    half = (others / (values[0] - values[1:])) @ others.mT @ W @ least @ least.mT
    return half + half.mT


def linearised(
    C: list[Any], A: list[Any], X: list[Any], S: list[Any], solver: Any = np.linalg.solve
) -> Any:
    """A dense solver for the linearised conditions, on real blocks with dense constraints.

    It takes G = dC - dA*(y) and r = db - dA(X), and returns dX, dy and dS.
    """
    m, sizes = len(A[0]), np.cumsum([c.size for c in C])
    rows = np.hstack([np.stack([hermitian(a).ravel() for a in block]) for block in A])

    def jordan(parts: list[Any]) -> np.ndarray:
        kron = [
            np.diag(M) if M.ndim == 1 else np.kron(M, np.eye(len(M))) + np.kron(np.eye(len(M)), M)
            for M in parts
        ]
        return scipy.linalg.block_diag(*kron)

    # An antisymmetric dX is no unknown: a multiple of that part keeps the matrix regular.
    skew = [
        np.zeros((c.size,) * 2)
        if c.ndim == 1
        else np.eye(c.size) - np.eye(c.size)[np.arange(c.size).reshape(c.shape).T.ravel()]
        for c in C
    ]
    top = np.hstack([jordan(S) + scipy.linalg.block_diag(*skew), -jordan(X) @ rows.T])
    K = np.vstack([top, np.hstack([rows, np.zeros((m, m))])])

    def shaped(flat: np.ndarray) -> list[np.ndarray]:
        return [x.reshape(c.shape) for x, c in zip(np.split(flat, sizes), C, strict=False)]

    def solve(G: list[Any], r: np.ndarray, product: Any = 0) -> tuple[Any, np.ndarray, Any]:
        g = np.concatenate([hermitian(x).ravel() for x in G])
        step = solver(K, np.concatenate([product - jordan(X) @ g, r]))
        return shaped(step[: sizes[-1]]), step[sizes[-1] :], shaped(g - rows.T @ step[sizes[-1] :])

    return solve


def refined_linearisation(C: Any, A: Any, b: Any, X: Any, y: Any) -> Any:
    """`linearised` for one block, at the solution that Newton's method finds from (X, y)."""

    def least_norm(K: np.ndarray, r: np.ndarray) -> np.ndarray:  # y need not be unique
        return scipy.linalg.lstsq(K, r, cond=1e-11, lapack_driver="gelsy")[0]

    for _ in range(6):
        S = C - np.tensordot(y, A, 1)
        solve = linearised([C], [A], [X], [S], least_norm)
        (dX,), dy, _ = solve([0 * C], b - np.tensordot(A, X), -(X @ S + S @ X).ravel())
        X, y = X + dX, y + dy
        if np.abs(dX).max() < 1e-13:
            break
    return solve
