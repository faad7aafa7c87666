"""Data that mislead about the size of the solution."""

from fractions import Fraction

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import E, assert_proves, assert_solves, internals, unit_trace

from benchmarks import scales
from benchmarks.checks import largest_error
from benchmarks.robustness import cvxpy_verdict, native_verdict
from jaxsdp import Problem, Status, solve
from jaxsdp._loop.restarts import Findings, Next, Tried, next_attempt
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP


@pytest.mark.parametrize("kind", [kind for kind in scales.KINDS if "block" not in kind])
def test_planted_problems(kind):
    for seed, exponent in enumerate([-11, -7, 0, 5, 8, 11]):
        found = native_verdict(scales.KINDS[kind](seed, 10.0**exponent))
        # Residuals of 1e-8 lie below the rounding of a huge solution.
        huge = kind in ("chain", "layers", "corner") and exponent > 0
        assert found == "right" or (huge and found == "inaccurate"), exponent


@pytest.mark.parametrize(
    ("kind", "seed", "verdict"),
    [
        ("chain", 21, "inaccurate"),
        ("corner", 22, "right"),
        ("loose inequality, optimal, small data", 1, "right"),
        ("loose inequality, infeasible", 0, "right"),
    ],
    ids=["rescale", "rescale to a solution", "onward", "least"],
)
def test_what_a_restart_buys(kind, seed, verdict):
    """The others are needed by an outgrown start, a worst-case model and the next test."""
    assert native_verdict(scales.KINDS[kind](seed, 10.0 ** (seed - 12))) == verdict


def test_a_warm_start_that_just_misses_gets_the_attempt_of_a_cold_one():
    yes, tol = jnp.ones(1, bool), jnp.full(1, 1e-8)
    found = Findings(*[~yes] * len(Findings._fields))._replace(error=3 * tol)
    with internals():
        tried = (Tried.nothing(yes, warm) for warm in (True, False))
        chosen = [int(next_attempt(found, x, tol, yes, True)[0]) for x in tried]
    assert chosen == [Next.COLD, Next.STOP]


@pytest.mark.parametrize("kind", ["chain", "layers"])
def test_rounding_does_not_make_a_huge_solution_optimal(kind):
    def exact(blocks):
        return np.array([Fraction(x) for block in blocks for x in np.ravel(block)])

    for seed in range(120):
        p = scales.KINDS[kind](seed, 10.0 ** (8 + seed % 3))
        s = solve(p.problem())
        assert s.status in (Status.OPTIMAL, Status.INACCURATE)
        assert s.value == pytest.approx(p.value, rel=1e-5)
        # A check in floats rounds as much as the point does, so a miss is confirmed exactly.
        if s.status == Status.OPTIMAL and largest_error(p.problem(), s) > 1e-8:
            A = np.stack([exact(rows) for rows in zip(*p.A, strict=True)])
            for r in A @ exact(s.X) - exact(p.b), exact(p.C) - exact(s.y) @ A - exact(s.S):
                assert np.linalg.norm(r.astype(float)) / 2 <= 1e-8, seed  # b and C peak at 1


@pytest.mark.parametrize(
    ("kind", "ratio", "dual"),
    [
        ("loose block, infeasible", 1e10, False),
        ("loose dual, optimal", 1e12, True),
        ("layers", 1e13, False),
    ],
)
def test_planted_models(kind, ratio, dual):
    found = cvxpy_verdict(scales.KINDS[kind](0, ratio), dual)
    assert found == ("inaccurate" if kind == "layers" else "right")


def test_a_power_budget_beside_faint_signals():
    X = cp.Variable((2, 2), PSD=True)
    signals = [1e-3 * X[0, 0] >= 1e-11 + 1e-2 * X[1, 1], X[1, 1] >= 1e-9]
    model = cp.Problem(cp.Minimize(cp.trace(X)), [*signals, cp.trace(X) <= 40])
    assert model.solve(solver=JaxSDP()) == pytest.approx(2.1e-8, rel=1e-6, abs=0)


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_far_bound_is_no_origin(quadratic):
    x, target = cp.Variable(3), np.array([0.1, 0.2, 0.3])
    cost = cp.quad_form(x, np.eye(3)) - 2 * target @ x if quadratic else x[0] - x[1]
    rows = [] if quadratic else [x[0] - x[1] >= 0.3, x[2] == 0.1]
    model = cp.Problem(cp.Minimize(cost), [x >= -1e12, x <= 3e12, *rows])
    assert model.solve(solver=JaxSDP()) == pytest.approx(-0.14 if quadratic else 0.3, rel=1e-6)


