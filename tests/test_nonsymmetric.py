"""Problems with exponential and power cones, and with a mu for each block."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as cases
from helpers import assert_proves, assert_same_derivatives, assert_solves

from benchmarks.checks import largest_error
from benchmarks.problems import planted
from benchmarks.robustness import MIXED
from jaxsdp import Exponential, Power, Problem, Status, solve, write_sdpa
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP


def entropy(scores, **options):
    """Maximise scores'p + sum(t), for cones (t, p, 1) and sum(p) = 1."""
    k = len(scores)
    rows = np.concatenate([np.eye(k)[:, :, None] * [0, 0, 1], np.tile([0, 1, 0], (1, k, 1))])
    C = -jnp.stack([jnp.ones(k), scores, jnp.zeros(k)], 1)
    return solve(Problem(C, rows, np.ones(k + 1), cones=Exponential()), **options)


def test_softmax_to_second_order():
    def found(scores):
        s = entropy(scores, polish=True)
        return jnp.append(-s.value, s.X[:, 1])

    def exact(scores):
        return jnp.append(jax.nn.logsumexp(scores), jax.nn.softmax(scores))

    some_all_but_zero = np.array([[0.3, -1, 2], [0, 0, 0], [1, -15, 0], [1, -40, 0], [0, 1, -900]])
    assert_same_derivatives(found, exact, some_all_but_zero, second_order=True)


def test_weighted_geometric_mean_to_second_order():
    weights, rows = np.array([0.2, 0.3, 0.5]), np.zeros((2, 2, 3))
    rows[0, 0, 2], rows[0, 1, 0] = 1, -1  # the first cone's mean enters the second

    def found(prices):
        A = jnp.array(rows).at[1, (0, 0, 1), (0, 1, 1)].set(prices)
        C, cones = -np.eye(6)[5].reshape(2, 3), Power([0.4, 0.5])
        s = solve(Problem(C, A, np.array([0.0, 1]), cones=cones), polish=True)
        return jnp.append(-s.value, s.X[(0, 0, 1), (0, 1, 1)])

    def exact(prices):
        return jnp.append(jnp.prod((weights / prices) ** weights), weights / prices)

    assert_same_derivatives(found, exact, np.array([[1.0, 2, 3], [0.5, 0.2, 4]]), second_order=True)


def test_inverse_as_a_log_det_beside_a_block_without_one():
    def matrix(x):
        return jnp.array([[2 + x[0], x[1]], [x[1], 1]])

    def found(x):  # the inequality binds the second block, and gets no barrier
        C, bound = [matrix(x), -np.ones(1)], ([np.zeros((1, 2, 2)), np.ones((1, 1))], x[:1] + 1)
        problem = Problem(C, [np.zeros((0, 2, 2)), np.zeros((0, 1))], [], inequalities=bound)
        return jnp.append(*solve(problem, mu=[x[2], 0.0], polish=True).X)

    def exact(x):
        return jnp.append(x[2] * jnp.linalg.inv(matrix(x)), x[0] + 1)

    assert_same_derivatives(
        found, exact, np.array([[0.5, 0.3, 1], [0, -1, 0.1]]), second_order=True
    )


