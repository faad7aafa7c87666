"""Well-posed problems that once stalled."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_proves, unit_trace

from benchmarks import statuses
from benchmarks.problems import Shape, planted
from jaxsdp import Problem, Status, read_sdpa, solve, solve_lmi, weighted_center
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP


def test_smoothed_problems_with_an_interior():
    found = jax.vmap(lambda p: solve(p, mu=1.0))(statuses.with_interiors(2000))
    assert (found.status == Status.OPTIMAL).all() and found.iterations.max() <= 10


def test_a_centre_that_does_not_exist_harms_no_other():
    def status(b):
        return weighted_center(Problem(np.ones(2), np.ones((1, 2)), b), np.array([3.0, 1])).status

    first, second, bad = jax.vmap(status)(np.array([[1.0], [2], [0]]))
    assert first == second == Status.OPTIMAL != bad


@pytest.mark.parametrize(
    ("shape", "method"),
    [
        (Shape((-8,), 4), "mehrotra"),
        (statuses.CONES["second-order"], "long-step"),
        (statuses.CONES["power"], "mehrotra"),
    ],
    ids=["linear", "second-order", "power"],
)
def test_infeasible_contradictory_and_unbounded(shape, method):
    assert min(statuses.proofs(shape, method, 200)) >= 198


def test_refinement_does_not_turn_round_the_proof_that_rows_contradict():
    members = (statuses.without_solution(k, Shape((-8,), 4), "contradictory") for k in range(600))
    batch = jax.tree.map(lambda *x: np.stack(x), *(p.problem() for p in members))
    assert (jax.vmap(solve)(batch).status == Status.PRIMAL_INFEASIBLE).sum() >= 598


def test_a_ray_in_the_interior_is_found_by_projection():
    shape, outcomes = Shape((6, -3), 9, free=1, cones=((1, 3),)), ["infeasible", "unbounded"] * 16
    members = [planted(k, shape, outcome).problem() for k, outcome in enumerate(outcomes)]
    found = jax.device_get(jax.vmap(solve)(jax.tree.map(lambda *x: np.stack(x), *members)))
    for k, outcome in enumerate(outcomes):
        assert_proves(
            members[k], jax.tree.map(lambda x, k=k: x[k], found), statuses.OUTCOMES[outcome]
        )
    assert found.iterations.mean() <= 12 and found.iterations.max() <= 20


def unstable(rng, pattern):
    A = rng.standard_normal(pattern.shape) * pattern
    return A - (np.linalg.eigvals(A).real.max() - 0.3) * np.eye(len(A))


@pytest.mark.parametrize(("least", "most_iterations"), [(1, 25), (1e-6, 120), (0, 120)])
def test_an_unstable_system_has_no_lyapunov_function(rng, least, most_iterations):
    """Its proof is on the cone's boundary, so steps jam. Within the bound, a P misses by little."""
    P, unit = cp.Variable((6, 6), symmetric=True), np.eye(6)
    for _ in range(4):
        A = unstable(rng, np.ones((6, 6)))
        rows = [P >> least * unit, A.T @ P + P @ A << -1e-6 * unit, P << 1e4 * unit]
        model = cp.Problem(cp.Minimize(0), rows)
        model.solve(solver=JaxSDP())
        assert model.status == cp.INFEASIBLE and model.solver_stats.num_iters <= most_iterations


def iterations_to_refute_a_chain(seed):
    near = np.eye(20) + 0.2 * (np.eye(20, k=1) + np.eye(20, k=-1))
    A = unstable(np.random.default_rng(seed), np.kron(near, np.ones((3, 3))))
    blocks = [cp.Variable((3, 3), PSD=True) for _ in near]
    picks = [scipy.sparse.csr_array(x) for x in np.split(np.eye(60), 20)]
    half = sum(E.T @ P @ scipy.sparse.csr_array(E @ A) for E, P in zip(picks, blocks, strict=True))
    model = cp.Problem(cp.Minimize(sum(map(cp.trace, blocks))), [half + half.T << -np.eye(60)])
    model.solve(solver=JaxSDP())
    assert model.status == cp.INFEASIBLE
    return model.solver_stats.num_iters


def test_a_proof_that_fades_away_along_a_chain_comes_back_through_cliques():
    assert iterations_to_refute_a_chain(1) <= 65
    assert sum(map(iterations_to_refute_a_chain, (0, 3, 4))) <= 110  # 126 if jams do not embed


def test_a_value_of_zero_wastes_no_iterations_in_float32(rng):
    roots = rng.standard_normal((16, 4, 3), np.float32)
    found = jax.vmap(lambda C: solve(unit_trace(C), precision="float32"))(roots @ roots.mT)
    assert (found.status == Status.OPTIMAL).all() and found.iterations.max() <= 8
    np.testing.assert_allclose(found.value, 0, atol=1e-4)


def test_an_entangled_state_has_no_extension(quantum):
    problem = read_sdpa(quantum / "dps_nsep_2_3.dat-s")
    solution = solve(problem)
    assert_proves(problem, solution, Status.PRIMAL_INFEASIBLE)
    assert solution.iterations <= 12


def test_unbounded_soft_maxima(rng):
    x, A, rows = cp.Variable(2), cp.Parameter((3, 2)), rng.standard_normal((8, 3, 2))
    rows[..., 0] = 0.1 + abs(rows[..., 0])
    _, found = CvxpyLayer(cp.Problem(cp.Minimize(cp.log_sum_exp(A @ x))), [A], [x]).with_status(
        rows
    )
    assert (found == Status.DUAL_INFEASIBLE).all()


def test_sparse_rows_that_are_dependent_up_to_float32(rng):
    """A flow along a path. Its demands sum to zero, and in the last member they miss by 1e-2."""
    n, demands = 400, rng.standard_normal((3, 400))
    demands -= demands.mean(1, keepdims=True)
    demands[-1, 0] += 1e-2
    steps = scipy.sparse.eye_array(n, n - 1) - scipy.sparse.eye_array(n, n - 1, k=-1)
    A = scipy.sparse.hstack([steps, -steps])
    found = jax.vmap(lambda b: solve(Problem(np.ones(2 * n - 2), A, b)))(np.float32(demands))
    assert found.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.PRIMAL_INFEASIBLE]
    np.testing.assert_allclose(found.value[:2], abs(demands.cumsum(1)).sum(1)[:2], rtol=1e-5)


def test_equalities_that_are_dependent_up_to_float32(rng):
    row, box = rng.uniform(1, 2, 2), np.hstack([np.eye(2), -np.eye(2)])
    E = np.float32([row, row / 3])
    found = solve_lmi(
        np.array([1.0, 0]), np.ones(4), box, equalities=(E, np.float32([0.1, 0.1 / 3]))
    )
    least = max(-1, (0.1 - row[1]) / row[0])
    assert found.status == Status.OPTIMAL and found.x[0] == pytest.approx(least, abs=1e-6)
