"""The sparse kernels, the grouping of blocks, and SDPLIB."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
from helpers import assert_proves, assert_solves, internals

from benchmarks.checks import largest_error
from benchmarks.problems import Shape, planted, symmetric
from jaxsdp import Problem, Status, solve
from jaxsdp._api.choice import plan
from jaxsdp._linalg import boundary, dense, lapack
from jaxsdp._model.layout import Layout
from jaxsdp._operators import large
from jaxsdp._operators.bordered import BorderedRows


def rows_touching(rng, n, supports, density=1.0):
    A = np.zeros((len(supports), n, n))
    for a, size in zip(A, supports, strict=True):
        index = rng.choice(n, size, replace=False)
        a[np.ix_(index, index)] = rng.standard_normal((size, size)) * (
            rng.random((size, size)) < density
        )
    return symmetric(A)


def sparse(A):
    return scipy.sparse.csr_array(A.reshape(len(A), -1))


def rows_with_covers(rng, n, count):
    """Like those of a Lyapunov inequality: two full lines each, from a few indices."""
    A = np.zeros((count, n, n))
    for a in A:
        a[rng.choice(6, 2, replace=False)] = rng.standard_normal((2, n))
    return symmetric(A)


def rows_with_dense_ones(rng, n):
    v = rng.standard_normal(n)
    full = [np.outer(v, v), symmetric(rng.standard_normal((n, n)))]
    return np.insert(rows_touching(rng, n, [1, 2, 2, 1] * 4), [1, 3], full, 0)


def rows_with_one_full_line(rng, n):
    A = np.zeros((30, n, n))
    A[np.arange(30), np.arange(30), -1] = rng.standard_normal(30)
    A[7] = np.eye(n)
    return symmetric(A)


ROWS = {
    "all classes": lambda rng: rows_touching(rng, 150, [1, 2, 0, 5, 2, 40, 12, 1, 6, 70]),
    "diagonal": lambda rng: rows_touching(rng, 200, [1] * 9),
    "scattered": lambda rng: np.vstack(
        [np.eye(150)[None], rows_touching(rng, 150, [140] * 4 + [20] * 4, 0.002)]
    ),
    "covers": lambda rng: np.vstack([rows_with_covers(rng, 50, 23), np.eye(50)[None]]),
    "dense rows": lambda rng: rows_with_dense_ones(rng, 70),
    "a full line": lambda rng: rows_with_one_full_line(rng, 200),
}


@pytest.mark.parametrize("kind", ROWS)
@internals()
def test_sparse_kernels_match_their_definition(rng, monkeypatch, kind):
    A, lanes = ROWS[kind](rng), 2
    n = A.shape[-1]
    monkeypatch.setattr(large, "_MULTIPLIED_NUMBERS", 2 * n * n)
    planned = plan(Problem(np.ones((n, n)), sparse(A), np.ones(len(A))), "mehrotra")
    task = planned.function.task
    inputs = task.read(planned.operands).inputs
    P, Q = symmetric(rng.standard_normal((2, lanes, n, n)))
    E, y = (
        np.abs(Q) * (np.add.outer(np.arange(n), np.arange(n)) > 2 * n - 6),
        rng.standard_normal((len(A), lanes)),
    )

    @jax.jit
    def kernels(y, P, Q, E):
        (rows,) = Layout(task.structure).constraints(inputs.dense, inputs.sparse).groups
        assert isinstance(rows, BorderedRows if kind == "dense rows" else large.LargeRows)
        assert rows.has_cheap_products == (n == 200)
        schur = rows.schur(P, Q), rows.framed_schur(P, E)
        return *schur, rows.apply_product(P, E), rows.adjoint_times(y, Q), rows.sandwich(P, y, Q)

    found = kernels(y, *(np.moveaxis(x, 0, -1)[:, :, None] for x in (P, Q, E)))
    framed = P[:, None] @ A @ P[:, None]
    expected = (
        np.einsum("iab,ljab->ijl", A, P[:, None] @ A @ Q[:, None]),
        np.einsum("liab,ljab->ijl", framed, E[:, None] * framed),
        np.einsum("iab,lab->il", A, P @ E),
        np.moveaxis(np.einsum("il,iab->lab", y, A) @ Q, 0, -1)[:, :, None],
        np.moveaxis(P @ np.einsum("il,iab->lab", y, A) @ Q, 0, -1)[:, :, None],
    )
    for x, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, reference, atol=1e-11 * np.abs(reference).max())


def test_inverse_by_halves(rng, monkeypatch):
    monkeypatch.setattr(lapack, "_LEAF", 2)
    U = np.triu(rng.standard_normal((11, 11))) + 4 * np.eye(11)
    inverse = jax.jit(lapack.inverse)(U)
    np.testing.assert_allclose(inverse, np.linalg.inv(U.T @ U), atol=1e-13)


@pytest.mark.parametrize("n", [2, 3, 6])
@internals()
def test_steps_reach_the_boundary(rng, n):
    G, D = rng.standard_normal((200, n, n)), 3 * symmetric(rng.standard_normal((200, n, n)))
    X = G @ G.swapaxes(1, 2) + 0.1 * np.eye(n)
    D[0], D[1] = 0, -2 * X[1]  # repeated eigenvalues
    reach = jax.jit(lambda X, D: boundary.step_to_boundary(dense.cholesky(X), D, careful=True))
    least = np.array([scipy.linalg.eigh(d, x)[0][0] for d, x in zip(D, X, strict=True)])
    found = reach(*(np.moveaxis(M, 0, -1) for M in (X, D)))
    expected = 1 / np.maximum(-least, 1 / boundary.FAR)
    # Lanczos in float32 may overshoot, as the processor rounds. The next factorisation shows that.
    excess, rtol = np.sort(found / expected - 1), 1e-6 if n <= 3 else 2e-2
    assert -rtol <= excess[0] and excess[-1 if n <= 3 else -2] <= rtol and excess[-1] <= 5 * rtol


def test_bisection_without_an_interior(rng):
    n = 200  # the sum of X's entries is zero, so X is singular; and the corrector shares a product
    edges = np.triu(rng.random((n, n)) < 0.03, 1) * 1.0
    C = scipy.sparse.csgraph.laplacian(edges + edges.T)
    diagonal = scipy.sparse.eye_array(n * n, format="csr")[:: n + 1]
    bisection = Problem(
        C, scipy.sparse.vstack([diagonal, np.ones((1, n * n))]), 1.0 * (np.arange(n + 1) < n)
    )
    assert largest_error(bisection, solve(bisection)) <= 1e-6
    cut = Problem(-C, diagonal, np.ones(n))
    solution = solve(cut)
    assert solution.status == Status.OPTIMAL and solution.iterations <= 16
    assert largest_error(cut, solution) <= 1e-8


def test_an_outgrown_start_is_given_up_early():
    # X_00 = 1e-3 and X_01 = 1 force X_11 to 1e3.
    A = np.array([[[1.0, 0], [0, 0]], [[0, 0.5], [0.5, 0]]])
    problem = Problem(np.eye(2), A, np.array([1e-3, 1]))
    solution = solve(problem, history=True)
    assert_solves(problem, solution, 1e3 + 1e-3)
    assert solution.history.gap[:6].max() > 1e5 * solution.history.gap[0]
    for size in 1e4, 1e6, 1e7:  # these start again on the scale of the least data, and then jam
        problem = Problem(np.eye(2), A, np.array([1 / size, 1]))
        assert_solves(problem, solution := solve(problem, history=True), size + 1 / size)
        assert solution.iterations <= 20
    assert solve(problem, tol=1e-2, history=True).status == Status.OPTIMAL


def test_many_small_blocks_share_one_kernel(rng):
    C = list(symmetric(rng.standard_normal((150, 3, 3))))
    A = [sparse(np.multiply.outer(np.arange(150) == k, np.eye(3))) for k in range(150)]
    problem = Problem(C, A, np.ones(150))
    assert len(Layout(plan(problem, "mehrotra").function.task.structure).groups) == 1
    assert_solves(problem, solve(problem), np.linalg.eigvalsh(C)[:, 0].sum())


def test_many_sizes_are_padded():
    p = planted(0, Shape((2, 3, 4, 5, 6, 7), 12))
    assert len(Layout(plan(p.problem(), "mehrotra").function.task.structure).groups) == 2
    assert_solves(p.problem(), solve(p.problem()), p.value)


def test_a_block_falls_into_its_parts(rng):
    part, order = symmetric(rng.standard_normal((40, 40))), rng.permutation(120)
    C = scipy.linalg.block_diag(part, np.diag(rng.standard_normal(80)))[np.ix_(order, order)]
    problem = Problem(C, sparse(np.eye(120)[None]), np.ones(1))
    groups = Layout(plan(problem, "mehrotra", presolve=False).function.task.structure).groups
    assert sorted(group.members.shape for group in groups) == [(1, 80), (40, 1)]
    assert_solves(problem, solve(problem), np.linalg.eigvalsh(C)[0])


@pytest.mark.parametrize(
    ("name", "published"), [("control1", 17.78463), ("gpp100", -44.9435), ("arch0", 0.566517)]
)
def test_sdplib(sdplib, name, published):
    problem = sdplib(name)
    solution = solve(problem)
    assert largest_error(problem, solution) <= (1e-8 if solution.status == Status.OPTIMAL else 1e-6)
    assert -solution.value == pytest.approx(published, rel=1e-5)


def test_residuals_that_are_spared_keep_a_problem_without_an_interior_accurate(sdplib):
    problem = sdplib("hinf13")
    assert largest_error(problem, solve(problem, presolve=False)) <= 4e-5
    for problem in map(sdplib, ("gpp124-1", "gpp124-3")):
        assert largest_error(problem, solve(problem, presolve=False)) <= 2e-7


@pytest.mark.parametrize(
    ("name", "status"), [("infp1", Status.DUAL_INFEASIBLE), ("infd1", Status.PRIMAL_INFEASIBLE)]
)
def test_sdplib_certificates(sdplib, name, status):
    assert_proves(sdplib(name), solve(sdplib(name)), status)
