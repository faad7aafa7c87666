"""The default method leaves the central path for Newton's method, and returns if that fails."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from helpers import E

from benchmarks.problems import symmetric
from jaxsdp import Problem, Status, solve
from jaxsdp.cvxpy import JaxSDP

# Any positive definite slack on the last six indices makes X = E(0, 0) the solution.
ROWS = np.stack([E(7, 0, 0), E(7, 0, 2) + E(7, 1, 1), E(7, 0, 1) + E(7, 2, 2)])


def batch(costs, **options):
    A, b = np.tile(ROWS, (6, 1, 1)), np.tile([1.0, 0, 0], 6)  # few rows would get no finish
    run = jax.vmap(lambda C: solve(Problem(C, A, b), **options))
    return jax.device_get(run(costs))


@pytest.fixture(scope="module")
def solved():
    """Costs, and their solves with and without the finish. The first is degenerate."""
    rng = np.random.default_rng(0)
    roots, y = rng.standard_normal((32, 6, 18)), rng.standard_normal((32, 3))
    costs = np.pad(roots @ roots.mT / 18, [(0, 0), (1, 0), (1, 0)]) + np.tensordot(y, ROWS, 1)
    costs[0] = np.diag([0, 0, 1, 1, 1, 1, 1])  # index 1 belongs to neither X nor S
    return costs, batch(costs), batch(costs, polish=False)


def test_it_saves_iterations_gains_digits_and_stays_inside(solved):
    _, finished, followed = (jax.tree.map(lambda x: x[1:], own) for own in solved)
    assert (finished.status == Status.OPTIMAL).all()
    assert finished.iterations.mean() <= followed.iterations.mean() - 1
    misses = [np.median(abs(s.X - E(7, 0, 0)).max((1, 2))) for s in (finished, followed)]
    assert misses[0] <= 1e-9 < misses[1]
    assert np.isfinite(np.linalg.cholesky(np.stack([finished.X, finished.S]))).all()


def test_a_degenerate_member_goes_on_from_the_path_and_harms_no_other(solved):
    costs, finished, followed = solved
    assert finished.status[0] == Status.OPTIMAL
    assert 1 <= finished.iterations[0] - followed.iterations[0] <= 3  # two steps, and the return
    np.testing.assert_allclose(finished.X[0], followed.X[0], atol=1e-7)
    np.testing.assert_array_equal(batch(costs[np.maximum(np.arange(32), 1)]).X[1:], finished.X[1:])


def test_a_model_with_every_symmetric_cone_is_exact_without_a_polish(rng, programs):
    C, target = symmetric(rng.standard_normal((7, 7))), np.array([3.0, 4])
    X, v, w = cp.Variable((7, 7), PSD=True), cp.Variable(2), cp.Variable(2)
    cost = cp.trace(C @ X) - target @ v + cp.sum_squares(w - np.array([-1.0, 2]))
    rows = [cp.trace(X) == 1, 2 * cp.trace(X) == 2, cp.norm(v) <= 1, w >= 0]
    cp.Problem(cp.Minimize(cost), rows).solve(solver=JaxSDP())
    least = np.linalg.eigh(C)[1][:, 0]
    for variable, exact in (X, np.outer(least, least)), (v, target / 5), (w, [0, 2]):
        np.testing.assert_allclose(variable.value, exact, atol=1e-12)
    assert "advance" in str(programs) and "polish" not in str(programs)


def test_with_a_quadratic_term_the_polish_takes_over_early_and_the_path_goes_on_if_it_fails(rng):
    def nearest(point, weight, initial=None):
        problem = Problem(-point, np.ones((1, 6)), np.ones(1), quadratic=weight)
        return solve(problem, initial=initial, polish=None if initial else True, history=True)

    def on_the_simplex(points):
        levels = (np.cumsum(-np.sort(-points), 1) - 1) / np.arange(1, 7)
        return np.maximum(points - levels.max(1, keepdims=True), 0)

    points, weights = rng.standard_normal((8, 6)) / 2, np.append(1e-6, np.ones(7))
    points[0] = [1, 1 - 1e-4, 1 - 2e-4, 0, 0, 0]  # at first, its vertex cannot be seen
    cold = jax.vmap(nearest)(points, weights)
    warm = jax.vmap(nearest)(1.01 * points, weights, cold)
    for found, scale in (cold, 1), (warm, 1.01):
        assert (found.status == Status.OPTIMAL).all()
        exact = on_the_simplex(scale * points / weights[:, None])
        np.testing.assert_allclose(found.X, exact, atol=1e-9)
    assert cold.differentiable.all() and not warm.differentiable.any()
    assert (warm.iterations == 0).all()
    (phases, gaps), others = jax.device_get((cold.phases, cold.history.gap_error)), np.arange(1, 8)
    last = np.asarray(cold.iterations)[others]
    assert 1 in phases[0] and 2 not in phases[0] and (phases[others, last] == 2).all()
    assert gaps[others, last].max() < 1e-14 and gaps[others, last - 1].min() > 1e-5
