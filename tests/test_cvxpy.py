import contextlib
import itertools
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

from jaxsdp import Status
from jaxsdp._api import plan
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP, _program, _solve

SUITES = [
    helpers.StandardTestLPs,
    helpers.StandardTestQPs,
    helpers.StandardTestSOCPs,
    helpers.StandardTestSDPs,
]
STANDARD = [
    (suite, name)
    for suite in SUITES
    for name in vars(suite)
    if name.startswith("test_") and "_mi_" not in name
]
STANDARD += [
    (helpers.StandardTestInfeasibleProblems, name)
    for name in ("test_lp_eq_constraints", "test_psd_cone")
]


@pytest.mark.parametrize(("suite", "name"), STANDARD, ids=[name for _, name in STANDARD])
def test_cvxpy_standard_case(suite, name):
    if name == "test_lp_7":  # its wrapper runs only beside SDPA's multiple-precision build
        case = helpers.lp_7()
        case.solve(JaxSDP())
        case.verify_objective(4)
    else:
        getattr(suite, name)(solver=JaxSDP())  # each asserts its values and duals


def rows_of(problem):
    source = problem.get_problem_data(JaxSDP())[0]["param_prob"]
    return _solve.form_of(_program.ConeProgram(source, np.ones(source.q.shape[1])).pattern).size


def test_matrix_variables_stay_blocks():
    n = 30
    X, H = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), hermitian=True)
    assert rows_of(cp.Problem(cp.Minimize(cp.sum(X)), [X >> np.eye(n), cp.diag(X) == 2])) == n
    assert rows_of(cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), [X >> 0, cp.diag(X) == 2])) == n
    assert (
        rows_of(cp.Problem(cp.Minimize(cp.real(H[0, 1])), [H >> 0, cp.real(cp.trace(H)) == 1])) == 1
    )


def test_complex_quadratic_model_matches_clarabel_and_compiles_once(rng, capfd, compilations):
    H, M = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), hermitian=True)
    constraints = [H >> 0, cp.real(cp.trace(H)) == 1, cp.real(H[0, 0]) <= np.inf]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(cp.real(H - M)) + cp.sum_squares(cp.imag(H - M))), constraints
    )
    programs = []
    for _ in range(2):
        G = rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
        M.value = G + G.conj().T
        expected = problem.solve(cp.CLARABEL), H.value, [c.dual_value for c in constraints]
        assert problem.solve(solver=JaxSDP(), verbose=True) == pytest.approx(expected[0], abs=1e-6)
        np.testing.assert_allclose(H.value, expected[1], atol=1e-3)
        for constraint, dual in zip(constraints, expected[2], strict=True):
            np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3)
        programs.append(len(compilations))
    assert 0 < programs[0] == programs[1]
    assert "gap error" in capfd.readouterr().out


def test_integers_and_other_options_are_refused_by_name():
    x = cp.Variable()
    with pytest.raises(cp.SolverError, match="integer"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=JaxSDP())
    with pytest.raises(ValueError, match="no option 'speed'"):
        cp.Problem(cp.Minimize(cp.abs(x))).solve(solver=JaxSDP(), speed=3)


def eigenvector_model(rng):
    X, C, t = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True), cp.Parameter()
    trace = cp.trace(X) == t
    G = rng.standard_normal((3, 3))
    return (
        cp.Problem(cp.Maximize(cp.trace(C @ X)), [trace]),
        [C, t],
        [X, trace.dual_variables[0]],
        [G + G.T, np.array(2.0)],
    )


def regression_model(rng):
    x, A, b = cp.Variable(2), cp.Parameter((4, 2)), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.norm(x) <= 0.1])
    return problem, [A, b], [x], [rng.standard_normal((4, 2)), rng.standard_normal(4)]


def inequality_model(rng):
    x, F = cp.Variable(3), cp.Parameter((3, 3), symmetric=True)
    G, cone = rng.standard_normal((3, 3)), cp.diag(x) >> F
    return cp.Problem(cp.Minimize(cp.sum(x)), [cone]), [F], [x, cone.dual_variables[0]], [G + G.T]


