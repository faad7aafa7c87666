import contextlib
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

from benchmarks.checks import certificate_error, largest_error
from jaxsdp import Problem, Status
from jaxsdp._model import budget, coupling
from jaxsdp._runtime import primitive, target

ROOT = Path(__file__).parents[1]
# XLA's older code generator needs half the time. The run on the newest JAX tests the other one.
_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE --xla_disable_hlo_passes="
    "simplify-while-loops,while-loop-invariant-code-motion,cpu-parallel-task-assigner"
)
UNOPTIMISED = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "XLA_FLAGS": _FLAGS if jax.__version_info__ < (0, 11) else "",
}


@contextlib.contextmanager
def internals():
    """The settings under which the solver's own code is traced."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def accelerator_path():
    """What `jit` compiles meanwhile for the CPU gets the code that an accelerator would."""

    def lower_as(platform):
        rule = functools.partial(primitive._lower, platform)
        mlir.register_lowering(primitive._primitive, rule, platform="cpu")

    def forget_plans():
        coupling.newton_plan.cache_clear()
        budget.workload.cache_clear()

    lower_as("accelerator")
    forget_plans()
    try:
        with (
            mock.patch.object(target, "plans_for_cpu", lambda: False),
            mock.patch.dict(os.environ, JAXSDP_CACHE_DIR="off"),
        ):
            yield
    finally:
        lower_as("cpu")
        forget_plans()


def E(n, i, j):
    """Ones at (i, j) and (j, i), counting from 0."""
    M = np.zeros((n, n))
    M[i, j] = M[j, i] = 1
    return M


def unit_trace(C, **parts):
    return Problem(C, np.eye(len(C))[None], np.ones(1), **parts)


def diagonal_rows(n):
    return np.stack([E(n, i, i) for i in range(n)])


def assert_solves(problem, solution, value=None, tol=1e-8, Q=None):
    assert solution.status == Status.OPTIMAL
    assert largest_error(problem, solution, Q) <= tol
    if value is not None:
        assert abs(solution.value - value) <= 100 * tol * (1 + abs(value))


def assert_proves(problem, solution, status):
    primal = status == Status.PRIMAL_INFEASIBLE
    assert solution.status == status
    assert solution.value == (np.inf if primal else -np.inf)
    assert certificate_error(problem, solution, primal) <= 1e-6


def assert_same_derivatives(found, exact, points, second_order=False):
    def derivatives(f):
        # One solve serves both modes and both orders, since each copy of it takes long to compile.
        def first(x):
            y, push = jax.linearize(f, x)
            pull = jax.linear_transpose(push, x)
            forward, (backward,) = jax.vmap(push)(jnp.eye(len(x))), jax.vmap(pull)(jnp.eye(len(y)))
            return jnp.cos(y) @ backward, [y, forward, backward]

        every = jax.jacfwd(first, has_aux=True) if second_order else first
        return jax.tree.leaves(jax.jit(jax.vmap(every))(points))

    for x, expected in zip(derivatives(found), derivatives(exact), strict=True):
        np.testing.assert_allclose(x, expected, atol=1e-8)
    # Without a derivative, a solve is another program.
    np.testing.assert_allclose(*(jax.jit(jax.vmap(f))(points) for f in (found, exact)), atol=1e-8)


def python(*args, timeout=240, variables=None, **options):
    options["env"] = {**os.environ, **(variables or {})}
    command = [sys.executable, *map(str, args)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, **{"cwd": ROOT, **options}
    )


def in_two_processes(example):
    """They share a network that has loopback alone. The output is the first one's."""
    isolated = ["unshare", "-n", "-u", "sh", "-c"]
    setup = "hostname localhost && ip link set lo up"
    probe = [*isolated, setup]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("cannot make a network namespace with loopback alone (needs root and iproute2)")
    member = f'timeout 200 "$0" {example} --coordinator 127.0.0.1:4711 --processes 2 --process'
    script = f"{setup} && {{ {member} 1 >/dev/null & {member} 0; wait; }}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | UNOPTIMISED
    options = {"capture_output": True, "text": True, "cwd": ROOT, "timeout": 240}
    return subprocess.run([*isolated, script, sys.executable], env=environment, **options)
