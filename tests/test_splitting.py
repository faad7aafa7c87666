import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_proves, assert_solves, internals

import jaxsdp
from benchmarks import large_problems
from benchmarks.problems import Shape, planted, symmetric
from jaxsdp import Problem, Splitting, Status
from jaxsdp._api import choice, run
from jaxsdp._linalg import spectral
from jaxsdp._linalg.anderson import Anderson
from jaxsdp._runtime import limits
from jaxsdp._runtime.primitive import call
from jaxsdp.cvxpy import CvxpyLayer, _layer

EVERY = Shape((4, 2j, -3), 11, 3, 2, sparse=True, cones=((3,),), exponential=1, alpha=(0.3,))


def positive_part(Z):
    values, vectors = np.linalg.eigh(Z)
    return (vectors * values.clip(0)) @ vectors.T


def engine_of(planned):
    return type(planned.function.task.engines[0]).__name__


@pytest.mark.parametrize("seed", range(3))
def test_every_cone_has_its_solution_and_a_warm_start(seed):
    known = planted(seed, EVERY)
    cold = jaxsdp.solve(problem := known.problem(), "splitting")
    assert_solves(problem, cold, known.value)
    assert jaxsdp.solve(problem, "splitting", initial=cold).iterations <= cold.iterations // 5


@pytest.mark.parametrize("seed", range(12))
def test_every_cone_has_its_certificates_long_before_the_limit(seed):
    for outcome, status in ("infeasible", "PRIMAL"), ("unbounded", "DUAL"):
        problem = planted(seed, EVERY, outcome).problem()
        proof = jaxsdp.solve(problem, Splitting(), max_iter=2500)
        assert_proves(problem, proof, Status[f"{status}_INFEASIBLE"])


def test_a_limit_ends_at_the_best_point():
    problem = planted(0, EVERY).problem()
    early, late = (jaxsdp.solve(problem, "splitting", max_iter=count) for count in (7, 40))
    assert (early.status, early.iterations) == (Status.ITERATION_LIMIT, 7)
    assert abs(late.errors).max() < abs(early.errors).max()


def test_newton_steps_finish_where_projections_crawl(rng):
    """The bound is tight here. Projections alone take about 500 iterations."""
    W = rng.standard_normal((17, 17))
    signs = np.array(list(itertools.product([-1, 1], repeat=17)))
    solution = jaxsdp.solve(problem := large_problems.signs_quadratic(W), "splitting")
    assert_solves(problem, solution, np.trace(W) - ((signs @ W) * signs).sum(1).min())
    assert solution.iterations < 250


def test_two_derivatives_of_a_projection_under_jit_and_vmap(rng):
    """With a trace of one, X has the eigenvalues of M less a common excess, cut off at zero."""
    n, rows = 5, np.eye(5)[None]
    M, W = symmetric(rng.standard_normal((2, 3, n, n)))

    def nearest(M):
        return jaxsdp.solve(Problem(-M, rows, np.ones(1), quadratic=1.0), "splitting").X

    def exact(M):
        values, vectors = jnp.linalg.eigh(M)
        excess = ((jnp.cumsum(values[::-1]) - 1) / jnp.arange(1.0, n + 1)).max()
        return (vectors * jnp.maximum(values - excess, 0)[None]) @ vectors.T

    def derivatives(f):
        first = jax.grad(lambda M: (f(M) ** 3).sum())
        return jax.jit(jax.vmap(lambda M, W: jax.jvp(first, (M,), (W,))))(M, W)

    np.testing.assert_allclose(derivatives(nearest), derivatives(exact), atol=1e-7)


def test_a_nearest_correlation_matrix_goes_straight_to_newton_steps(rng):
    M, diagonal = symmetric(rng.uniform(-1, 1, (20, 20))), np.arange(20)
    rows = large_problems.entry_rows(20, diagonal, diagonal)
    s = jaxsdp.solve(Problem(-M, rows, np.ones(20), quadratic=1.0), "splitting")
    assert s.status == Status.OPTIMAL and s.iterations < 15
    np.testing.assert_allclose(s.X, positive_part(M + np.diag(s.y)), atol=1e-7)
    np.testing.assert_allclose(np.diag(s.X), 1, atol=1e-7)


def test_a_weighted_distance_and_the_central_path_in_single_precision(rng):
    """The conditions are the dual equation, the trace, and X S = mu I."""
    M, weights = symmetric(rng.uniform(1, 3, (2, 4, 4)))
    problem = Problem(-M, np.eye(4)[None], np.ones(1), quadratic=weights)
    s = jax.device_get(jaxsdp.solve(problem, "splitting", mu=0.1, precision="float32"))
    assert s.status == Status.OPTIMAL and np.trace(s.X) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(s.S, weights * s.X - M - s.y * np.eye(4), atol=1e-3)
    np.testing.assert_allclose(s.X @ s.S, 0.1 * np.eye(4), atol=1e-3)


