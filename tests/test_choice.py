"""Which engine "auto" takes, and how a solve is ended early."""

import itertools
import json

import cvxpy as cp
import jax
import numpy as np
import pytest
from helpers import assert_solves, unit_trace

import jaxsdp
from benchmarks import large_problems
from benchmarks.checks import factored_errors
from benchmarks.problems import family
from jaxsdp import LowRank, Problem, Status
from jaxsdp._api import choice
from jaxsdp._api.factored import FactoredPlan
from jaxsdp._cli.main import main
from jaxsdp._loop import slices
from jaxsdp._loop.reduced import Reduced
from jaxsdp._runtime import clock, limits
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

CUT = large_problems.random_cut(np.random.default_rng(0), 12)
ENGINES = ["mehrotra", "low-rank"]


def is_low_rank(problem, **options):
    return isinstance(choice.plan(problem, "auto", **options), FactoredPlan)


def engines(capsys):
    return [line for line in capsys.readouterr().out.splitlines() if line.startswith("Engine")]


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_ORDER", 10)
    monkeypatch.setattr(choice, "_LEAST_KEPT_ORDER", 10)
    monkeypatch.setattr(choice, "_SQUARE_TIME", 0.0)
    monkeypatch.setattr(choice, "_CUBE_TIME", 1.0)


@pytest.fixture
def ticks(monkeypatch):
    """Each slice is one iteration, and takes one second."""
    now = itertools.count()
    monkeypatch.setattr(slices, "_SLICE", 0.0)
    monkeypatch.setattr(clock, "solving_time", lambda: seconds[0])

    def timed():
        seconds[0] = next(now) // 2
        return seconds[0]

    seconds = [0]
    monkeypatch.setattr(slices, "solving_time", timed)


def test_a_large_cut_goes_to_low_rank_unless_interior_points_are_meant(rng):
    cut, staged = large_problems.random_cut(rng, 200), []
    assert is_low_rank(cut)
    assert not is_low_rank(CUT)
    for options in ({"max_iter": 50}, {"history": True}, {"mu": 0.1}):
        assert not is_low_rank(cut, presolve=False, **options)
    jax.make_jaxpr(lambda: staged.append(is_low_rank(cut, presolve=False)))()
    assert staged == [False]


def test_a_cut_with_small_cliques_keeps_to_interior_points():
    i = np.arange(500)
    assert not is_low_rank(ring := large_problems.cut(500, i, (i + 1) % 500, np.ones(500)))
    assert is_low_rank(ring, presolve=False)


def test_a_cut_whose_cliques_gain_less_than_low_rank_goes_there(sdplib):
    problem = sdplib("mcp500-1")
    assert is_low_rank(problem) and isinstance(choice.plan(problem, "mehrotra").function, Reduced)


def test_indices_that_touch_only_the_diagonal_add_nothing_to_a_trial(rng):
    i, j = rng.integers(0, 400, (2, 6000))
    i, j = i[i != j], j[i != j]
    cuts = (large_problems.cut(order, i, j, np.ones(len(i))) for order in (400, 800))
    orders = [
        choice._coupled_order(choice.plan(x, "low-rank").function.task.sparsity) for x in cuts
    ]
    assert orders == [400, 400]


def test_what_does_not_fit_goes_to_low_rank_even_under_jit(rng, monkeypatch):
    monkeypatch.setattr(limits, "_group_bytes", lambda: 300 * 10**6)
    completion, staged = large_problems.completion(rng, 500, 20_000), []
    jax.make_jaxpr(lambda: staged.append(is_low_rank(completion)))()
    assert staged == [True]
    with pytest.raises(ValueError, match="too large"):
        is_low_rank(completion, max_iter=50)


def test_interior_points_take_over_from_a_failure(small_is_large, monkeypatch, capsys):
    assert_solves(CUT, first := jaxsdp.solve(CUT, verbose=True))
    assert engines(capsys) == ["Engine: low rank."]
    monkeypatch.setattr(choice, "_CUBE_TIME", 1e-20)  # so it has no allowance
    assert_solves(CUT, jaxsdp.solve(CUT, verbose=True, presolve=False), first.value)
    assert engines(capsys) == ["Engine: low rank.", "Engine: interior points."]


