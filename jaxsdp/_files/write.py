"""Write problems in SDPA's sparse format, and solutions in CSDP's."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._files.arrow import arrow_map, block_of
from jaxsdp._files.text import PathLike, replacing
from jaxsdp._problem import checks, memory
from jaxsdp._problem.cones import Exponential, Power
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._problem.sparse import Sparse, as_sparse

_BYTES_PER_ENTRY = 150


def _text(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if value.imag else repr(value.real)


def _as_rows(x: Any, width: int) -> Any:
    if isinstance(x, Sparse):
        row, position, values = x.entries()
        values = values.astype(np.result_type(values, np.float64))
        return scipy.sparse.coo_array((values, (row, position)), (x.shape[0], width))
    return scipy.sparse.coo_array(x.reshape(len(x), width).astype(np.result_type(x, np.float64)))


def _lines(block: int, shape: tuple[int, ...], first: int, *stacks: Any) -> Iterator[str]:
    """The upper triangles of the symmetric parts of a block's matrices, numbered from `first`."""
    n, width = shape[0], int(np.prod(shape))
    rows = scipy.sparse.vstack([_as_rows(x, width) for x in stacks], "coo")
    matrix, position = (index.astype(np.int64) for index in rows.coords)
    i, j = np.divmod(position, n) if len(shape) == 2 else (position, position)
    values = np.where(i == j, rows.data.real, np.where(i < j, rows.data, rows.data.conj()) / 2)
    upper = scipy.sparse.coo_array(
        (values, (matrix, np.minimum(i, j) * n + np.maximum(i, j))), (rows.shape[0], n * n)
    )
    upper.sum_duplicates()
    upper.eliminate_zeros()
    for k, at, value in zip(*(x.tolist() for x in (*upper.coords, upper.data)), strict=True):
        yield f"{k + first} {block} {at // n + 1} {at % n + 1} {_text(value)}"


def _arrows(shape: tuple[int, ...], stacks: list[Any]) -> list[tuple[tuple[int, ...], list[Any]]]:
    """Matrices on second-order cones, as matrices on one semidefinite block for each cone."""
    q, size = shape[-1], int(np.prod(shape))
    rows = scipy.sparse.vstack([_as_rows(x, size) for x in stacks], "csc")
    return [((q, q), [as_sparse(rows[:, k : k + q] @ arrow_map(q))]) for k in range(0, size, q)]


def _write(path: PathLike, lines: list[str]) -> None:
    data = ("\n".join(lines) + "\n").encode()
    with replacing(path) as file:
        file.write(gzip.compress(data, mtime=0) if os.fspath(path).endswith(".gz") else data)


