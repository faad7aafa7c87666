"""Programs outside `jit`: their stages, their cache on disk, and the cores that they use."""

import dataclasses
import json
import os
import shutil
import signal
import sys
import threading
import types
from concurrent.futures import Future

import jax
import numpy as np
import pytest
import threadpoolctl
from helpers import ROOT, UNOPTIMISED, assert_solves, diagonal_rows, python, unit_trace

from benchmarks.large_problems import random_theta
from benchmarks.problems import Shape, planted
from jaxsdp import LongStep, Power, Problem, ShortStep, solve
from jaxsdp._api import choice
from jaxsdp._api.choice import plan
from jaxsdp._derivative import verify
from jaxsdp._loop import prepare, slices
from jaxsdp._loop.stages import SolveStages
from jaxsdp._runtime import cache, clock, eager, host, notice, resident, threads
from jaxsdp._runtime.cuts import Cuts
from jaxsdp._runtime.function import Workload
from jaxsdp._runtime.identity import identity
from jaxsdp._verify.report import Table

C = np.diag([2.0, 3.0])
SCRIPT = """
import json, sys
import cvxpy as cp, jax, numpy as np
import jaxsdp
from jaxsdp._loop import prepare
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

traces, assemble = [], prepare.assemble
prepare.assemble = lambda *args: traces.append(1) or assemble(*args)
X, cost = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2), value=np.diag([2.0, 3.0]))
model = cp.Problem(cp.Minimize(cp.trace(cost @ X)), [cp.trace(X) == float(sys.argv[1])])
value = model.solve(JaxSDP())
found = CvxpyLayer(model, [cost], [X])(cost.value)[0]
print(json.dumps([value, float(found[0, 0]), len(traces)]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSDP_CACHE_DIR", str(tmp_path / "cache"))
    jax.clear_caches()
    yield tmp_path / "cache"
    jax.clear_caches()


def test_no_stale_program_after_a_change_of_constant_or_option(folder, compilations):
    def in_a_new_process(weight, **options):
        jax.clear_caches()
        compilations.clear()
        problem = unit_trace(0 * C, quadratic=lambda X: weight * X)
        return solve(problem, **options), len(compilations)

    for weight, compiles in ((1.0, True), (1.0, False), (1.001, True)):
        solution, count = in_a_new_process(weight)
        assert solution.value == pytest.approx(weight / 4) and bool(count) == compiles
    solution, count = in_a_new_process(1.0, max_iter=2, tol=1e-9)
    assert solution.iterations == 2 and not count
    assert all(path.stat().st_mode & 0o077 == 0 for path in [folder, *folder.iterdir()])


def test_models_and_layers_load_without_tracing_until_the_source_changes(tmp_path):
    pytest.importorskip("cvxpy")
    shutil.copytree(ROOT / "jaxsdp", tmp_path / "jaxsdp")

    def run(trace):
        variables = {**UNOPTIMISED, "JAXSDP_CACHE_DIR": str(tmp_path / "cache")}
        done = python("-c", SCRIPT, trace, cwd=tmp_path, variables=variables)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert run(1)[2] > 0
    assert run(5) == pytest.approx([10, 5, 0], abs=1e-5)
    source = tmp_path / "jaxsdp/_loop/results.py"
    source.write_text(source.read_text().replace("p.X * primal", "p.X * primal * 2"))
    assert run(1)[:2] == pytest.approx([4, 2], abs=1e-5)


def test_identities_tell_values_apart_or_decline():
    @dataclasses.dataclass(frozen=True)
    class Own(LongStep):
        pass

    values = [1, 1.0, True, "1", (1,), [1], ((), 1), ((1,),), np.ones(1), np.ones((1, 1)), None]
    values += [np.ones(1, np.float32), LongStep(), LongStep(rule="theory"), {"a": 1}, {"b": 1}]
    assert len({identity(x) for x in values} - {None}) == len(values)
    assert identity([Own()]) is identity({"f": len}) is identity(np.array([len])) is None


def test_a_damaged_foreign_or_misplaced_entry_is_ignored(folder, monkeypatch):
    stem = cache.stem("key")
    cache.store(stem, "a", [1])
    (path,) = folder.iterdir()
    assert cache.load(stem, "a") == [1] and cache.load(cache.stem("other"), "a") is None
    shutil.copy(path, str(path).replace("-a.", "-b."))
    assert cache.load(stem, "b") is None
    path.chmod(0o666)
    assert cache.load(stem, "a") is None
    path.chmod(0o600)
    path.write_bytes(path.read_bytes().replace(b"K\x01", b"K\x02"))
    assert cache.load(stem, "a") is None
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert cache.stem("key") != stem
    monkeypatch.setenv("JAXSDP_CACHE_DIR", "off")
    assert cache.stem("key") is None


def test_the_cache_drops_what_was_unused_longest_and_only_its_own_files(folder, monkeypatch):
    monkeypatch.setattr(cache, "_KEPT_BYTES", 2500)
    stem = cache.stem("key")
    for name in "ab":
        cache.store(stem, name, bytes(1000))
    for path in folder / "notes.solve", folder / f"{stem.name}-c.solve.killed":
        path.write_text("")
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    cache.load(stem, "a")
    cache.store(stem, "c", bytes(1000))
    left = {path.name.removeprefix(stem.name) for path in folder.iterdir()}
    assert left == {"-a.solve", "-c.solve", "notes.solve"}


def test_a_stage_is_optimised_by_its_work_and_never_compiled_again(monkeypatch, programs):
    first, *later = (solve(unit_trace(C)) for _ in range(20))
    assert sorted(programs) == ["advance-quick", "begin-quick", "results-quick", "review-quick"]
    assert_solves(unit_trace(C), first, 2)
    assert all((s.X == first.X).all() for s in later)

    def quick(seconds, is_lone=True):
        workload = Workload(1, seconds, 1, False, True)
        flow = host.HostFlow(workload, 1, notice.Notice(), clock.Deadline(), is_lone)
        return [flow.is_quick(iterations * seconds) for iterations in (1, 15)]

    monkeypatch.setattr(host, "compiles_in_haste", lambda: False)
    assert quick(1e-4) == [True, True] and quick(5e-3) == [True, False]
    assert quick(0.1) == quick(1e-4, is_lone=False) == [False, False]
    monkeypatch.setenv("JAXSDP_OPTIMISE", "1")
    assert quick(1e-4) == [False, False]


def test_many_rows_get_only_the_stages_that_factor_optimised(rng):
    task = choice.plan(random_theta(rng, 100, 3000), "mehrotra", presolve=False).function.task
    names = "begin", "advance", "polish", "review", "resume", "results"
    seconds = [SolveStages.seconds(name, task, task.workload.iteration_time) for name in names]
    assert [x > host._BRIEF for x in seconds] == [True] * 3 + [False] * 3


def test_a_batch_is_optimised_even_if_its_chunks_hold_one_member(monkeypatch, programs):
    monkeypatch.setattr(eager, "_cuts", lambda *given: Cuts(given[2], widest=1))
    values = jax.vmap(lambda C: solve(unit_trace(C)).value)(np.stack([C, 2 * C]))
    assert np.allclose(values, [2, 4]) and {"begin", "advance", "review"} <= set(programs)


def test_a_warm_start_adds_only_its_own_stage(programs):
    problem = planted(0, Shape((6,), 17)).problem()
    cold = solve(problem)
    programs.clear()
    assert solve(problem, initial=cold).iterations < 3 < cold.iterations
    assert programs == ["begin-quick"]


def test_a_flag_that_nobody_reads_is_not_verified(monkeypatch):
    probes, probed = [], verify._probed
    monkeypatch.setattr(verify, "_probed", lambda *x: probes.append(1) or probed(*x))

    def corner(C):
        s = solve(unit_trace(C))
        return s.X[0, 1], s.differentiable

    jax.clear_caches()
    gradient = jax.jit(lambda C: jax.grad(corner, has_aux=True)(C)[0])(C)
    np.testing.assert_allclose(gradient, [[0, -0.5], [-0.5, 0]], atol=1e-12)
    assert not probes
    jax.jit(jax.grad(corner, has_aux=True)).lower(C)
    assert probes


def test_limits_and_a_power_cones_alpha_are_data(programs):
    def root(alpha, **options):
        problem = Problem(-np.eye(3)[2], np.eye(2, 3), np.array([8.0, 1]), cones=Power(alpha))
        return solve(problem, **options)

    assert root(1 / 3).value == pytest.approx(-2)
    programs.clear()
    assert root(2 / 3, tol=1e-7, max_iter=10**12).value == pytest.approx(-4)
    assert root(0.5, max_iter=1).iterations == 1 and not programs


def test_a_second_jit_traces_no_solve_in_this_process_or_the_next(folder, monkeypatch):
    traces, assemble = [], prepare.assemble
    monkeypatch.setattr(prepare, "assemble", lambda *x: traces.append(1) or assemble(*x))

    def lowered(count):
        traces.clear()
        costs = C * np.linspace(1, 2, count)[:, None, None]
        return jax.jit(jax.vmap(lambda C: solve(unit_trace(C)).value)).lower(costs), costs

    assert lowered(200) and traces
    assert lowered(300) and not traces
    jax.clear_caches()
    program, costs = lowered(400)
    assert not traces
    np.testing.assert_allclose(program.compile()(costs), costs[:, 0, 0], rtol=1e-7)


def test_a_long_compilation_tells_a_terminal_its_cause_once(capsys, monkeypatch):
    def said(pause=0.0, **options):
        own, compiled = notice.Notice(plan(unit_trace(C), "mehrotra", **options).function), Future()
        threading.Timer(pause, compiled.set_result, [None]).start()
        for _ in range(2):
            own.begin()
            own.watch(compiled)
        return capsys.readouterr().err

    monkeypatch.setattr(notice, "_earlier", [])
    monkeypatch.setattr(notice, "_PATIENCE", 0.01)
    assert not said(0.1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert said(0.5, history=True) == "jaxsdp: compiling for a new length of the history\n"
    monkeypatch.setattr(notice, "_PATIENCE", 60)
    assert not said(polish=True)


def test_stages_visit_the_points_of_one_program(capsys, monkeypatch):
    monkeypatch.setattr(slices, "_PRINTED_SLICE", 0)
    # The solution is far larger than the start, so there is a restart.
    A = np.array([[[1.0, 0], [0, 0]], [[0, 0.5], [0.5, 0]]])
    problem = Problem(np.diag([0, 1.0]), A, np.array([1e-3, 1]))
    staged = solve(problem, history=True, verbose=True)
    table, errors = capsys.readouterr()
    whole = jax.jit(lambda problem: solve(problem, history=True, verbose=True))(problem)
    jax.effects_barrier()
    assert_solves(problem, staged, 1e3)
    np.testing.assert_allclose(staged.history.value, whole.history.value, rtol=1e-5)
    inside, said = capsys.readouterr()
    assert "restart" in table and errors == said == "jaxsdp: compiling\n"
    assert [line[:9] for line in table.splitlines()] == [line[:9] for line in inside.splitlines()]


def test_an_interrupt_ends_a_long_solve_and_restores_blas(rng, monkeypatch):
    def limits():
        return [library["num_threads"] for library in threads._blas().info()]

    n, during = 120, []
    problem = Problem(rng.standard_normal((n, n)), diagonal_rows(n), np.ones(n))
    interrupt = threading.Timer(0.1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])

    def print_line(self, iteration, row):
        during.append(limits())
        if iteration == 0:
            interrupt.start()

    monkeypatch.setattr(Table, "print_line", print_line)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threadpoolctl.threadpool_limits(2, "blas"):
            before = limits()
            with pytest.raises(KeyboardInterrupt):
                solve(problem, ShortStep(rule="theory"), verbose=True)
            assert limits() == before and 2 in before and set(during[0]) == {1}
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(during) < 500


def test_programs_make_room_for_more(monkeypatch):
    remembered = resident.resident(lambda key, size: types.SimpleNamespace(footprint=size))
    monkeypatch.setattr(resident, "_KEPT_BYTES", 100e6)
    jax.clear_caches()
    old, used = remembered("old", 60e6), remembered("used", 30e6)
    assert remembered("old", 60e6) is old and remembered("large", 15e6)
    assert remembered("used", 30e6) is used and remembered("next", 0)
    assert remembered("used", 30e6) is used and remembered("old", 60e6) is not old
    monkeypatch.setattr(resident, "_CROWDED", -1)
    remembered("last", 0)
    assert remembered("used", 30e6) is not used


def test_one_set_of_stages_serves_any_batch_and_rare_ones_wait_for_their_member(programs):
    def value(b):
        return solve(Problem(C, np.eye(2)[None], b)).value

    def added(f, b, expected):
        programs.clear()
        np.testing.assert_allclose(jax.vmap(f)(b[:, None]).ravel(), expected, rtol=1e-7)
        return set(programs) - {"whole-quick"}  # which scales the constant rows

    b = np.linspace(1, 2, 300)
    assert added(value, b[:5], 2 * b[:5]) == {"begin", "advance", "review", "results"}
    assert not any(added(value, b[:size], 2 * b[:size]) for size in (1, 2, 128, 300))
    assert added(jax.grad(value), b[:7], 2) == {"polish", "whole"}
    assert not added(jax.grad(value), b, 2)
    assert "test_ray" in added(value, np.array([1.0, -1]), [2, np.inf])


def test_a_width_serves_other_batches_unless_one_call_would_lose_a_compilation():
    cuts, own = Cuts(Workload(64, 1e-4, 1, False, True), 64), (True,)
    first = cuts.choose(10, own, threads=2)
    assert first[:2] == (10, 10) and cuts.choose(1, (False,), 2) == cuts.choose(3, own, 2) == first
    assert {cuts.choose(1000, own, 2) for _ in range(100)} == {first}
    assert cuts.choose(10**5, own, 2)[:2] == cuts.choose(2000, own, 2)[:2] == (64, 64)
    assert cuts.choose(1000, own, 2) == first
    large = Cuts(Workload(8, 0.1, 1, False, True), 8)
    assert [large.choose(size, own, 2).width for size in (8, 5, 2)] == [8, 8, 2]
