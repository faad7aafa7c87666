"""The papers' methods: their equations, their theorems, and that they solve problems."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_proves, assert_solves, internals
from scipy.linalg import fractional_matrix_power as power

import jaxsdp
from benchmarks.problems import Shape, family, planted, symmetric
from jaxsdp import (
    DikinNewton,
    LongStep,
    Problem,
    SelfRegular,
    ShortStep,
    Status,
    TargetFollowing,
    WideNeighborhood,
    solve,
)
from jaxsdp._api.plan import plan
from jaxsdp._methods.registry import METHODS
from jaxsdp._programs.prepare import driver_for

NAMED = [name for name in METHODS if name != "mehrotra"]
ORDER = 3
N = ORDER + 1  # the embedding's tau kappa counts too
REDUCTION = 1e4
K0 = (7 + 3 * 5**0.5) / 2


@dataclasses.dataclass
class Visit:
    """An iterate and its direction, as block-diagonal matrices with tau and kappa in the corner."""

    X: np.ndarray
    S: np.ndarray
    dX: np.ndarray
    dS: np.ndarray
    alpha: float
    memory: object

    def __post_init__(self):
        self.lam = np.sort(np.linalg.eigvals(self.X @ self.S).real)
        self.mu = self.lam.mean()


@internals()
def visits(method):
    """The driver's iterates, one at a time, until the gap has fallen by REDUCTION."""
    C, A, b = family(ORDER, 1)
    planned = plan(Problem(C[0], A, b), method, tol=1e-12, max_iter=10**6)
    task = planned.function.task

    def driver():
        return driver_for(task, task.read(planned.operands), 1, False, 0)[0]

    def pair(p):
        return [
            scipy.linalg.block_diag(M.groups[0][..., 0, 0], t)
            for M, t in ((p.X, p.tau), (p.S, p.kappa))
        ]

    state, found = jax.jit(lambda: driver().init())(), []
    step = jax.jit(lambda state: driver().iteration.iterate(*state[:2]))
    while not found or found[-1].mu > found[0].mu / REDUCTION:
        state = state._replace(attempt=step(state))
        point, planned_step, active = jax.device_get(state.attempt[:3])
        assert active.all()
        matrices = *pair(point), *pair(planned_step.direction)
        found.append(Visit(*matrices, planned_step.primal[0], planned_step.memory[1]))
    return found


def steps(run):
    return itertools.pairwise(run)


def root(M, exponent=0.5):
    return power(M, exponent).real


def nt_frame(v):
    """V, and the steps, scaled symmetrically by the Nesterov-Todd point."""
    half = root(v.X)
    D = root(half @ root(half @ v.S @ half, -0.5) @ half)
    return D @ v.S @ D, np.linalg.solve(D, np.linalg.solve(D, v.dX).T) + D @ v.dS @ D


def spectral(f, M):
    values, vectors = np.linalg.eigh(M)
    return (vectors * f(values)) @ vectors.T


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def monteiro_equation(v, sigma, direction):
    if direction == "nt":  # (8)
        V, total = nt_frame(v)
        return assert_close(total, sigma * v.mu * np.linalg.inv(V) - V)
    P = root(v.X, -0.5) if direction == "dual-hkm" else root(v.S)  # (3) and (7)
    left = symmetric(P @ (v.X @ v.dS + v.dX @ v.S + v.X @ v.S) @ np.linalg.inv(P))
    return assert_close(left, sigma * v.mu * np.eye(N))


def check_short_step(run):
    sigma = 1 - 0.3 / N**0.5
    for v, after in steps(run):
        assert np.linalg.norm(after.lam - after.mu) <= 0.3 * after.mu
        assert after.mu == pytest.approx(sigma * v.mu, rel=1e-8)
        monteiro_equation(v, sigma, "dual-hkm")
    return N**0.5 * np.log(REDUCTION) / 0.3


def check_long_step(run):
    sigma, gamma = 0.2, 0.9
    safe = sigma * gamma * (0.1 / (1 + (N - 1) * gamma)) ** 0.5 / (N * (0.64 + gamma * 0.04 / 0.1))
    for v, after in steps(run):
        assert after.lam[0] >= (1 - gamma) * after.mu
        assert after.mu == pytest.approx((1 - safe + safe * sigma) * v.mu, rel=1e-8)
    monteiro_equation(run[40], sigma, "dual-hkm")
    return np.log(REDUCTION) / ((1 - sigma) * safe)


