"""A derivative is right wherever `differentiable` says so, and it says so of the user's outputs."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import internals

from benchmarks import derivatives
from benchmarks.derivatives import Family
from jaxsdp import Exponential, Problem, solve, solve_lmi
from jaxsdp._linalg.krylov import least_residual, workspace
from jaxsdp.cvxpy import CvxpyLayer


def test_a_krylov_solve_finds_what_the_ridge_swamps_and_leaves_the_null_space(rng):
    Q = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    values = np.array([1, 0.3, 1e-8, 1e-9, 2, 0])
    K, inverse = Q * values @ Q.T, Q / (values + 1e-7) @ Q.T
    given = jnp.asarray(Q @ np.array([[1, 1, 1, 1, 1, 0], [1, 1, 0, 0, 1, 1.0]]).T)

    def precondition(r):
        return inverse @ r, K @ (inverse @ r)

    with internals():
        (z, left, *_), _ = least_residual(precondition, given, np.full(2, 1e-6), workspace(given))
    np.testing.assert_allclose((Q.T @ z)[:5, 0] * values[:5], 1, rtol=1e-4)
    np.testing.assert_allclose((Q.T @ z)[[0, 1, 4], 1], 1 / values[[0, 1, 4]], rtol=1e-6)
    np.testing.assert_allclose(left[:, 1], Q[:, 5], atol=1e-6)


def test_the_slope_of_a_large_exponential():
    def height(b):
        s = solve(Problem(np.eye(3)[2], np.eye(2, 3), b, cones=Exponential()))
        return s.X[2], s.differentiable

    for x in (1.0, 9.0):
        slope, trusted = jax.grad(height, has_aux=True)(np.array([x, 1]))
        assert trusted and slope / np.exp(x) == pytest.approx([1, 1 - x], abs=1e-8)


@pytest.mark.parametrize(
    "family",
    [
        Family("solve", "semidefinite", repeats=True),
        Family("CVXPY, dual", "nonnegative", repeats=True, weighted=True),
    ],
    ids=["native", "layer"],
)
def test_planted_ties_repeats_zero_weights_and_spreads(family):
    with internals():
        trials = list(derivatives.trials(family, 64))
    assert all(error <= 1e-5 for _, _, trusted, error in trials if trusted)
    assert all(trusted for kind, spread, trusted, _ in trials if kind != "tie" and spread < 1e5)


def test_an_inequalitys_flag_speaks_of_x():
    tie, repeated = np.array([[1.0, 0, 0], [0, 1, -1]]), np.array([[1.0, 1, 0], [0, 0, 1]])
    found = solve_lmi(np.array([1.0, 0]), np.array([0.0, 1, 1]), tie, polish=True)
    assert not found.differentiable and found.solution.differentiable
    found = solve_lmi(np.ones(2), np.zeros(3), repeated, polish=True)
    assert found.differentiable and not found.solution.differentiable


def test_a_layers_flag_ignores_what_it_does_not_return_and_sees_its_parameters():
    x, spare, bounds = cp.Variable(), cp.Variable(), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(x), [x >= bounds, cp.abs(spare) <= 1])
    values = np.array([[1.0, 2], [2, 2]])  # x is their maximum

    def flags(variables):
        return CvxpyLayer(model, [bounds], variables).with_info(values)[1].differentiable.tolist()

    assert flags([x]) == [True, False] and flags([x, spare]) == [False, False]
