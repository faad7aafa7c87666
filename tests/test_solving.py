"""Small problems with known answers. Most share a shape, and so one compiled program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import E, assert_proves, assert_solves, unit_trace

from benchmarks.checks import dimacs_errors, largest_error
from benchmarks.problems import Shape, planted, symmetric
from jaxsdp import Problem, Status, solve, solve_lmi

MARKS_KERNELS = True
TRACES = np.multiply.outer([1, 2, 1e6], np.eye(3))
RAMP = np.diag([1.0, 2, 3])


def three_rows(C, rows, b):
    """Filled up with zero rows."""
    A, rhs = np.zeros((3, 3, 3)), np.zeros(3)
    A[: len(rows)], rhs[: len(b)] = rows, b
    return Problem(C, A, rhs)


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_redundant_rows(self):
        problem = Problem(RAMP, TRACES, np.array([1, 2, 1e6]))
        solution = self.variant(solve)(problem)
        chex.assert_shape([solution.X, solution.y, solution.errors], [(3, 3), (3,), (6,)])
        assert_solves(problem, solution, 1)
        np.testing.assert_allclose(solution.errors, dimacs_errors(problem, solution), atol=1e-13)
        assert "OPTIMAL" in repr(solution)


@pytest.mark.quick
def test_inconsistent_rows():
    problem = Problem(RAMP, TRACES, np.array([1, 3, 1e6]))
    assert_proves(problem, solve(problem), Status.PRIMAL_INFEASIBLE)


@pytest.mark.parametrize("s", [1e2, 1e4, 1e6])
def test_bad_scaling(s):
    T, D = 2 * np.eye(3) - E(3, 0, 1) - E(3, 1, 2), np.diag([1 / s, 1, s])
    problem = three_rows(D @ T @ D, [D @ D], [1])
    assert_solves(problem, solve(problem), 2 - np.sqrt(2))


def test_one_huge_cost_hides_nothing():
    problem = three_rows(np.diag([2, 1, 1e12]), [np.eye(3)], [1])
    assert_solves(problem, solve(problem), 1)


def test_no_objective():
    problem = three_rows(np.zeros((3, 3)), [np.eye(3)], [1])
    assert_solves(problem, solve(problem), 0)


def test_unsymmetric_integer_data():
    problem = unit_trace(np.array([[0, 2], [0, 0]]))
    assert_solves(problem, solve(problem), -1)


def test_no_constraints():
    bounded, unbounded = (
        Problem(C, np.zeros((0, 2, 2)), np.zeros(0)) for C in (np.eye(2), np.diag([1.0, -1]))
    )
    assert_solves(bounded, solve(bounded), 0)
    assert_proves(unbounded, solve(unbounded), Status.DUAL_INFEASIBLE)


@pytest.mark.parametrize(
    ("rows", "b", "values"),
    [
        ([E(3, 0, 1)], [2], (0, 0)),
        ([E(3, 0, 0), E(3, 0, 1)], [0, 2], (0, np.inf)),
        ([E(3, 1, 1), E(3, 0, 0) + E(3, 1, 2)], [0, 1], (0, 1)),
    ],
    ids=["not attained", "weakly infeasible", "duality gap"],
)
def test_ill_posed_problems_end_honestly(rows, b, values):
    """`values` are the dual and the primal optimum."""
    problem = three_rows(E(3, 0, 0), rows, b)
    solution = solve(problem)
    chex.assert_tree_all_finite((solution.X, solution.y, solution.S))
    if solution.status == Status.PRIMAL_INFEASIBLE:
        assert values[1] == np.inf
        return assert_proves(problem, solution, Status.PRIMAL_INFEASIBLE)
    error, reported = largest_error(problem, solution), np.abs(solution.errors).max()
    assert values[0] - 1e-4 <= solution.value <= values[1] + 1e-4
    assert reported == pytest.approx(error, rel=0.01, abs=1e-8)
    limits = {Status.OPTIMAL: 1e-8, Status.INACCURATE: 1e-4, Status.STALLED: 0.5}
    assert error <= limits[int(solution.status)]


@pytest.mark.parametrize("seed", range(5))
def test_rows_dependent_up_to_float32_rounding(seed):
    rng = np.random.default_rng(seed)
    C, first, second = symmetric(rng.standard_normal((3, 3, 3)))
    A = np.stack([np.eye(3), first, second, first + second])
    b = np.trace(A, axis1=1, axis2=2) / 3
    solution = solve(Problem(*(x.astype(np.float32) for x in (C, A, b))))
    assert solution.status in (Status.OPTIMAL, Status.INACCURATE)
    assert solution.X.dtype == np.float32
    assert abs(float(solution.value) - solve(Problem(C, A[:3], b[:3])).value) <= 1e-4


def test_infinite_bound():
    bounds = np.stack([E(2, 0, 0), E(2, 1, 1)]), np.array([0.25, np.inf])
    problem = unit_trace(np.diag([1.0, 2]), inequalities=bounds)
    solution = solve(problem)
    assert_solves(problem, solution, 1.75)
    np.testing.assert_allclose(solution.z, [1, 0], atol=1e-6)


def test_warm_start_with_inequalities():
    def problem(bound):
        return unit_trace(np.diag([1.0, 2]), inequalities=(E(2, 0, 0)[None], np.array([bound])))

    cold = solve(problem(0.25))
    warm = solve(problem(0.2501), initial=cold)
    assert_solves(problem(0.2501), warm, 2 - 0.2501)
    assert warm.iterations < cold.iterations


def test_dependent_free_variables():
    bounded, unbounded = (
        unit_trace(np.ones((1, 1)), free=(np.array(c), np.ones((1, 2))))
        for c in ([0.5, 0.5], [1.0, -1])
    )
    assert_solves(bounded, solve(bounded), 0.5)
    assert_proves(unbounded, solve(unbounded), Status.DUAL_INFEASIBLE)


def test_hermitian_block_in_a_dict():
    C = np.array([[0, -1j], [1j, 0]])
    solution = solve(Problem({"rho": C}, {"rho": np.eye(2)[None]}, np.ones(1)))
    assert abs(solution.value + 1) < 1e-7
    np.testing.assert_allclose(solution.X["rho"], np.array([[1, 1j], [-1j, 1]]) / 2, atol=1e-7)
    np.testing.assert_allclose(solution.S["rho"], C + np.eye(2), atol=1e-7)


def test_an_lmi_speaks_of_itself_as_the_primal():
    def lmi(c, f):  # [[x0, 1], [1, x1]] is semidefinite, and x1 = f
        rows = np.stack([E(2, 0, 0), E(2, 1, 1)])
        return solve_lmi(
            np.array(c), E(2, 0, 1), rows, equalities=(np.array([[0.0, 1]]), np.array([f]))
        )

    result = lmi([1.0, 0], 2.0)
    np.testing.assert_allclose(
        [*result.x, result.value, *result.nu], [0.5, 2, 0.5, 0.25], atol=1e-4
    )
    infeasible, unbounded = lmi([1.0, 0], -1.0), lmi([-1.0, 0], 2.0)
    assert (infeasible.status, infeasible.value) == (Status.PRIMAL_INFEASIBLE, np.inf)
    assert (unbounded.status, unbounded.value) == (Status.DUAL_INFEASIBLE, -np.inf)


def test_limit_history_and_table(capfd):
    solution = solve(unit_trace(RAMP), max_iter=2, history=True, verbose=True)
    assert (solution.status, solution.iterations) == (Status.ITERATION_LIMIT, 2)
    assert np.all(np.diff(solution.history.gap) < 0) and solution.history.gap.shape == (3,)
    engine, _, *lines = capfd.readouterr().out.splitlines()
    assert engine == "Engine: interior points."
    assert [float(line.split()[1]) for line in lines] == pytest.approx(
        solution.history.value.tolist()
    )


@pytest.mark.quick
def test_without_x64_the_solve_is_still_in_float64():
    # Rounded to float32, the two costs would be equal and X would be their average.
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        solution = solve(unit_trace(np.array([1 + 2e-8, 1.0]) * np.eye(2)), tol=1e-13)
        assert not jax.config.jax_enable_x64
    assert solution.status == Status.OPTIMAL and solution.X.dtype == jnp.float32
    np.testing.assert_allclose(solution.X, np.diag([0, 1]), atol=1e-4)


def test_a_solution_is_a_good_start_for_padded_blocks():
    p = planted(0, Shape((2, 3, 4, 5, 6), 12))
    assert solve(p.problem(), initial=solve(p.problem())).iterations <= 2


def test_a_given_start_gets_its_multipliers_and_free_variables():
    p = planted(0, Shape((3,), 3, inequalities=2, free=1))
    # Each bound twice, the second time negated and loose: the dual equation leaves z open.
    p.A[0], p.b = np.vstack([p.A[0], -p.A[0][3:]]), np.append(p.b, 5 - p.b[3:])
    p.B, p.shape = np.pad(p.B, [(0, 2), (0, 0)]), Shape((3,), 3, inequalities=4, free=1)
    centre = solve(p.problem(), mu=0.01)
    start = solve(p.problem(), initial=(centre.X, centre.y, centre.S), max_iter=0)
    np.testing.assert_allclose([*start.z, *start.u], [*centre.z, *centre.u], atol=1e-4)
    assert centre.z.min() > 1e-3 and abs(centre.u[0]) > 0.1