@pytest.mark.parametrize("method", ["mehrotra", "wide-neighborhood"])
def test_each_block_has_its_own_mu(method):
    C = {"a": np.array([[1, 0.5j], [-0.5j, 2]]), "b": np.ones(2), "c": np.diag([1.0, 2])}
    A = {"a": np.eye(2)[None], "b": np.ones((1, 2)), "c": np.eye(2)[None]}
    s = solve(Problem(C, A, np.array([90.0])), method, mu={"a": 2, "b": 1e-3, "c": 0})
    assert s.status == Status.OPTIMAL
    products = s.X["a"] @ s.S["a"], s.X["b"] * s.S["b"], s.X["c"] @ s.S["c"]
    for found, expected in zip(products, (2 * np.eye(2), 1e-3, 0), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_nearest_point_on_each_face_and_with_mu():
    def nearest(point):
        rows, z = np.zeros((0, 3)), point[:3]
        problem = Problem(
            [-z, -z], [rows] * 2, [], quadratic=1.0, cones=[Exponential(), Power(0.3)]
        )
        s = solve(problem, mu=point[3], polish=True)
        return jnp.stack(s.X), (jnp.stack(s.X), jnp.stack(s.S), s.differentiable)

    # Inside and opposite each cone, on curved and flat faces, on an edge, and smoothed.
    points = [[-1, 1, 2], [2, 1, 1], [-1, -2, 0.5], [1, -3, -2], [-1, -2, -1], [1, -1, 2]]
    points = np.vstack([np.pad(points, [(0, 0), (0, 1)], constant_values=mu) for mu in (0, 0.1)])
    steps = 1e-6 * np.array([[0, 0, 0, 0], [1, 2, -1, 1], [2, 4, -2, 2]])
    run = jax.jit(jax.vmap(jax.jacfwd(nearest, has_aux=True)))
    (slopes, (X, S, trusted)), *others = (run(points + step) for step in steps)
    assert trusted.all()
    np.testing.assert_allclose(X - S, np.repeat(points[:, None, :3], 2, 1), atol=1e-12)
    np.testing.assert_allclose((X * S).sum(2).T, [3 * points[:, 3]] * 2, atol=1e-12)
    near, far = (other[1][0] - X for other in others)
    smooth = np.ones((12, 2), bool)
    smooth[[2, 4], 0] = False  # on the flat face, X moves like mu log(mu)
    np.testing.assert_allclose(
        (slopes @ steps[1])[smooth], (2 * near - far / 2)[smooth], atol=1e-11
    )
    np.testing.assert_allclose(
        slopes[[2, 4], 0, :, :3], [np.diag([1, 0, 1]), np.diag([1, 0, 0])], atol=1e-9
    )


def test_every_outcome_and_a_warm_start_beside_all_other_cones():
    members = [planted(0, MIXED[1], outcome) for outcome in ("optimal", "infeasible", "unbounded")]
    problems = [p.problem() for p in members]
    stacked = jax.tree.map(lambda *x: np.stack(x), *problems)
    run = jax.jit(jax.vmap(lambda problem, start: solve(problem, initial=start)))
    batch = run(
        stacked, blank := jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(solve), stacked))
    )
    solved, infeasible, unbounded = (jax.tree.map(lambda x, k=k: x[k], batch) for k in range(3))
    assert_solves(problems[0], solved, members[0].value)
    assert_proves(problems[1], infeasible, Status.PRIMAL_INFEASIBLE)
    assert_proves(problems[2], unbounded, Status.DUAL_INFEASIBLE)
    again = run(
        stacked,
        jax.tree.map(lambda zero, x: zero + x * 1.0001 if x.dtype == float else x, blank, batch),
    )
    assert (again.status == batch.status).all() and again.iterations[0] == 0  # the polish finishes
    assert solved.iterations > 3
    assert_solves(problems[0], jax.tree.map(lambda x: x[0], again), members[0].value)


def test_thousands_of_cones_through_cvxpy(rng):
    x, scores, exponents = cp.Variable(2000), rng.standard_normal(2000), rng.uniform(0.1, 0.9, 500)
    t, budget = cp.Variable(500), cp.sum(x) == 1
    roots = cp.PowCone3D(np.full(500, 2.0), np.ones(500), t, exponents)
    model = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x)) + cp.sum(t)), [budget, roots])
    model.solve(solver=JaxSDP())
    np.testing.assert_allclose(x.value, jax.nn.softmax(scores), rtol=1e-7)
    np.testing.assert_allclose(t.value, 2**exponents)
    np.testing.assert_allclose(budget.dual_value, jax.nn.logsumexp(scores) - 1)