@pytest.mark.parametrize("model", [eigenvector_model, regression_model, inequality_model])
def test_layer_values_and_gradients(model, rng):
    problem, parameters, variables, values = model(rng)
    layer = CvxpyLayer(problem, parameters, variables)
    directions = [
        (d + d.T) / 2 if d.ndim == 2 and p.is_symmetric() else d
        for p in parameters
        for d in [rng.standard_normal(p.shape)]
    ]

    def loss(t):
        outputs = layer(*(v + t * d for v, d in zip(values, directions, strict=True)))
        return sum(jnp.sin(x + 1).sum() for x in outputs), outputs

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, outputs), gradient = run(0.0)
    assert gradient == pytest.approx(float(run(1e-5)[0][0] - run(-1e-5)[0][0]) / 2e-5, abs=1e-6)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(cp.CLARABEL)
    for output, variable in zip(outputs, variables, strict=True):
        np.testing.assert_allclose(output, np.asarray(variable.value), atol=1e-3)


@pytest.mark.parametrize("model", [eigenvector_model, regression_model, inequality_model])
def test_layer_agrees_with_cvxpylayers(model, rng):
    peer = pytest.importorskip("cvxpylayers.jax").CvxpyLayer
    problem, parameters, (variable, *_), values = model(rng)
    values = list(map(jnp.asarray, values))
    accurate = {"solve_method": "SCS", "eps_abs": 1e-11, "eps_rel": 1e-11}
    (expected,) = peer(problem, parameters, [variable], solver="DIFFCP")(
        *values, solver_args=accurate
    )
    (found,) = CvxpyLayer(problem, parameters, [variable])(*values)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_layer_batches_and_reports_each_status(rng):
    problem, parameters, variables, (C, _) = eigenvector_model(rng)
    layer = CvxpyLayer(problem, parameters, variables)
    with jax.enable_x64(False):
        t = jnp.array([2.0, -1.0, jnp.nan])
        (X, _), (dX, _), status = jax.jvp(
            lambda t: layer.with_status(C, t), (t,), (jnp.ones(3),), has_aux=True
        )
    assert status.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    np.testing.assert_allclose(dX, [X[0] / 2, 0 * C, 0 * C], atol=1e-5)
    with pytest.raises(ValueError, match="batch sizes"):
        layer(np.stack([C, C]), np.ones(3))
    with pytest.raises(ValueError, match="each of the problem's parameters"):
        CvxpyLayer(problem, parameters[:1], variables)


def simplex_layer(**options):
    x, t = cp.Variable(2), cp.Parameter()
    model = cp.Problem(cp.Minimize(x @ np.array([1.0, 2])), [x >= 0, cp.sum(x) == t])
    return CvxpyLayer(model, [t], [x], **options)


def test_batch_axes_broadcast():
    x, y, t = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x <= t]), [y, t], [x])
    Y, T = np.arange(6.0).reshape(3, 1, 2), np.array([0.5, 1.5, 2.5, 9])
    for y, t in ((Y, T), (Y[None, :1], T[0]), (Y[0], T)):
        (found,), status = layer.with_status(y, t)
        np.testing.assert_allclose(found, np.minimum(y, t[..., None]), atol=1e-8, strict=True)
        assert status.shape == found.shape[:-1]
    slopes = jax.grad(lambda t: layer(Y, t)[0].sum())(T)
    np.testing.assert_allclose(slopes, [5, 4, 3, 0], atol=1e-8)