def check_wide_neighborhood(run):
    minus = (0.05 / N) ** 0.5
    for v, after in steps(run):
        assert after.lam[0] >= 0.15 * after.mu
        assert np.linalg.norm(np.maximum(0.2 * after.mu - after.lam, 0)) <= 0.05 * after.mu
        assert after.mu <= (1 - 2 * minus / 9) * v.mu
        V, total = nt_frame(v)
        split = spectral(lambda g: np.where(g > 0, g, minus * g), 0.2 * v.mu * np.eye(N) - V @ V)
        assert_close(symmetric(V @ total) * v.alpha, split)  # (4.6) and (4.7)
    return 4.5 * (N / 0.05) ** 0.5 * np.log(REDUCTION)


def check_self_regular(run, rho=2, theta=0.9, threshold=N**0.5):
    for v, after in steps(run):
        target = v.memory[0]
        before, left = (np.sum(x.lam / target + target / x.lam - 2) for x in (v, after))
        assert before >= threshold**2 * (1 - 1e-9)
        assert before - left >= before ** (rho / (4 + rho)) / 30  # Theorem 4.6
        V, total = nt_frame(v)
        assert_close(
            total / target**0.5, spectral(lambda u: u ** (-1 - rho) - u, V / target**0.5)
        )  # (45)
    inner = 7.5 * (4 + rho) * ((threshold + theta * N**0.5) / (1 - theta) ** 0.5) ** (8 / (4 + rho))
    return np.ceil(inner) * np.ceil(np.log(REDUCTION) / theta)


def check_dikin_newton(run):
    rho, t = (K0 * N) ** 0.5, 2 / (1 + 5**0.5)
    B = 1 + rho / N
    gains = {True: min(1 / (2 + B), 0.5) / 2, False: min(t * t / (2 + B * t * t), t / 2) / 2}
    for v, after in steps(run):
        dikin = bool(v.lam[-1] <= K0 * v.lam[0])
        before, left = ((N + rho) * np.log(x.lam.sum()) - np.log(x.lam).sum() for x in (v, after))
        assert before - left >= gains[dikin]
        V, total = nt_frame(v)
        assert_close(
            total, -V @ V @ V / np.linalg.norm(V @ V) if dikin else v.mu * np.linalg.inv(V) - V
        )
    return rho * np.log(REDUCTION) / min(gains.values())


def check_targets(run, limits, rate):
    for k, (v, after) in enumerate(steps(run)):
        w = v.memory[0][:, 0]
        assert (np.sum((after.lam - w) ** 2 / w) / w[0]) ** 0.5 <= limits[k % len(limits)]
    return np.log(REDUCTION) / rate


def check_target_short_step(run):
    # (4.2c), in the basis that makes X S triangular with descending diagonal.
    v = run[5]
    values, vectors = np.linalg.eig(v.X @ v.S)
    basis = np.linalg.qr(vectors.real[:, np.argsort(-values.real)])[0]
    X, S, dX, dS = (basis.T @ M @ basis for M in (v.X, v.S, v.dX, v.dS))
    L = np.linalg.cholesky(S)
    V, scaled = L.T @ X @ L, np.linalg.solve(L, np.linalg.solve(L, dS).T)
    lower = V @ (np.tril(scaled) - np.diag(np.diag(scaled)) / 2)
    assert_close(V + L.T @ dX @ L + lower + lower.T, np.diag(v.memory[0][::-1, 0]))
    return check_targets(run, [0.03], 0.03 / N**0.5)


def check_predictor_corrector(run):
    return check_targets(
        run, [0.06, 0.03], (0.03 / 7) ** 0.5 * (1 - 0.03 * 2**0.5) / (0.03 + N**0.5) / 2
    )


def check_large_update(run):
    x = (0.25 + N**0.5 / 2) / (1 - 0.25 * 2**0.5)
    return check_targets(run, [0.25], 0.125 / (14 * x * x) / 2)


THEORY = {
    "short-step": (ShortStep(rule="theory"), check_short_step),
    "long-step": (LongStep(rule="theory"), check_long_step),
    "wide-neighborhood": (WideNeighborhood(rule="theory"), check_wide_neighborhood),
    "self-regular": (SelfRegular(rule="theory"), check_self_regular),
    "self-regular small": (
        SelfRegular(rule="theory", rho=1, update="small"),
        lambda run: check_self_regular(run, 1, N**-0.5, 1),
    ),
    "dikin-newton": (DikinNewton(rule="theory"), check_dikin_newton),
    "target short-step": (TargetFollowing(rule="theory"), check_target_short_step),
    "target predictor-corrector": (
        TargetFollowing(rule="theory", variant="predictor-corrector"),
        check_predictor_corrector,
    ),
    "target large-update": (
        TargetFollowing(rule="theory", variant="large-update"),
        check_large_update,
    ),
}


