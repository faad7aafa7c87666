import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import E, assert_solves, unit_trace

from benchmarks.problems import family
from jaxsdp import LongStep, Problem, Status, Stepper, solve
from jaxsdp._api.run import run
from jaxsdp._methods.registry import METHODS

STEPS = 45


@pytest.mark.parametrize("method", METHODS)
def test_stepping_under_vmap_and_scan_visits_the_points_of_solve(method):
    C, A, b = family(3, 3)
    C[2, 0, 0] = np.nan

    def stepped(C):
        stepper = Stepper(Problem(C, A, b), method)
        last, iterates = jax.lax.scan(
            lambda state, _: (stepper.step(state), stepper.solution(state)),
            stepper.init(),
            length=STEPS,
        )
        return stepper.done(last), stepper.solution(last), iterates

    done, last, iterates = jax.device_get(jax.vmap(stepped)(C))
    assert done.all() and last.status[2] == Status.INVALID_INPUT
    for k in range(2):
        whole = solve(Problem(C[k], A, b), method, history=True)
        count = int(whole.iterations)
        assert iterates.iterations[k].tolist() == np.minimum(np.arange(STEPS), count).tolist()
        assert (iterates.status[k, :count] == Status.ITERATION_LIMIT).all()
        history = jax.tree.map(lambda x, count=count: x[: count + 1], whole.history)
        values = np.einsum("ij,kij->k", C[k], iterates.X[k, : count + 1])
        np.testing.assert_allclose(values, history.value, rtol=1e-5)
        np.testing.assert_allclose(iterates.y[k, : count + 1] @ b, history.dual_value, rtol=1e-5)
        np.testing.assert_allclose(
            iterates.errors[k, : count + 1, 0], history.primal_error, 1e-3, 1e-12
        )
        assert last.status[k] == whole.status == Status.OPTIMAL


def test_a_restart_is_no_step_and_the_last_iterate_is_polished_without_x64():
    problem = Problem(np.eye(2), np.stack([E(2, 0, 0), E(2, 0, 1)]), np.array([1e-4, 2]))
    with jax.enable_x64(False):
        stepper = Stepper(problem, polish=True, history=True)
        state, values = stepper.init(), []
        while not stepper.done(state):
            values.append(stepper.solution(state).value)
            state = stepper.step(state)
        last, whole = (
            stepper.solution(stepper.step(state)),
            solve(problem, polish=True, history=True),
        )
        with pytest.raises(ValueError, match="must come from this Stepper"):
            stepper.step(jax.tree.map(lambda x: jnp.stack([x, x]), state))
    assert len(values) == last.iterations == whole.iterations
    assert (whole.history.primal_step[1:] == 0).any()
    np.testing.assert_allclose(values, whole.history.value[: len(values)], rtol=1e-4)
    np.testing.assert_allclose(last.history.value, whole.history.value, rtol=1e-4)
    assert last.status == Status.OPTIMAL and last.value == pytest.approx(1e4)
    assert last.differentiable == whole.differentiable


def test_iterates_have_no_derivative():
    def value(C):
        stepper = Stepper(unit_trace(C))
        return stepper.solution(stepper.init()).value

    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(value)(np.eye(2))


def test_a_history_is_as_long_as_it_has_to_be():
    problem, method = unit_trace(np.diag([1.0, 2, 3])), LongStep(rule="theory")
    shapes = jax.eval_shape(lambda: solve(problem, method, history=True))
    assert len(shapes.history.gap) == 2001
    longer = jax.eval_shape(lambda: solve(problem, method, history=True, max_iter=5000))
    assert len(longer.history.gap) == 5001
    lone = run(problem, "mehrotra", history=True, recorded=2)
    assert_solves(problem, lone, 1)
    assert np.isfinite(lone.history.gap).sum() == int(lone.iterations) + 1 > 3
