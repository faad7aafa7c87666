"""A sharded batch is solved where it lies."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from benchmarks.problems import family
from jaxsdp import Problem, parallel_map, solve

MARKS_KERNELS = True
COLLECTIVE = "all[-_](reduce|gather|to)|collective[-_]permute"
COSTS = family(2, 12)[0]
LEAST, VECTORS = (x[..., 0] for x in np.linalg.eigh(COSTS))
GRADIENTS = VECTORS[:, :, None] * VECTORS[:, None]
KINDS = [AxisType.Auto, AxisType.Explicit]


def least(C):
    return solve(Problem(C, np.eye(2)[None], np.ones(1))).value


def sharded(x, kind, *spec):
    mesh = jax.make_mesh((2, 2), ("x", "y"), (kind, kind))
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec(*spec)))


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
def test_each_device_solves_its_own_members(kind):
    C = sharded(COSTS, kind, "y")
    program = jax.jit(jax.vmap(jax.value_and_grad(least))).lower(C).compile()
    values, gradients = program(C)
    assert not re.search(COLLECTIVE, program.as_text())
    assert gradients.sharding.is_equivalent_to(C.sharding, 3)
    np.testing.assert_allclose(values, LEAST, atol=1e-9)
    np.testing.assert_allclose(gradients, GRADIENTS, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_cuda_export_works_on_shards(kind):
    C = sharded(COSTS, kind, ("x", "y"))
    run = jax.jit(jax.grad(lambda C: jax.vmap(least)(C).sum()))
    module = jax.export.export(run, platforms=["cuda"])(C).mlir_module()
    assert "x1x3xf64" in module and "x1x12xf64" not in module
    assert not re.search(COLLECTIVE, module)


@pytest.mark.parametrize("kind", KINDS)
def test_nested_batches_without_jit(kind):
    C = sharded(COSTS.reshape(2, 6, 2, 2), kind, "x", "y")
    np.testing.assert_allclose(jax.vmap(jax.vmap(least))(C), LEAST.reshape(2, 6), atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_one_problem_inside_a_sharded_program(kind):
    C = sharded(COSTS, kind, "x")
    found = jax.jit(lambda C: least(C.sum(0)))(C)
    assert found == pytest.approx(np.linalg.eigvalsh(COSTS.sum(0))[0])


@pytest.mark.parametrize(("kind", "set_mesh"), [(KINDS[0], False), (KINDS[1], True)])
def test_parallel_map_takes_sharded_input(kind, set_mesh):
    size = 10 if set_mesh else 12
    C = sharded(COSTS[:size], kind, "x")
    run = parallel_map(lambda shift, C: least(C + shift), (None, 0))
    with jax.set_mesh(C.sharding.mesh) if set_mesh else contextlib.nullcontext():
        np.testing.assert_allclose(run(jnp.eye(2), C), LEAST[:size] + 1, atol=1e-7)
