import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import Problem, Status, solve

C, A, b = np.eye(2), np.eye(2)[None], np.ones(1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Problem(np.ones((2, 3)), A, b), r"C has shape \(2, 3\), expected \(n, n\)"),
        (Problem(np.ones((5, 2, 2)), A, b), "jax.vmap"),
        (
            Problem([C, C], [A, np.ones((1, 3, 3))], b),
            r"A\[1\] has shape \(1, 3, 3\), expected \(1, 2, 2\)",
        ),
        (Problem([C, C], A, b), "block structure of C"),
        (Problem(C, [C], b), r"np.stack\(A\)"),
        (Problem([[1, 0], [0, 1]], A, b), r"write np.array\(C\)"),
        (Problem(C, A, np.ones((4, 1))), "jax.vmap"),
        (Problem(C, A, np.array([np.nan])), r"b holds a NaN at index \(0,\)"),
        (
            Problem({"k": np.full(2, np.inf)}, {"k": np.ones((1, 2))}, b),
            r"C\['k'\] holds an infinity",
        ),
        (Problem(C, scipy.sparse.eye_array(1, 3), b), r"expected \(1, 4\)"),
        (Problem(C, A, b, inequalities=(A, -np.inf * b)), "h holds an infinity"),
        (Problem(C, A, b, free=(b, C)), r"B has shape \(2, 2\), expected \(1, 1\)"),
        (Problem(C, A, b, quadratic=-1.0), "not convex"),
        (Problem(C, A, b, free=(np.ones(2), np.ones((1, 2)), 1 - C)), "P is not positive semi"),
        (Problem(C, A, b, quadratic=lambda X: X[0]), r"quadratic\(X\) has shape"),
    ],
)
def test_bad_problems_name_their_cause(problem, message):
    with pytest.raises(ValueError, match=message):
        solve(problem)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "simplex"},
        {"tol": 0},
        {"mu": -1},
        {"max_iter": 1.5},
        {"initial": 3},
        {"precision": "half"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        solve(Problem(C, A, b), **options)


def test_bad_method_parameters_are_named():
    with pytest.raises(ValueError, match="direction"):
        jaxsdp.ShortStep(direction="aho")
    with pytest.raises(ValueError, match=r"'target-following'.*quadratic"):
        solve(Problem(C, A, b, quadratic=1.0), "target-following")


def test_a_sparse_problem_survives_flattening():
    rows = scipy.sparse.csr_array(A.reshape(1, 4))
    doubled = jax.tree.map(lambda x: 2 * x, Problem([C], [rows], b))
    np.testing.assert_array_equal(doubled.A[0].toarray(), 2 * rows.toarray())


def test_a_million_copies_of_a_row_are_refused_or_reduced():
    problem = Problem(C, scipy.sparse.coo_array(np.eye(1, 4).repeat(10**6, 0)), np.zeros(10**6))
    with pytest.raises(ValueError, match="GB of memory, mostly for the Schur matrix"):
        solve(problem, "mehrotra", presolve=False)
    assert solve(problem).status == Status.OPTIMAL