@pytest.mark.parametrize("name", THEORY)
def test_equations_invariants_and_bounds(name):
    method, check = THEORY[name]
    run = visits(method)
    assert len(run) - 1 <= np.ceil(check(run)) + 1
    # The check can fail: here every other iterate has left the path.
    for k in range(1, len(run), 2):
        run[k] = dataclasses.replace(
            run[k], X=run[k].X + 50 * np.diag(np.arange(N) == 0) * run[k].X.max()
        )
    with pytest.raises(AssertionError):
        check(run)


@pytest.mark.parametrize(
    ("direction", "other"), [("hkm", "dual-hkm"), ("dual-hkm", "nt"), ("nt", "hkm")]
)
def test_monteiros_three_directions_far_from_the_path(direction, other):
    run = visits(LongStep(direction=direction))
    for visit in run:
        monteiro_equation(visit, 0.2, direction)
    with pytest.raises(AssertionError):
        monteiro_equation(run[2], 0.2, other)


@pytest.mark.parametrize(
    ("variant", "limits"), [("predictor-corrector", [0.5, 0.25]), ("large-update", [0.5])]
)
def test_practical_target_variants(variant, limits):
    run = visits(TargetFollowing(variant=variant))
    assert len(run) <= check_targets(run, limits, 0.4)


@pytest.mark.parametrize("method", NAMED)
def test_every_form_and_outcome_in_one_batch(method):
    shape = Shape((2j,), 3, inequalities=1, free=1)
    members = [planted(0, shape, outcome) for outcome in ("optimal", "infeasible", "unbounded")]
    problems = [p.problem() for p in members]
    batch = jax.vmap(lambda problem: solve(problem, method))(
        jax.tree.map(lambda *x: np.stack(x), *problems)
    )
    solved, infeasible, unbounded = (jax.tree.map(lambda x, k=k: x[k], batch) for k in range(3))
    assert_solves(problems[0], solved, members[0].value)
    assert_proves(problems[1], infeasible, Status.PRIMAL_INFEASIBLE)
    assert_proves(problems[2], unbounded, Status.DUAL_INFEASIBLE)


@pytest.mark.parametrize("method", ["short-step", "target-following"])
def test_a_feasible_start_stays_feasible(method):
    C = np.diag([1.0, 2, 3]) + 0.5
    given = np.diag([0.9, 0.05, 0.05]), np.array([-1.0]), C + np.eye(3)
    s = solve(Problem(C, np.eye(3)[None], np.ones(1)), method, initial=given, history=True)
    assert s.status == Status.OPTIMAL and s.history.value[0] == pytest.approx(np.vdot(C, given[0]))
    assert np.nanmax(s.history.primal_error + s.history.dual_error) < 1e-10


def test_smoothed_gradient_with_a_papers_method():
    def trace_of_product(mu):
        s = solve(Problem(np.diag([1.0, 2]), np.eye(2)[None], np.ones(1)), "self-regular", mu=mu)
        return s.value - s.dual_value

    np.testing.assert_allclose(jax.value_and_grad(trace_of_product)(0.1), (0.2, 2))


def test_weighted_centre_inverts_the_target_map(rng):
    C, A, b = family(5, 1)
    basis = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    W = (basis * [100, 30, 30, 2, 1]) @ basis.T / 10
    centre = jaxsdp.weighted_center(Problem(C[0], A, b), W)
    assert centre.status == Status.OPTIMAL
    np.testing.assert_allclose(np.tensordot(A, centre.X), b, atol=1e-10)
    np.testing.assert_allclose(C[0] - np.tensordot(centre.y, A, 1), centre.S, atol=1e-10)
    np.testing.assert_allclose(jaxsdp.target_map(centre.X, centre.S), W, atol=1e-7)
    L = np.linalg.cholesky(basis.T @ centre.S @ basis)
    np.testing.assert_allclose(L.T @ basis.T @ centre.X @ basis @ L, basis.T @ W @ basis, atol=1e-7)
    # At the analytic centre, inv(X) is a combination of the rows.
    inverse = np.linalg.inv(jaxsdp.analytic_center(Problem(C[0], A, b)).X)
    assert np.linalg.lstsq(A.reshape(5, -1).T, inverse.ravel())[1] < 1e-18
