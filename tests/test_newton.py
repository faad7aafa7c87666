"""Free variables with a quadratic term, and Newton systems that are sparse."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_solves, internals

from benchmarks import control, models
from jaxsdp import Problem, Status, solve, solve_lmi
from jaxsdp._api.plan import structure_of
from jaxsdp._linalg import elimination
from jaxsdp._linalg.parts import Terms
from jaxsdp._linalg.quasidefinite import SparseFactor, assembled
from jaxsdp._model.coupling import newton_plan
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP, _program, _solve


@pytest.mark.parametrize("level_time", [0, 1e5])
@internals()
def test_the_sparse_factor_solves_like_a_dense_one(rng, monkeypatch, level_time):
    monkeypatch.setattr(elimination, "_LEVEL_TIME", level_time)
    n, signs = 120, rng.choice([-1, 1], 120)
    K = scipy.sparse.random_array((n, n), density=0.015, rng=rng).toarray()
    K += K.T + np.diag(signs * 5.0)
    plan, (i, j) = elimination.planned(scipy.sparse.csr_array(K), signs), np.nonzero(np.triu(K))
    assert plan.leaves > 0 and (plan.root > 12) == bool(level_time)

    @jax.jit
    def run(values, b):
        factor = SparseFactor.of(plan, assembled(plan, [Terms(i, j, values)], b[0]))
        return factor.solve(plan, b), factor.succeeded(plan)

    b = rng.standard_normal((n, 2))
    x, succeeded = run(K[i, j][:, None] * [1, -1], b)
    assert succeeded.tolist() == [True, False]
    np.testing.assert_allclose(x[:, 0], np.linalg.solve(K, b[:, 0]), atol=1e-12)


def test_a_quadratic_term_in_the_free_variables(rng):
    # Minimise c'u + u'P u / 2 with sum(u) <= 1, where P has a skew part that does not count.
    G, skew = rng.standard_normal((3, 3)), np.triu(np.ones((3, 3)), 1)

    def found(c, P):
        s = solve(Problem(np.zeros(1), np.ones((1, 1)), np.ones(1), free=(c, np.ones((1, 3)), P)))
        return s.u[0] + s.value

    def exact(c, P):
        P = (P + P.T) / 2
        K = jnp.block([[P, jnp.ones((3, 1))], [jnp.ones((1, 3)), jnp.zeros((1, 1))]])
        u = jnp.linalg.solve(K, jnp.append(-c, 1))[:3]
        return u[0] + c @ u + u @ P @ u / 2

    P = G @ G.T + np.eye(3)
    data = -P @ np.ones(3), P + skew - skew.T
    results = (jax.jit(jax.value_and_grad(f, (0, 1)))(*data) for f in (found, exact))
    for x, expected in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(x, expected, atol=1e-9)


def test_an_lmi_with_a_singular_quadratic_term():
    def lmi(c):  # [[x0, 1], [1, x1]] is semidefinite
        F = np.stack([np.diag([1.0, 0]), np.diag([0.0, 1])])
        P = scipy.sparse.coo_array(([2.0], ([0], [0])), (2, 2))
        return solve_lmi(np.array(c), 1 - np.eye(2), F, quadratic=P, polish=True)

    result = lmi([0.0, 16])  # x0^2 + 16 / x0
    np.testing.assert_allclose([*result.x, result.value], [2, 0.5, 12], atol=1e-9)
    assert lmi([-9.0, 1]).status == Status.OPTIMAL and result.nu.shape == (0,)
    assert lmi([0.0, -1]).status == Status.DUAL_INFEASIBLE


def chain(n):
    """Minimise |u|^2 / 2 with u[k] + u[k + 1] >= 1. With an even n, every u is 1/2."""
    B = scipy.sparse.eye_array(n - 1, n) + scipy.sparse.eye_array(n - 1, n, k=1)
    free = np.zeros(n), B, scipy.sparse.eye_array(n)
    return Problem(np.zeros(n - 1), -scipy.sparse.eye_array(n - 1), np.ones(n - 1), free=free)


def test_memory_follows_the_factor():
    problem = chain(40_000)  # dense, its matrix alone would take 50 GB
    assert_solves(problem, solve(problem), 40_000 / 8)


def test_a_sparse_batch_exports_for_cuda():
    problem = chain(200)
    assert newton_plan(structure_of(problem)).elimination

    def loss(b):
        return solve(Problem(problem.C, problem.A, b, free=problem.free)).u[0]

    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(loss))), platforms=["cuda"])
    module = exported(np.ones((5, 199))).mlir_module()
    assert "lapack" not in module and "199x199" not in module


@pytest.mark.parametrize(
    ("name", "scale"), [("switching", 0.2), ("classifier", 0.2), ("denoising", 0.1)]
)
def test_sparse_models_match_clarabel(name, scale):
    model = models.MODELS[name](np.random.default_rng(0), scale)
    assert model.solve(solver=JaxSDP()) == pytest.approx(model.solve(cp.CLARABEL), rel=1e-6)


def test_a_trajectory_that_is_just_out_of_reach():
    """To stop within 15 seconds of a distance of 1 takes a force of 4 / 15^2."""
    x, u, limit = cp.Variable((151, 2)), cp.Variable(150), cp.Parameter()
    motion = x[1:] == x[:-1] @ control.DYNAMICS.T + cp.outer(u, control.INPUT)
    rows = [x[0] == [1, 0], x[-1] == 0, motion, u <= limit, u >= -limit]
    model = cp.Problem(cp.Minimize(cp.sum_squares(u)), rows)
    for share, status in (0.5, cp.INFEASIBLE), (0.98, cp.INFEASIBLE), (1.001, cp.OPTIMAL):
        limit.value = share * 4 / 15**2
        model.solve(solver=JaxSDP())
        assert model.status == status


def test_work_grows_with_the_samples_and_not_faster():
    def work(name, scale):
        model = models.MODELS[name](np.random.default_rng(0), scale)
        source = model.get_problem_data(JaxSDP())[0]["param_prob"]
        return _solve._time(_solve.form_of(_program.ConeProgram(source, np.ones(1)).pattern))

    assert work("classifier", 2) < 12 * work("classifier", 0.2)


def test_control_gradients_with_uneven_weights():
    data = control.members(40)
    gradients, marked = control.marked_gradients(CvxpyLayer(*control.model()))(*data)
    assert marked.all() and control.gradient_errors(gradients, *data).max() < 1e-7


def test_a_layer_with_a_parameter_matrix_and_a_kink():
    x, P, c = cp.Variable(2), cp.Parameter((2, 2), PSD=True), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - c @ x), [x >= 0])
    costs = np.array([[3.0, 3], [2, 1]])  # the second puts x[1] at zero, with a zero multiplier
    (found,), info = CvxpyLayer(model, [P, c], [x]).with_info(np.array([[2.0, 1], [1, 2]]), costs)
    np.testing.assert_allclose(found, [[1, 1], [1, 0]], atol=1e-7)
    assert info.differentiable.tolist() == [True, False]
