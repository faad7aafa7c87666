import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import UNOPTIMISED, in_two_processes, python
from jax.sharding import Mesh, PartitionSpec

from benchmarks.checks import batch_errors
from benchmarks.problems import family
from jaxsdp import Problem, Status, parallel_map, solve
from jaxsdp._methods.registry import METHODS
from jaxsdp._runtime import chunks

MARKS_KERNELS = True
solve_costs = jax.jit(jax.vmap(solve, (Problem(0, None, None),)))


@pytest.mark.quick
def test_members_do_not_depend_on_their_neighbours():
    C, A, b = family(4, 601)  # no multiple of a chunk
    first = solve_costs(Problem(C, A, b))
    assert (first.status == Status.OPTIMAL).all()
    assert batch_errors(C, A, b, first.X, first.y, first.S).max() <= 1e-8
    spoiled = C[::-1].copy()
    spoiled[1::2] *= 1e8
    spoiled[1::4, 0, 0] = np.nan
    second = solve_costs(Problem(spoiled, A, b))
    np.testing.assert_allclose(second.X[::2], first.X[::-2], atol=1e-9)
    assert (second.status[1::4] == Status.INVALID_INPUT).all() and np.isfinite(second.X).all()
    alone = solve(Problem(C[7], A, b))
    assert alone.iterations == first.iterations[7] and abs(alone.value - first.value[7]) <= 1e-8
    # A GPU gives it other kernels, and an unpolished X is only known to the root of the tolerance.
    limit = 1e-9 if jax.default_backend() == "cpu" else 1e-4
    np.testing.assert_allclose(alone.X, first.X[7], atol=limit)


@pytest.mark.parametrize("n", [3, 17])
def test_nested_vmaps_fold_into_one_batch_with_their_own_constraints(n):
    C = family(n, 5)[0]
    A, b = (np.stack(x) for x in zip(*(family(n, 1, seed)[1:] for seed in range(3)), strict=True))
    nested = jax.vmap(jax.vmap(solve, (Problem(0, None, None),)), (Problem(None, 0, 0),))
    assert len(re.findall(r"= jaxsdp\[", str(jax.make_jaxpr(nested)(Problem(C, A, b))))) == 1
    s = jax.jit(nested)(Problem(C, A, b))
    assert max(batch_errors(C, A[k], b[k], s.X[k], s.y[k], s.S[k]).max() for k in range(3)) <= 1e-8


def test_stragglers_that_start_again_get_the_same_answers():
    C, A, b = family(3, 1601)
    C[::50] = np.diag([1, 1 + 1e-6, 1e3])
    b = np.tile(b, (len(C), 1))
    b[7::90, 0] = -1  # a negative trace
    run = jax.vmap(solve, (Problem(0, None, 0),))
    queued, alone = run(Problem(C, A, b)), run(Problem(C[:128], A, b[:128]))
    assert len(C) >= chunks._QUEUED_CHUNKS * 128 and np.ptp(alone.iterations) > 2
    np.testing.assert_array_equal(queued.iterations[:128], alone.iterations)
    np.testing.assert_allclose(queued.X[:128], alone.X, atol=1e-9)
    feasible = b[:, 0] > 0
    np.testing.assert_array_equal(queued.status, np.where(feasible, 0, Status.PRIMAL_INFEASIBLE))
    found = (x[feasible] for x in (queued.X, queued.y, queued.S))
    assert batch_errors(C[feasible], A, b[0], *found).max() <= 1e-8


def test_an_empty_batch():
    assert solve_costs(Problem(*family(3, 0))).X.shape == (0, 3, 3)


def test_large_batches_meet_no_deadlock():
    script = """
import jax, jaxsdp
from benchmarks.problems import family
for n, batch in (30, 64), (10, 512):
    C, A, b = family(n, batch)
    run = jax.jit(jax.vmap(lambda C: jaxsdp.solve(jaxsdp.Problem(C, A, b)).status))
    print(int(abs(run(C)).max()))
"""
    assert python("-c", script).stdout.split() == ["0", "0"]


def test_float32_path_has_no_float64():
    C, A, b = family(5, 200)
    with jax.enable_x64(False):
        run = jax.jit(jax.vmap(lambda C: solve(Problem(C, A, b), precision="float32"))).lower(C)
        assert "f64" not in run.as_text()
        s = run.compile()(C)
    assert (s.status == Status.OPTIMAL).mean() > 0.95
    assert batch_errors(C, A, b, s.X, s.y, s.S)[s.status == Status.OPTIMAL].max() <= 1e-4


def eigenvalue(shift, C):
    return solve(Problem(C + shift, jnp.eye(3)[None], np.ones(1))).value


def expected_gradient(C):
    vectors = np.linalg.eigh(C)[1][..., 0]
    return vectors.T @ vectors


def test_parallel_map_takes_any_size_and_gradients():
    C = family(3, 7)[0]
    spread = parallel_map(eigenvalue, (None, 0))
    value, gradient = jax.value_and_grad(lambda shift: spread(shift, C).sum())(np.zeros((3, 3)))
    assert value == pytest.approx(np.linalg.eigvalsh(C)[:, 0].sum())
    np.testing.assert_allclose(gradient, expected_gradient(C), atol=1e-9)


@pytest.mark.quick
def test_shard_map_needs_no_communication(several_devices):
    C, spec = family(3, 6)[0], PartitionSpec("batch")
    gradients = jax.vmap(jax.grad(eigenvalue, 1), (None, 0))
    mesh = Mesh(jax.devices()[:2], ("batch",))
    run = jax.shard_map(gradients, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)
    compiled = jax.jit(run).lower(np.zeros((3, 3)), C).compile()
    assert not re.search("all-reduce|all-gather|collective-permute", compiled.as_text())
    np.testing.assert_allclose(
        compiled(np.zeros((3, 3)), C).sum(0), expected_gradient(C), atol=1e-9
    )


def test_two_processes_match_one_device():
    pair = in_two_processes("examples/distributed_training.py")
    alone = python("examples/distributed_training.py", variables=UNOPTIMISED)
    assert "2 devices" in pair.stdout, pair.stderr
    learned = [np.array(run.stdout.splitlines()[-1].split()[1:], float) for run in (pair, alone)]
    np.testing.assert_allclose(*learned, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_exports_for_cuda_without_callbacks_or_cpu_calls(method):
    C, A, b = family(17 if method in ("mehrotra", "long-step") else 3, 300)
    loss = jax.value_and_grad(lambda C: (solve(Problem(C, A, b), method).X ** 2).sum())
    module = jax.export.export(jax.jit(jax.vmap(loss)), platforms=["cuda"])(C).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", module))
    assert all(target.startswith("cu") for target in targets) and "xla_cpu" not in module
    assert "x1x300xf64" in module  # the whole batch at once
