"""Traced data that are not convex get a status, unless only their rounding is to blame."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import internals

from jaxsdp import Problem, Status, solve, solve_lmi
from jaxsdp._linalg.matrix import Matrix
from jaxsdp._model.convexity import _least_shift
from jaxsdp.cvxpy import CvxpyLayer
from jaxsdp.cvxpy._signs import _needed

SOLVED_THEN_REFUSED = [Status.OPTIMAL, Status.INVALID_INPUT]


def test_a_term_of_low_rank_in_float32_and_one_with_a_saddle(rng):
    L, box = rng.standard_normal((32, 4, 2)), np.hstack([np.eye(4), -np.eye(4)])
    P = np.float32(L @ L.mT)
    assert np.linalg.eigvalsh(np.float64(P))[:, 0].min() < -1e-8
    P[-1] -= 1e-3 * np.eye(4)
    found = jax.vmap(lambda P: solve_lmi(np.ones(4), np.ones(8), box, quadratic=P, polish=True))(P)
    assert found.status.tolist() == [Status.OPTIMAL] * 31 + [Status.INVALID_INPUT]
    x = np.asarray(found.x)
    step = np.clip(x - 1 - np.einsum("bij,bj->bi", P, x), -1, 1)  # of projected gradient descent
    np.testing.assert_allclose(step[:-1], x[:-1], atol=1e-4)


@pytest.mark.parametrize(
    "form", [lambda w: w, lambda w: lambda X: w * X], ids=["array", "function"]
)
def test_a_negative_weight(form):
    def status(w):
        return solve(Problem(np.ones(2), np.ones((1, 2)), np.ones(1), quadratic=form(w))).status

    assert jax.vmap(status)(np.array([[1.0, 0], [1, -1e-3]])).tolist() == SOLVED_THEN_REFUSED


def test_a_large_sparse_term():
    steps = scipy.sparse.eye_array(99, 100, k=1) - scipy.sparse.eye_array(99, 100)
    P = (steps.T @ steps).tocoo()  # singular, and its diagonal says nothing
    values = np.stack([P.data, P.data - 1e-3 * (P.row == P.col)], 1)
    with internals():
        shift, is_convex = _least_shift(
            Matrix(P.shape, jnp.array(values), P.coords), jnp.ones((100, 1)), 0.0
        )
    assert is_convex.tolist() == [True, False] and not shift.any()


def test_only_the_signs_that_convexity_needs_are_checked():
    x, p = cp.Variable(), cp.Parameter(2, nonneg=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(p[0] * cp.abs(x) + cp.abs(x - p[1]))), [p], [x])
    (found,), status = layer.with_status(np.array([[0.5, -2], [-0.5, 2]]))
    assert status.tolist() == SOLVED_THEN_REFUSED and found[0] == pytest.approx(-2)


def test_which_signs_are_needed():
    x, up, down = cp.Variable(2), cp.Parameter(2, nonneg=True), cp.Parameter(nonpos=True)
    assert not _needed(cp.Minimize(up @ x + cp.sum_squares(x - down)))
    assert _needed(cp.sum_squares(cp.abs(x) + up) <= down) == [up]
    assert _needed(cp.Maximize(down * cp.norm(x) + up @ x)) == [down]