def test_a_layer_hands_over_and_both_engines_give_one_gradient(rng, monkeypatch):
    X, W = cp.Variable((8, 8), PSD=True), cp.Parameter((8, 8))
    model = cp.Problem(cp.Maximize(cp.sum(cp.multiply(W, X))), [cp.diag(X) == 1, X >= 0])
    similarity, weights = symmetric(rng.standard_normal((2, 8, 8)))
    monkeypatch.setattr(choice, "_MARGIN", 0.0)

    def gradient(seconds):
        trial = choice.SplittingTrial(seconds, seconds)
        monkeypatch.setattr(_layer, "trial_against", lambda _: trial)
        layer = CvxpyLayer(model, [W], [X])

        def loss(similarity):
            (found,), info = layer.with_info(similarity)
            return (found * weights).sum(), info

        return jax.grad(loss, has_aux=True)(similarity)

    (first, by_splitting), (second, by_interior_points) = map(gradient, (10.0, 1e-9))
    assert by_splitting.iterations > 40 > by_interior_points.iterations
    assert by_splitting.differentiable and abs(first).max() > 0.1
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_auto_takes_splitting_for_many_rows_and_under_jit_only_if_it_must(rng, monkeypatch):
    problem, staged = large_problems.random_theta(rng, 100, 3000), []
    planned = choice.plan(problem, "auto", presolve=False)
    assert [engine_of(planned), engine_of(planned.fallback())] == [
        "DouglasRachford",
        "InteriorPoint",
    ]
    assert (
        engine_of(choice.plan(large_problems.random_theta(rng, 30, 100), "auto")) == "InteriorPoint"
    )
    assert engine_of(choice.plan(problem, "auto", presolve=False, max_iter=50)) == "InteriorPoint"
    for memory in (10**10, 10**8):
        monkeypatch.setattr(limits, "_group_bytes", lambda memory=memory: memory)
        jax.eval_shape(
            lambda: staged.append(engine_of(choice.plan(problem, "auto", presolve=False)))
        )
    assert staged == ["InteriorPoint", "DouglasRachford"]


@pytest.mark.parametrize(("allowance", "kept"), [(10.0, 1), (1e-9, 0)])
def test_a_last_try_counts_only_if_it_succeeds(allowance, kept):
    problem = (known := planted(0, EVERY)).problem()
    hopeless = choice.plan(problem, "splitting", max_iter=7)
    results = list(call(hopeless.function, *hopeless.operands))
    results[run._STATUS] = np.full_like(results[run._STATUS], Status.STALLED)
    last = choice.plan(problem, "splitting").allowed(allowance)
    solution = run.concluded(hopeless._replace(last_try=lambda: last), results)[0]
    if kept:
        assert_solves(problem, solution, known.value)
    else:
        assert (solution.status, solution.iterations) == (Status.STALLED, 7)


def test_brief_interior_points_have_a_last_try_only_where_splitting_is_far_cheaper(rng):
    many, few = (large_problems.random_theta(rng, 50, edges) for edges in (1000, 50))
    planned = choice.plan(many, "auto", presolve=False)
    assert [engine_of(planned), engine_of(planned.last_try())] == [
        "InteriorPoint",
        "DouglasRachford",
    ]
    assert choice.plan(few, "auto", presolve=False).last_try is None


def test_a_trial_that_will_not_finish_ends_early():
    problem = planted(0, EVERY, "infeasible").problem()
    planned = choice.plan(problem, choice.SplittingTrial(1e9, 1e9))
    limited = planned.allowed(400.5 * planned.function.workload.iteration_time)
    assert 50 < run.solved(limited)[0].iterations < 300


@pytest.mark.parametrize("shift", [-4, 0.3, 4, 100])
def test_kernels_for_the_positive_part(shift, rng):
    Z, dZ = symmetric(rng.standard_normal((2, 70, 70)))
    Z += shift * np.eye(70)

    @jax.jit
    def found(Z):
        side = spectral.SmallerSide(Z)
        by_products = spectral.positive_part_by_products(Z[..., None])[..., 0]
        return side.positive_part(), by_products, side.derivative(dZ)

    with internals():
        *parts, derivative = found(Z)
    np.testing.assert_allclose(parts, [positive_part(Z)] * 2, atol=1e-11)
    difference = (positive_part(Z + 1e-6 * dZ) - positive_part(Z - 1e-6 * dZ)) / 2e-6
    np.testing.assert_allclose(derivative, difference, atol=1e-6)


def test_acceleration_solves_a_linear_fixed_point_in_about_its_dimension(rng):
    rates, target = np.linspace(0.01, 1, 6)[:, None], rng.standard_normal((6, 2))

    def step(_, state):
        return state[0].mixed(state[1], rates * (target - state[1]))[:2]

    with internals():
        z = jax.lax.fori_loop(0, 12, step, (Anderson.empty(jnp.zeros((6, 2))), jnp.zeros((6, 2))))[
            1
        ]
    np.testing.assert_allclose(z, target, atol=1e-6)