def test_an_infeasible_member_gets_its_certificate(small_is_large):
    statuses = jax.vmap(lambda b: jaxsdp.solve(Problem(CUT.C, CUT.A, b)).status)
    found = statuses(np.stack([CUT.b, -CUT.b]))
    assert found.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE]


@pytest.mark.parametrize("method", ENGINES)
def test_a_time_limit_ends_at_the_best_point(method, ticks):
    options = {"method": method, "presolve": False}
    cut, whole = (jaxsdp.solve(CUT, time_limit=limit, **options) for limit in (2.5, 1000))
    assert (cut.status, whole.status) == (Status.ITERATION_LIMIT, Status.OPTIMAL)
    assert 0 < cut.iterations < whole.iterations
    same = jaxsdp.solve(CUT, max_iter=int(cut.iterations), **options)
    np.testing.assert_allclose(cut.X, same.X, atol=1e-12)


def test_a_time_limit_under_transformations():
    def status(C, limit=0):
        s = jaxsdp.solve(unit_trace(C), time_limit=limit)
        return s.value, s.status

    costs = family(2, 2)[0]
    assert (jax.vmap(jax.grad(status, has_aux=True))(costs)[1] == Status.ITERATION_LIMIT).all()
    with jax.set_mesh(jax.make_mesh((4,), ("x",))):
        assert [status(costs[0], t)[1] for t in (0, 1000)] == [Status.ITERATION_LIMIT, 0]
    with pytest.raises(ValueError, match=r"Inside jit.*max_iter"):
        jax.jit(status)(costs[0])
    with pytest.raises(ValueError, match="number of seconds"):
        status(costs[0], -1)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("after", [0, 2])
def test_ctrl_c_keeps_the_best_point(method, after, monkeypatch):
    jaxsdp.solve(CUT, method, presolve=False)
    calls = itertools.count()

    def interrupted():
        if next(calls) == 2 * after:
            raise KeyboardInterrupt
        return 0.0

    monkeypatch.setattr(slices, "_SLICE", 0.0)
    monkeypatch.setattr(slices, "solving_time", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxsdp.solve(CUT, method, presolve=False)
    found = caught.value.solution
    assert found is None if not after else (found.status, found.iterations) == (4, after)


def test_cvxpy_and_its_layers_take_the_engine_and_the_limit():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4), value=family(4, 1)[0][0])
    model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
    (least, *_), V = np.linalg.eigh(C.value)
    assert model.solve(JaxSDP(method="low-rank")) == pytest.approx(least, abs=1e-7)
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(JaxSDP(method="low-rank"), time_limit=0)
    assert model.status == cp.USER_LIMIT
    layer = CvxpyLayer(model, [C], [X], solver_args={"method": "low-rank"})
    gradient = jax.grad(lambda C: (C * layer(C)[0]).sum())(C.value)
    np.testing.assert_allclose(gradient, np.outer(V[:, 0], V[:, 0]), atol=1e-6)


def test_the_command_line_writes_a_factor(tmp_path, capsys):
    jaxsdp.write_sdpa(path := tmp_path / "cut.dat-s", CUT)
    command = ["solve", str(path), "--json", "--no-cache", "--factored"]
    out = tmp_path / "solution"
    assert main([*command, "--out", str(out)]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "optimal"
    matrix, _, i, j, values = np.loadtxt(out, skiprows=1).T
    R, own = np.zeros((12, 12)), matrix == 3
    R[i[own].astype(int) - 1, j[own].astype(int) - 1] = values[own]
    assert np.abs(factored_errors(CUT, R, -np.loadtxt(out, max_rows=1))).max() < 1e-8
    assert main([*command, "--time-limit", "0"]) == 6


def test_problems_of_two_sizes_by_low_rank():
    problems = [unit_trace(np.diag([3.0, 2])), CUT]
    small, cut = jaxsdp.solve_many(problems, LowRank())
    assert_solves(problems[0], small, 2.0)
    assert_solves(CUT, cut)