def test_an_entropy_stays_finite_where_probabilities_round_to_zero(rng):
    p, scores = cp.Variable(10), cp.Parameter(10)
    caps = [cp.sum(p) == 1, p <= 0.6, rng.random((12, 10)) @ p <= 1]
    model = cp.Problem(cp.Maximize(cp.sum(cp.entr(p)) + scores @ p), caps)
    for _ in range(8):
        scores.value = 100.0 * rng.permutation(10)
        expected = 0.6 * 900 + 0.4 * 800 - 0.6 * np.log(0.6) - 0.4 * np.log(0.4)
        np.testing.assert_allclose(model.solve(solver=JaxSDP()), expected)


def test_a_power_cone_in_many_dimensions_with_its_dual():
    W, z, weights, prices = cp.Variable(3), cp.Variable(), np.array([0.2, 0.3, 0.5]), [1, 2, 3]
    cone = cp.PowConeND(W, z, weights)
    value = cp.Problem(cp.Maximize(z), [cone, W @ prices == 1]).solve(solver=JaxSDP())
    np.testing.assert_allclose(value, np.prod((weights / prices) ** weights))
    np.testing.assert_allclose(np.ravel(cone.dual_value[0]), value * np.array(prices))
    np.testing.assert_allclose(cone.dual_value[1], -1)


def test_the_multipliers_of_many_inequalities_fit_the_dual_equation(rng):
    rows, b = np.eye(3)[1:], np.array([1.0, 2])
    for _ in range(10):  # all rows point one way, so that small misfits add up
        G = rng.uniform(1, 2, (300, 3))
        bounds = G, G @ [0, 1, 2] + rng.random(300)
        problem = Problem(-np.eye(3)[0], rows, b, inequalities=bounds, cones=Exponential())
        assert largest_error(problem, solve(problem)) <= 1e-8


@pytest.mark.parametrize(
    "case",
    [cases.StandardTestECPs.test_expcone_1, cases.StandardTestPCPs.test_pcp_2],
    ids=["exponential", "power"],
)
def test_cvxpy_standard_case(case):
    case(solver=JaxSDP())  # it asserts its values and duals


def test_a_geometric_program_as_a_layer():
    sides, area, ratio = cp.Variable(2, pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    covers = cp.prod(sides) >= area
    model = cp.Problem(cp.Minimize(sides[0] + ratio * sides[1]), [covers])
    layer = CvxpyLayer(model, [area, ratio], [sides, covers.dual_variables[0]], gp=True)
    layer = pickle.loads(pickle.dumps(layer))
    primals, tangents = (jnp.array([9.0, 0]), 4.0), (jnp.ones(2), 0.0)
    (x, dual), (dx, _), status = jax.jvp(layer.with_status, primals, tangents, has_aux=True)
    assert status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT] and np.isfinite(x).all()
    np.testing.assert_allclose([*x[0], dual[0]], [6, 1.5, 0.5])
    np.testing.assert_allclose(dx, [x[0] / 18, [0, 0]])


def test_bad_input_names_its_cause(tmp_path):
    def problem(shape, cones):
        return Problem(np.ones(shape), np.ones((1, *shape)), np.ones(1), cones=cones)

    good = problem((3,), Exponential())
    for call, message in [
        (lambda: Power(1), "strictly between 0 and 1"),
        (lambda: jax.jit(Power)(0.5), "must be concrete"),
        (lambda: solve(problem((2, 3), Power([0.5] * 3))), "2 power cones, and alpha has 3"),
        (lambda: solve(problem((4,), Exponential())), r"expected \(3,\) or \(k, 3\)"),
        (lambda: solve(good, "long-step"), "'long-step' .* has exponential cones"),
        (lambda: solve(good, mu=[1.0, 0.0]), "mu must have the block structure of C"),
        (lambda: write_sdpa(tmp_path / "p", good), "cannot hold exponential"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_problem_with_these_cones_pickles_and_exports():
    problem = planted(0, MIXED[0]).problem()
    assert pickle.loads(pickle.dumps(problem)).cones == [Exponential(), Power([0.5])]
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(problem)
    assert jax.export.deserialize(exported.serialize()).in_tree == exported.in_tree
