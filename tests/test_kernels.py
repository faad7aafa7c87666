"""The plain loops that small batches run on the CPU, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import diagonal_rows, internals, python

from jaxsdp import Problem, solve
from jaxsdp._linalg import lanes
from jaxsdp._linalg.parts import summed
from jaxsdp._operators.listed import ListedRows
from jaxsdp._operators.sparse import Entries
from jaxsdp._runtime.compact import compacted
from jaxsdp._runtime.target import lowering_for

MARKS_KERNELS = True


@internals()
def as_kernel(f, *operands):
    def once(*operands):  # only what a loop repeats becomes a kernel
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(f, *operands))
        return jax.lax.while_loop(lambda s: s[0], lambda _: (False, f(*operands)), (True, blank))[1]

    with lowering_for("cpu", True):
        return jax.jit(lambda *x: compacted(once, True, False, *x))(*operands)


def symmetric(rng, *shape):
    M = rng.standard_normal(shape)
    return M + M.swapaxes(0, 1)


@pytest.mark.parametrize(("blocks", "own_values"), [(1, False), (3, True)])
def test_listed_rows_give_both_schur_matrices(rng, blocks, own_values):
    m, n = 7, 5
    density = np.array([0, 1, 0.1, 0.1, 0.2, 0.1, 0.4])[:, None, None, None]
    row, block, i, j = np.nonzero(np.triu(rng.random((m, blocks, n, n)) < density))
    values, A = (
        rng.standard_normal((len(i), 4 if own_values else 1)),
        np.zeros((m, n, n, blocks, 4)),
    )
    A[row, i, j, block] = A[row, j, i, block] = values
    P, Q, E = (np.abs(symmetric(rng, n, n, blocks, 4)) for _ in range(3))
    R, entries = rng.standard_normal(P.shape), Entries(m, n, blocks, row, block, i, j)

    def both(values, P, Q, R, E):
        rows = ListedRows(entries, values)
        return [summed(rows.schur(P, Q), m, P), rows.framed_schur(R, E)]

    plain, framed = as_kernel(both, values, P, Q, R, E)
    F = np.einsum("cakl,icdkl,dbkl->iabkl", R, A, R)
    M, upper = np.einsum("iabkl,ackl,jcdkl,dbkl->ijl", A, P, A, Q), np.triu_indices(m)
    np.testing.assert_allclose(plain[upper], M[upper])
    np.testing.assert_allclose(framed, np.einsum("iabkl,abkl,jabkl->ijl", F, E, F))


@pytest.mark.parametrize("n", [7, 23])
def test_a_factor_in_lanes_reads_one_triangle_and_fails_alone(rng, n):
    G = rng.standard_normal((3, n, 2 * n))
    P = G @ G.mT
    P[2, 3, 3] = -1
    U, whitener = as_kernel(lambda P: list(lanes.cholesky(P)), np.moveaxis(np.triu(P), 0, -1))
    L = np.linalg.cholesky(P[:2])
    np.testing.assert_allclose(U.T[:2], L, atol=1e-12)
    np.testing.assert_allclose(whitener.T[:2], np.linalg.inv(L).mT, atol=1e-12)
    assert np.isnan(whitener[-1, -1, 2])


def test_concrete_sparse_rows_with_a_gradient(rng):
    """With a unit diagonal, the cost -v v' has the solution sign(v) sign(v)'."""

    def value(v):
        s = solve(Problem(-jnp.outer(v, v), diagonal_rows(6), np.ones(6)))
        return s.value + s.X[0, 1], s.X

    v = rng.uniform(0.5, 1.5, (9, 6)) * rng.choice([-1, 1], (9, 6))
    gradient, X = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(v)
    np.testing.assert_allclose(X, np.sign(v[:, None] * v[:, :, None]), atol=1e-10)
    np.testing.assert_allclose(gradient, -2 * np.abs(v).sum(1)[:, None] * np.sign(v), atol=1e-9)


def test_a_step_along_few_distinct_eigenvalues_is_not_cut_short():
    """Lanczos then breaks down. Only XLA's optimiser rounds the leftover vector in two ways."""
    script = """
import jax, numpy as np
from jaxsdp._linalg import boundary, dense
from jaxsdp._runtime.target import lowering_for
sizes = np.random.default_rng(0).uniform(1, 2, (642, 1))
X = np.eye(7)[..., None, None] + 0 * sizes
with jax.enable_x64(True), lowering_for("cpu", False):
    reach = jax.jit(lambda X, D: boundary.step_to_boundary(dense.cholesky(X), D, True))
    found = reach(X, -sizes * X * (1 + (np.arange(7) < 2))[:, None, None])
np.testing.assert_allclose(found, 0.5 / sizes, rtol=1e-3)
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