def test_a_layer_whose_loose_bound_is_a_parameter():
    X, bound = cp.Variable((2, 2), symmetric=True), cp.Parameter()
    rows = [X >> 0, X << bound * np.eye(2), X[0, 1] == 0.3]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.trace(X)), rows), [bound], [X])
    np.testing.assert_allclose(layer(jnp.array([1, 1e12]))[0], np.full((2, 2, 2), 0.3), atol=1e-9)


def test_a_far_origin_that_is_a_parameter_is_reported():
    X, bound = cp.Variable((3, 3), symmetric=True), cp.Parameter()
    rows = [X >> -bound * np.eye(3), X[0, 1] == 0.3]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X)), rows), [bound], [X])
    (found,), status = layer.with_status(jnp.array([1, 1e15]))
    assert status[0] == Status.OPTIMAL and status[1] != Status.OPTIMAL
    np.testing.assert_allclose(found[0], 0.3 * E(3, 0, 1), atol=1e-9)


def test_derivatives_beside_a_loose_bound():
    def corner(t, bound):
        loose = np.eye(2)[None], bound[None]
        s = solve(unit_trace(np.diag([1.0, 3]) + t * E(2, 0, 1), inequalities=loose))
        return s.X[0, 1], s.differentiable

    run = jax.vmap(jax.grad(corner, has_aux=True), (None, 0))
    slopes, trusted = run(0.0, 10.0 ** np.arange(1, 21, 2))
    assert trusted.all()
    np.testing.assert_allclose(slopes, -0.5, rtol=1e-8)


def test_inconsistent_rows_beside_a_part_that_is_fine():
    problem = Problem(
        np.ones(3), np.array([[1.0, 1, 0], [2, 2, 0], [0, 0, 1]]), np.array([1.0, 3, 1])
    )
    assert_proves(problem, solve(problem), Status.PRIMAL_INFEASIBLE)


def test_a_faint_quadratic_term_still_bounds_the_problem():
    weights = np.array([1e-12, 1])
    problem = Problem(np.array([-1.0, 0]), np.eye(1, 2, 1), np.ones(1), quadratic=weights)
    assert solve(problem).value == pytest.approx(-0.5e12)


def test_zero_values_and_rounding_noise_stay_optimal():
    rows = np.stack([np.eye(3), E(3, 2, 2)])
    for C, noise in ((np.diag([0.0, 1, 2]), 1e-17), (np.diag([1.0, 2, 3]), -1e-17)):
        problem = Problem(C, rows, np.array([1, noise]))
        assert_solves(problem, solve(problem), C[0, 0])
    tiny = solve(Problem(np.diag([1e-12, 1, 2]), rows, np.array([1.0, 0])))
    assert tiny.status == Status.OPTIMAL and tiny.value == pytest.approx(1e-12, rel=1e-5, abs=0)


def test_the_table_and_the_phases_mark_a_restart(capfd):
    A = np.stack([E(2, 0, 0), E(2, 0, 1)])
    s = solve(Problem(np.eye(2), A, np.array([1e-3, 2])), verbose=True, history=True)
    phases, used = np.asarray(s.phases), int(s.iterations) + 1
    marked = [line for line in capfd.readouterr().out.splitlines() if line.endswith("restart")]
    assert len(marked) == 1 and 0 < (k := int(marked[0].split()[0])) < 6
    assert phases.tolist() == [0] * k + [1] + [0] * (used - k - 1) + [-1] * (len(phases) - used)
    assert s.history.primal_step[k] == 0 and s.history.gap[k] > 100 * s.history.gap[k - 1]