def write_sdpa(path: PathLike, problem: Problem) -> None:
    """Write a sparse SDPA file, gzipped if the name ends in `.gz`. The inverse of `read_sdpa`.

    Numbers keep all their digits. The format has equations and cones only, so inequalities get
    a block of slacks, and free variables a block of positive and negative parts, in that order.
    Each second-order cone becomes a block X of its dimension, with `x = (trace(X), 2 X[0, 1:])`.
    An existing file is replaced only once the new one is complete.

    Raises:
        ValueError: The problem is malformed, or has a quadratic term or a nonsymmetric cone.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     problem = jaxsdp.Problem(np.eye(2), np.eye(2)[None], np.ones(1))
        ...     jaxsdp.write_sdpa(f"{folder}/trace.dat-s", problem)
        ...     jaxsdp.read_sdpa(f"{folder}/trace.dat-s").C[0].shape
        (2, 2)
    """
    p = checks.check(problem, keeps_sparse=True)
    if p.quadratic is not None or p.P is not None:
        raise ValueError("The SDPA format cannot hold a quadratic term.")
    if any(isinstance(cone, Exponential | Power) for cone in p.cones):
        raise ValueError("The SDPA format cannot hold exponential or power cones.")
    active = np.flatnonzero(p.h < np.inf)
    m, bounds = len(p.b), len(active)
    blocks: list[tuple[tuple[int, ...], list[Any]]] = []
    for index, C in enumerate(p.C):
        cost = C.as_row() if isinstance(C, Sparse) else C[None]
        stacks = [as_sparse(-_as_rows(cost, C.size)), p.A[index]]
        if p.G is not None:
            G = _as_rows(p.G[index], C.size).tocsr()[active].tocoo()
            stacks.append(as_sparse(G))
        blocks += _arrows(C.shape, stacks) if p.cones[index] else [(C.shape, stacks)]
    if bounds:
        slacks = scipy.sparse.eye_array(1 + m + bounds, bounds, k=-1 - m)
        blocks.append(((bounds,), [as_sparse(slacks)]))
    if len(p.c):
        both = scipy.sparse.vstack([-1.0 * p.c[None], _as_rows(p.B, len(p.c))])
        blocks.append(((2 * len(p.c),), [as_sparse(scipy.sparse.hstack([both, -both]))]))
    lines = [
        str(m + bounds),
        str(len(blocks)),
        " ".join(str(shape[0] if len(shape) == 2 else -shape[0]) for shape, _ in blocks),
        " ".join(repr(float(x)) for x in (*p.b, *p.h[active])),
    ]
    for number, (shape, stacks) in enumerate(blocks, 1):
        lines += _lines(number, shape, 0, *stacks)
    _write(path, lines)


def check_solution_size(problem: Problem) -> None:
    """Raise if the blocks that stand for second-order cones are too large to write."""
    pairs = zip(problem.C, problem.cones or (), strict=False)
    entries = sum(float(C.size) * C.shape[-1] for C, cone in pairs if cone)
    if reason := memory.shortage([(_BYTES_PER_ENTRY * entries, "second-order cones as blocks")]):
        raise ValueError(f"The solution file is {reason}.")


def _write_factors(path: PathLike, solution: Solution) -> None:
    """Each factor R is a block of matrix 3. Nonnegative and free variables stay in matrix 2."""
    lines = [" ".join(map(repr, (-np.asarray(solution.y, float)).tolist()))]
    for number, R in enumerate([*solution.X, *[solution.u] * bool(len(solution.u))], 1):
        if R.ndim == 1:
            lines += _lines(number, R.shape, 2, R[None])
            continue
        for i, row in enumerate(R.tolist(), 1):
            lines.append("\n".join(f"3 {number} {i} {k} {_text(x)}" for k, x in enumerate(row, 1)))
    _write(path, lines)


def write_solution(path: PathLike, solution: Solution, cones: Sequence[Any] | None) -> None:
    """CSDP's format: the file's variables `-y`, then the entries of S as matrix 1 and X as 2.

    Only SeDuMi files have more. Their second-order cones are blocks, as in `write_sdpa`, and their
    free variables follow as one more diagonal block of matrix 2.
    """
    if solution.S is None:
        return _write_factors(path, solution)
    S: list[tuple[tuple[int, ...], list[Any]]] = []
    X: list[np.ndarray] = []
    for x, s, cone in zip(solution.X, solution.S, cones or [None] * len(solution.X), strict=True):
        S += _arrows(s.shape, [s[None]]) if cone else [(s.shape, [s[None]])]
        X += map(block_of, np.atleast_2d(x)) if cone else [x]
    X += [np.asarray(solution.u)] if len(solution.u) else []
    write_variables(path, -np.asarray(solution.y, float), X, S)


def write_variables(
    path: PathLike, x: np.ndarray, X: Sequence[np.ndarray], S: Sequence[Any] = ()
) -> None:
    """CSDP's format: the numbers x on one line, and the matrices X as the blocks of matrix 2."""
    lines = [" ".join(map(repr, x.tolist()))]
    for matrix, blocks in enumerate([S, [(M.shape, [M[None]]) for M in X]], 1):
        for number, (shape, stacks) in enumerate(blocks, 1):
            lines += _lines(number, shape, matrix, *stacks)
    _write(path, lines)
