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


def test_with_a_quadratic_term_the_polish_takes_over_early_and_the_path_goes_on_if_it_fails():
    """Relaxed assignments. The first is all but linear, and Newton's method ends 14 on an edge."""
    sums = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    costs, weights = np.random.default_rng(7).random((16, 16)), np.append(1e-3, np.full(15, 0.25))

    def assigned(cost, weight, initial=None):
        problem = Problem(cost, sums, np.ones(8), quadratic=weight)
        return solve(problem, initial=initial, polish=None if initial else True, history=True)

    cold = jax.device_get(jax.vmap(assigned)(costs, weights))
    warm = jax.device_get(jax.vmap(assigned)(1.01 * costs, weights, cold))
    for found, cost in (cold, costs), (warm, 1.01 * costs):
        assert (found.status == Status.OPTIMAL).all()
        best_for_y = np.maximum(found.y @ sums - cost, 0) / weights[:, None]
        np.testing.assert_allclose(found.X[1:], best_for_y[1:], atol=1e-12)
        np.testing.assert_allclose(found.X[1:] @ sums.T, 1, atol=1e-12)
    assert cold.differentiable.all() and not warm.differentiable.any()
    assert (warm.iterations[1:] == 0).all()
    assert cold.phases.max(1).tolist() == [0, *[2] * 13, 1, 2]
    lanes, last = np.nonzero(cold.phases == 2)
    gaps = cold.history.gap_error
    assert (last == cold.iterations[lanes]).all()
    assert gaps[lanes, last].max() < 1e-14 and gaps[lanes, last - 1].min() > 1e-6
