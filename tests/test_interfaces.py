"""An engine or a reduction of one's own gets statuses, batches and derivatives from the rest."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_proves, assert_solves, internals, unit_trace

from benchmarks.problems import symmetric
from jaxsdp import Problem, Status, solve
from jaxsdp._api import presolve
from jaxsdp._api.choice import plan
from jaxsdp._api.plan import plan_as_given
from jaxsdp._engines.base import Engine, Shown
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.factor import Factor
from jaxsdp._loop.stages import SolveStages
from jaxsdp._model.sdp import Point
from jaxsdp._reduce import search
from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.program import Answer
from jaxsdp._runtime.primitive import call
from jaxsdp._verify.review import judged
from jaxsdp._verify.sizes import Sizes
from jaxsdp._verify.verdict import audited


@dataclasses.dataclass(frozen=True)
class PowerIteration(Engine):
    """For one block and one row, a multiple of the trace. Its X is r r'."""

    sign: int = 1  # with -1 it finds the largest eigenvalue, where S is outside its cone

    def start(self, job, initial):
        (C,) = job.sdp.C
        return jnp.ones_like(C[:, :1]) * jnp.arange(1.0, len(C) + 1)[:, None, None, None]

    def iterate(self, job, run, goal, budget):
        (C,), r = job.sdp.C, run.state
        r = job.sdp.C.norm() * r - self.sign * jnp.einsum("ij...,jk...->ik...", C, r)
        r = select(run.active, r / jnp.linalg.norm(r, axis=0), run.state)
        return run._replace(state=r, active=run.active & (self.show(job, r).error > goal.tol))

    def show(self, job, r):
        sdp, unit = job.sdp, Blocks([Factor(r)])
        row, one = sdp.A.apply(unit), jnp.ones_like(sdp.b[0])
        is_ray = sdp.b[0] < 0  # no trace is negative
        y = jnp.where(is_ray, -1, unit.inner(sdp.C) / row)
        S = sdp.C * ~is_ray - sdp.A.adjoint(y)
        point = Point(unit * jnp.abs(sdp.b / row)[0], y, S, sdp.c, one, one)
        error = jnp.linalg.norm(jnp.einsum("ij...,jk...->ik...", *S, r), axis=0)[0, 0]
        ratios = jnp.stack([jnp.where(is_ray, 0 * one, jnp.inf), one * jnp.inf])
        return Shown(point, jnp.where(is_ray, 0, error), ratios)

    def iteration_limit(self, degree):
        return 2000


def least_vector(C):
    v = jnp.linalg.eigh(C)[1][:, 0]
    return jnp.outer(v, v)


def costs(rng, count):
    Q = np.linalg.qr(rng.standard_normal((count, 3, 3)))[0]
    return symmetric(Q * np.array([-1.0, 1, 2]) @ Q.mT)


