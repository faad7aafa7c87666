"""Problems with second-order cones."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_proves, assert_same_derivatives, assert_solves

from benchmarks.problems import Shape, planted
from jaxsdp import Problem, SecondOrder, Status, analytic_center, solve
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

MIXED = Shape((2,), 8, inequalities=1, free=1, cones=((3, 3), (4,)))


def test_projection_on_a_ball():
    def found(a):  # the nearest (t, x) to (0, a) with t = 1
        ball = Problem(
            jnp.append(0, -a), np.eye(1, 4), np.ones(1), quadratic=1.0, cones=SecondOrder()
        )
        return solve(ball, polish=True).X[1:]

    outside_and_inside = np.array([[1, 2, -2], [0.1, 0.2, 0.3]])
    assert_same_derivatives(
        found, lambda a: a / jnp.maximum(jnp.linalg.norm(a), 1), outside_and_inside
    )


def test_least_norm_to_second_order(rng):
    A = rng.standard_normal((2, 5))

    def found(b):
        rows = np.pad(A, [(0, 0), (1, 0)])
        s = solve(Problem(np.eye(6)[0], rows, b, cones=SecondOrder()), polish=True)
        return jnp.append(s.value, s.X[1:])

    def exact(b):
        x = np.linalg.pinv(A) @ b
        return jnp.append(jnp.linalg.norm(x), x)

    assert_same_derivatives(found, exact, rng.standard_normal((3, 2)), second_order=True)


def test_derivatives_at_the_tip_on_the_boundary_and_inside():
    def found(z):
        nearest = Problem(-z, np.zeros((0, 3)), np.zeros(0), quadratic=1.0, cones=SecondOrder())
        s = solve(nearest, polish=True)
        return jnp.where(s.differentiable, jnp.append(s.X, s.S), jnp.nan)

    def exact(z):
        length = jnp.sqrt((z[1:] ** 2).sum() + 1e-100)
        edge = jnp.maximum(z[0] + length, 0) / 2 * jnp.append(1, z[1:] / length)
        x = jnp.where(z[0] > length, z, edge)
        return jnp.append(x, x - z)

    points = np.array([[-2, 1, 0.5], [-1, 0, 0], [0.3, 1, -2], [3, 1, 1], [2, 0, 0]])
    assert_same_derivatives(found, exact, points)


# Between them, these use every operation of a frame that the papers' methods need.
@pytest.mark.parametrize("method", ["mehrotra", "long-step", "dikin-newton", "target-following"])
def test_every_method_and_outcome_beside_other_blocks(method):
    members = [planted(0, MIXED, outcome) for outcome in ("optimal", "infeasible", "unbounded")]
    problems = [p.problem() for p in members]
    stacked = jax.tree.map(lambda *x: np.stack(x), *problems)
    batch = jax.vmap(lambda problem: solve(problem, method))(stacked)
    solved, infeasible, unbounded = (jax.tree.map(lambda x, k=k: x[k], batch) for k in range(3))
    assert_solves(problems[0], solved, members[0].value)
    assert_proves(problems[1], infeasible, Status.PRIMAL_INFEASIBLE)
    assert_proves(problems[2], unbounded, Status.DUAL_INFEASIBLE)


def test_a_batch_of_costs_with_mu_and_a_warm_start(rng):
    C = np.pad(rng.standard_normal((5, 3)), [(0, 0), (1, 0)])
    balls = Problem(C, np.eye(1, 4), np.ones(1), cones=SecondOrder())
    axes = Problem(0, None, None)
    s = jax.vmap(lambda problem: solve(problem, mu=0.3), (axes,))(balls)
    # On the path, x'S = mu and t S[1:] + S[0] v = 0.
    np.testing.assert_allclose((s.X * s.S).sum(1), 0.3, atol=1e-7)
    np.testing.assert_allclose(s.X[:, 1:] * s.S[:, :1], -C[:, 1:], atol=1e-7)
    again = jax.vmap(lambda problem, s: solve(problem, mu=0.3, initial=s), (axes, 0))(balls, s)
    assert again.iterations.max() <= 2 < s.iterations.min()


def test_the_analytic_centre_of_a_ball():
    ball = Problem(np.ones(3), np.eye(1, 3), np.ones(1), cones=SecondOrder())
    np.testing.assert_allclose(analytic_center(ball).X, [1, 0, 0], atol=1e-9)


def test_thousands_of_sparse_cones_of_mixed_sizes(rng):
    # Each block's cones share a budget for their heads, which goes to the steepest of them.
    C = [rng.standard_normal((400, q)) for q in (1, 2, 3, 4, 6, 7, 9)]
    A = [
        scipy.sparse.coo_array(
            (np.ones(400), (10 * k + np.arange(400) % 10, np.arange(400) * c.shape[1])),
            (70, c.size),
        )
        for k, c in enumerate(C)
    ]
    problem = Problem(C, A, np.ones(70), cones=[SecondOrder()] * 7)
    slopes = [(c[:, 0] - np.linalg.norm(c[:, 1:], axis=1)).reshape(-1, 10).min(0) for c in C]
    solution = solve(problem, polish=True)
    assert_solves(problem, solution, np.sum(slopes), tol=1e-11)
    assert solution.differentiable


def test_one_long_cone(rng):
    A, b = rng.standard_normal((3, 100_000)) * (np.arange(100_000) > 0), np.ones(3)
    problem = Problem(np.eye(1, 100_000)[0], A, b, cones=SecondOrder())
    assert_solves(problem, solve(problem), np.linalg.norm(np.linalg.lstsq(A, b)[0]))


def test_cvxpy_keeps_norms_as_cones(rng):
    X, points = cp.Variable((6, 6), PSD=True), rng.standard_normal((4, 6))
    norms = [cp.norm(X[k, : 2 + k % 2] - points[k, : 2 + k % 2]) <= 2 for k in range(4)]
    model = cp.Problem(
        cp.Minimize(cp.norm(X - points.T @ points, "fro")), [*norms, cp.diag(X) == 1]
    )
    expected = model.solve(cp.CLARABEL), [c.dual_value for c in norms]
    assert model.solve(solver=JaxSDP()) == pytest.approx(expected[0], rel=1e-7)
    np.testing.assert_allclose([c.dual_value for c in norms], expected[1], atol=1e-4)
    cones = CvxpyLayer(model, [], [X])._program.pattern.cones
    assert [cone.shape for cone in cones if cone.kind == "second-order"] == [
        (2, 3),
        (2, 4),
        (1, 37),
    ]


@pytest.mark.parametrize(
    ("C", "cones", "message"),
    [
        ([np.ones(3), np.ones(3)], SecondOrder(), "block structure of C"),
        (np.ones(3), SecondOrder, r"must be jaxsdp.SecondOrder\(\), .* or None"),
        (np.ones((2, 2, 3)), SecondOrder(), r"expected \(q,\) or \(k, q\)"),
        (np.ones(3) * 1j, SecondOrder(), "must be real"),
    ],
)
def test_bad_cones_name_their_cause(C, cones, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem(C, jax.tree.map(lambda x: x[None], C), np.ones(1), cones=cones))