def test_a_warm_start_of_a_complex_model_outlives_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSDP_CACHE_DIR", str(tmp_path))  # whose keys must cover such a layer
    X, t, C = cp.Variable((2, 2), hermitian=True), cp.Parameter(), np.array([[1, 1j], [-1j, 1]])
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), [X >> 0, cp.real(cp.trace(X)) == t])
    layer, counts = CvxpyLayer(model, [t], [X]), []
    for t in np.array([[1, 2, -1], [1.01, -1, 1], [1.02, 2, 1]]):
        (found,), info = layer.with_info(t, warm_start=True)
        assert info.status.tolist() == np.where(t > 0, 0, Status.PRIMAL_INFEASIBLE).tolist()
        exact = t[:, None, None] * C.conj() / 2
        np.testing.assert_allclose(found[t > 0], exact[t > 0], atol=1e-8)
        counts.append(info.iterations[0])
    assert max(counts[1:]) < counts[0]
    kept = layer._last
    jax.eval_shape(lambda t: layer(t, warm_start=True), t)
    assert layer._last is kept


def test_a_failed_member_never_looks_solved():
    layer, t = pickle.loads(pickle.dumps(simplex_layer())), jnp.array([1.0, -1])
    for call in (layer, jax.grad(lambda t: layer(t)[0].sum())):
        with pytest.raises(cp.SolverError, match="member 1 is PRIMAL_INFEASIBLE"):
            call(t)
    np.testing.assert_allclose(jax.jit(layer)(t)[0], [[1, 0], [np.nan, np.nan]], atol=1e-9)
    (x,), info = pickle.loads(pickle.dumps(layer)).with_info(t)
    assert np.isfinite(x).all() and info.iterations.min() > 0
    assert info.status.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE]
    assert info.differentiable.tolist() == [True, False]


def test_other_solvers_options_and_the_solve_time(compilations):
    x = cp.Variable(3)
    model = cp.Problem(cp.Minimize(x @ np.array([1.0, 2, 3])), [x >= 0, cp.sum(x) == 1])

    def iterations(**options):
        model.solve(solver=JaxSDP(polish=False), **options)
        return model.solver_stats.num_iters

    rough = iterations(tol=1e-3)
    assert model.solver_stats.solve_time < sum(compilations)
    for options in (
        {"eps_abs": 1e-3, "eps_rel": 0, "acceleration_lookback": 0},
        {"tol_gap_abs": 1e-3, "tol_feas": 0.1, "reduced_tol_feas": 1},
        {"abstol": 1e-12, "tol": 1e-3},
    ):
        ignores = "abstol" not in options
        with pytest.warns(UserWarning, match="ignores") if ignores else contextlib.nullcontext():
            assert iterations(**options) == rough
    assert iterations(eps=1e-10) > rough
    with pytest.warns(UserWarning, match="inaccurate"):
        assert iterations(max_iters=1) == 1


def test_a_stall_says_what_to_try():
    X = cp.Variable((3, 3), PSD=True)  # the primal value is 1 and the dual value 0
    model = cp.Problem(cp.Minimize(X[0, 0]), [X[1, 1] == 0, X[0, 0] + 2 * X[1, 2] == 1])
    with pytest.raises(cp.SolverError, match=r"stalled after \d+.*errors of \d.*Try rescaling"):
        model.solve(solver=JaxSDP(presolve=False))


@pytest.mark.parametrize("mu", [0.05, 0.1, 0.3])
def test_a_worst_case_model_whose_solutions_are_unbounded(mu):
    """Two steps of exact line search. Any shift of all points is as good, so iterates drift.

    The rate is that of de Klerk, Glineur and Taylor, Optimization Letters 11, 2017.
    """
    gram, f, basis = cp.Variable((7, 7), PSD=True), cp.Variable(4), np.eye(7)
    x, g = basis[:4], np.vstack([basis[4:], np.zeros(7)])  # the last point is the minimiser
    rows = [f[0] - f[3] <= 1]
    for i, j in itertools.permutations(range(4), 2):
        dx, dg = x[i] - x[j], g[i] - g[j]
        bend = dg @ gram @ dg + mu * dx @ gram @ (dx - 2 * dg)
        rows.append(f[i] - f[j] >= g[j] @ gram @ dx + bend / (2 * (1 - mu)))
    rows += [g[k + 1] @ gram @ v == 0 for k in range(2) for v in (g[k], x[k + 1] - x[k])]
    model = cp.Problem(cp.Maximize(f[2] - f[3]), rows)
    for presolve in True, False:  # without a face, it takes a restart in the embedding
        value = model.solve(JaxSDP(presolve=presolve))
        assert value == pytest.approx(((1 - mu) / (1 + mu)) ** 4, abs=1e-7)
        assert model.status == cp.OPTIMAL