def assert_statuses_batches_and_derivatives(solver, C):
    """Of two optimal members, an infeasible and an invalid one. Returns the first's solution."""

    def entry(C, b):
        s = solver(Problem(C, np.eye(3)[None], b))
        return s.X[0, 1], s

    b = np.array([[1.0], [1], [-1], [np.nan]])
    gradient, s = jax.vmap(jax.grad(entry, has_aux=True))(C, b)
    assert s.status.tolist() == [0, 0, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    assert s.differentiable.tolist() == [True, True, False, False]
    optimal, _, infeasible = (jax.tree.map(lambda x, k=k: x[k], s) for k in range(3))
    assert_solves(unit_trace(C[0]), optimal, -1)
    assert_proves(Problem(C[2], np.eye(3)[None], b[2]), infeasible, Status.PRIMAL_INFEASIBLE)
    with internals():
        exact = jax.vmap(jax.grad(lambda C: least_vector(C)[0, 1]))(C[:2])
    np.testing.assert_allclose(gradient, np.concatenate([exact, 0 * exact]), atol=1e-10)
    return optimal


def test_an_engine_gets_statuses_batches_and_derivatives(rng):
    solver = functools.partial(solve, method=PowerIteration())
    assert assert_statuses_batches_and_derivatives(solver, costs(rng, 4)).iterations > 10


def test_a_point_outside_the_cone_is_not_optimal_and_is_handed_over(rng):
    problem, wrong = unit_trace(costs(rng, 1)[0]), PowerIteration(-1)
    s = solve(problem, wrong, history=True)
    assert s.status == Status.STALLED and s.value == pytest.approx(2)
    assert s.errors[3] == pytest.approx(3 / (1 + abs(problem.C).max()), rel=0.01)
    assert np.abs(np.delete(s.errors, 3)).max() <= 1e-8
    both = solve(problem, (wrong, "mehrotra"), history=True)
    assert_solves(problem, both, -1)
    assert both.iterations > s.iterations and both.history.value[both.iterations] == pytest.approx(
        -1
    )


def test_the_verifier_reads_a_factor_through_products(rng, monkeypatch):
    n = 30
    rows = scipy.sparse.coo_array((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))))
    planned = plan_as_given(
        Problem(symmetric(rng.standard_normal((n, n))), rows, np.ones(n)), "mehrotra"
    )

    @jax.jit
    def measures(X):
        stages = SolveStages(planned.function.task, planned.operands)
        point = stages.sdp.placeholder._replace(X=X)
        found = judged(stages.job.gauge, Sizes.at(stages.sdp, point), point, stages.tol, False)[0]
        point = stages.setup.scales.restore(stages.sdp.cone, point)
        return audited(stages.user, point, np.zeros(1, np.int32), found.errors, stages.tol)

    X = Blocks([Factor(rng.standard_normal((n, 2, 1, 1)))])
    with internals():
        dense = measures(X.formed())
        monkeypatch.delattr(Factor, "formed")
        status, errors = measures(X)
    assert status == dense[0] == Status.STALLED
    np.testing.assert_allclose(errors, dense[1], rtol=1e-12)


class Rescaling(Reduction):
    """X = T Z T', for one block. An `error` in the way back leaves the cone, and keeps the rows."""

    T: np.ndarray
    error: np.ndarray

    def _moved(self, flat, T):
        return (T @ flat.reshape(3, 3) @ T.T).ravel()

    def posed(self, given):
        return given._replace(c=self._moved(given.c, self.T.T))

    def start(self, given, point):
        x = self._moved(point.x, jnp.linalg.inv(self.T))
        return Answer(x, point.y, self._moved(point.s, self.T.T))

    def solution(self, given, found, tol):
        s = self._moved(found.s, jnp.linalg.inv(self.T).T)
        return Answer(self._moved(found.x, self.T) + self.error, found.y, s)


@pytest.fixture
def rescale(monkeypatch):
    def use(error):
        T = np.array([[2.0, 1, 0], [0, 1, 0], [0, 1, 3]])
        reduction = Rescaling(T, error * np.diag([0.0, 1, -1]).ravel())

        def searched(p, *_):
            posed = p.posed(p.blocks, p.A @ np.kron(T, T), reduction.posed(p.data))
            return search.Path(p).then(Link(reduction, posed, "Rescaled."))

        monkeypatch.setattr(search, "searched", searched)
        monkeypatch.setattr(presolve, "remembered", lambda _, compute: compute())

    return use


def test_a_reduction_gets_statuses_batches_derivatives_and_warm_starts(rng, rescale, capsys):
    rescale(0)
    C = costs(rng, 4)
    cold = assert_statuses_batches_and_derivatives(solve, C)
    warm = solve(unit_trace(C[0]), initial=cold, verbose=True)
    assert_solves(unit_trace(C[0]), warm, -1)
    assert warm.iterations <= 1 < cold.iterations and "Rescaled." in capsys.readouterr().out


def test_a_reduction_that_leaves_the_cone_is_not_optimal(rescale):
    rescale(0.1)
    planned = plan(unit_trace(np.diag([0.0, 1, 1])), "mehrotra")
    s = planned.solution(call(planned.function, *planned.operands))[0]
    assert s.status == Status.STALLED and s.errors[1] == pytest.approx(0.05, rel=0.01)
    assert np.abs(np.delete(s.errors, 1)).max() <= 1e-7
    # A lone solve then goes on without it.
    assert_solves(problem := unit_trace(np.diag([0.0, 1, 1])), solve(problem), 0)
