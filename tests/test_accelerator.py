"""An accelerator's code path. Without one, the CPU runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import accelerator_path, internals, unit_trace

from benchmarks import large_problems
from benchmarks.problems import symmetric
from jaxsdp import Exponential, Power, Problem, SecondOrder, solve
from jaxsdp._linalg import boundary, dense, elimination
from jaxsdp._runtime import chunks
from jaxsdp._runtime.target import lowering_for


@pytest.mark.parametrize("nonsymmetric", [False, True])
def test_the_code_for_accelerators_solves_and_differentiates_every_cone(rng, nonsymmetric):
    def value(G, v):
        """Independent blocks, each with a closed form."""
        C = [G, v, jnp.append(0, v)]
        rows, cones = [np.eye(3)[None], np.ones((1, 3)), np.eye(4)[:1]], [None, None, SecondOrder()]
        if nonsymmetric:
            C += [jnp.array([-v[0], 0, 0]), jnp.array([0, 0, v[1]])]
            rows, cones = [*rows, np.eye(3)[1:], np.eye(3)[:2]], [*cones, Exponential(), Power(0.3)]
        ends = np.cumsum([len(A) for A in rows])
        A = [np.zeros((ends[-1], *block.shape[1:])) for block in rows]
        for whole, block, end in zip(A, rows, ends, strict=True):
            whole[end - len(block) : end] = block
        b = np.array([1, 1, 1, 1, 2, 1, 1.0])[: ends[-1]]
        s = solve(Problem(C, A, b, cones=cones))
        return sum(jnp.vdot(cost, X) for cost, X in zip(C, s.X, strict=True))

    def closed_form(G, v):
        more = -v[0] * np.log(2) - v[1] if nonsymmetric else 0
        return jnp.linalg.eigvalsh(G)[0] + v.min() - jnp.linalg.norm(v) + more

    data = symmetric(rng.standard_normal((4, 3, 3))), rng.uniform(0.5, 2, (4, 3))
    with accelerator_path():
        found = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(*data)
    exact = jax.vmap(jax.value_and_grad(closed_form, (0, 1)))(*data)
    for x, y in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-7)


def test_a_sparse_batch_and_its_gradient(rng):
    """The least |u|^2 / 2 with B u = b."""
    B = scipy.sparse.eye_array(199, 200) + 2 * scipy.sparse.eye_array(199, 200, k=1)
    free, idle = (np.zeros(200), B, scipy.sparse.eye_array(200)), scipy.sparse.coo_array((199, 1))

    def value(b):
        return solve(Problem(np.ones(1), idle, b, free=free), presolve=False).value

    b = rng.standard_normal((3, 199))
    with accelerator_path():
        program = jax.jit(jax.vmap(jax.value_and_grad(value))).lower(b)
    assert "199x199" not in program.as_text()
    values, gradients = program.compile()(b)
    y = np.linalg.solve((B @ B.T).toarray(), b.T).T
    np.testing.assert_allclose(values, (b * y).sum(1) / 2, rtol=1e-7)
    np.testing.assert_allclose(gradients, y, atol=1e-7)


@pytest.mark.parametrize("side", [20, 80])
def test_a_sparse_factor_makes_at_most_two_trips_for_a_level_of_its_tree(side):
    path = scipy.sparse.eye_array(side, k=1) + scipy.sparse.eye_array(side, k=-1)
    with accelerator_path():
        plan = elimination.planned(scipy.sparse.kronsum(path, path), np.ones(side**2))
        levels = plan.height[: plan.leaves].max() + 1
        assert max(len(plan.updates[0]), len(plan.sweep[0])) <= 2 * levels < plan.leaves / 20


def test_the_step_length_of_a_large_block_solves_for_no_single_vector(rng):
    G, D = rng.standard_normal((80, 160)), 30 * symmetric(rng.standard_normal((80, 80)))
    X = G @ G.T

    def reach(X, D):
        return boundary.step_to_boundary(dense.cholesky(X[..., None]), D[..., None], True)

    with internals(), lowering_for("accelerator", False):
        traced = jax.jit(reach).trace(X, D)
    assert str(traced.jaxpr).count("triangular_solve") == 1
    least = scipy.linalg.eigvalsh(D, X)[0]
    np.testing.assert_allclose(traced.lower().compile()(X, D), -1 / least, rtol=0.02)


@pytest.mark.parametrize("method", ["splitting", "low-rank"])
def test_the_other_engines_cut_an_odd_cycle(method):
    nodes = np.arange(65)  # so many that splitting projects by products
    cycle = large_problems.cut(65, nodes, (nodes + 1) % 65, np.ones(65))

    def value(b):
        return solve(Problem(cycle.C, cycle.A, b), method, tol=1e-6).value

    with accelerator_path():
        found, gradient = jax.jit(jax.value_and_grad(value))(np.ones(65))
    edge = -(1 + np.cos(np.pi / 65)) / 2
    np.testing.assert_allclose([found / 65, *gradient], edge, atol=1e-4)


def test_a_batch_that_would_not_fit_runs_in_chunks(rng, monkeypatch):
    def temporary_bytes(available):
        monkeypatch.setattr(chunks, "accelerator_bytes", lambda: available)
        with accelerator_path():
            program = jax.jit(jax.vmap(lambda C: solve(unit_trace(C)).value)).lower(C).compile()
        np.testing.assert_allclose(program(C), np.linalg.eigvalsh(C)[:, 0], atol=1e-6)
        return program.memory_analysis().temp_size_in_bytes

    C = symmetric(rng.standard_normal((3000, 2, 2)))
    assert temporary_bytes(2**20) < 2**20 < temporary_bytes(2**30)


def test_a_problem_that_exceeds_the_memory_is_announced(monkeypatch):
    monkeypatch.setattr(chunks, "accelerator_bytes", lambda: 100)
    with pytest.warns(UserWarning, match="needs about .* GB"), accelerator_path():
        jax.jit(lambda C: solve(unit_trace(C)).value).lower(np.eye(2))