def test_float32_parameters_beside_x64_give_float64_in_either_form():
    X, t, C = cp.Variable((2, 2), PSD=True), cp.Variable(), cp.Parameter((2, 2))
    primal = cp.Problem(cp.Minimize(cp.trace(C @ X) + t), [cp.trace(X) == 1, X[0, 1] == 2 * t])
    dual = cp.Problem(cp.Maximize(t), [C >> t * np.eye(2)])
    for model in (primal, dual):
        (found,) = jax.eval_shape(CvxpyLayer(model, [C], [t]), np.eye(2, dtype=np.float32))
        assert found.dtype == np.float64


def test_every_setting_of_clarabel_is_known():
    settings = pytest.importorskip("clarabel").DefaultSettings()
    names = [name for name in dir(settings) if name[0] != "_" and name != "default"]
    others = ["acceleration_type_1", "log_csv_filename", "raise_on_error", "derivative_kwargs"]
    with pytest.warns(UserWarning, match=r"ignores .*equilibrate_enable.*log_csv_filename"):
        JaxSDP(**dict.fromkeys(names + others, 1))


def test_the_data_that_are_given_are_solved():
    x, p = cp.Variable(2, bounds=[None, 9]), cp.Parameter(value=1.0)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) + x[1] + 7), [x[0] + 2 * x[1] >= 5 * p])
    data, chain, inverse = model.get_problem_data(JaxSDP(), solver_opts={})
    p.value = 3.0
    model.unpack_results(chain.solve_via_data(model, data), chain, inverse)
    np.testing.assert_allclose(x.value, [1.2, 1.9], atol=1e-7)
    data["b"][0] *= 2
    data["c"][:] = 0
    model.unpack_results(chain.solve_via_data(model, data), chain, inverse)
    np.testing.assert_allclose(x.value, [2, 4], atol=1e-7)
    assert model.solution.opt_val == pytest.approx(27)


def test_an_infeasible_model_with_a_ray_is_not_called_unbounded():
    x, gap = cp.Variable(3), cp.Parameter()
    rows = [x[0] - x[1] >= gap, x[1] - x[0] >= 0, x[2] >= 0]
    model = cp.Problem(cp.Minimize(-x[2] - x[0]), rows)
    for gap.value, status in ((0.01, cp.INFEASIBLE), (-0.01, cp.UNBOUNDED)):
        model.solve(JaxSDP())
        assert model.status == status


def test_duals_of_an_approximate_relative_entropy():
    x, z, y = cp.Variable(1), cp.Variable(1), cp.Parameter(1)
    cone = cp.RelEntrConeQuad(x, y, z, 3, 3)
    duals = CvxpyLayer(cp.Problem(cp.Minimize(z[0]), [cone, x == 1]), [y], cone.dual_variables)
    # The inner normal of z >= x log(x / y).
    assert np.ravel(duals(np.array([2.0]))) == pytest.approx([np.log(2) - 1, 0.5, 1], abs=1e-6)


def test_the_host_sees_a_layers_constant_rows(monkeypatch):
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    rows = [X[0, 0] == 1, X[1, 1] == 2, X[0, 0] + X[1, 1] == 3]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.trace(C @ X)), rows), [C], [X])
    found, implied = [], plan.implied_rows
    monkeypatch.setattr(plan, "implied_rows", lambda p: found.append(implied(p)) or found[-1])
    jax.eval_shape(layer, np.eye(3))
    assert [len(rows) for rows in found] == [1]
