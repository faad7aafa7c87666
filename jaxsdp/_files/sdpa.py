"""Read SDPA files."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from jaxsdp._files.numbers import Malformed
from jaxsdp._files.sdpa_syntax import Listing, parse
from jaxsdp._files.text import PathLike, read_text
from jaxsdp._problem.memory import FORMED_ORDER
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.sparse import Frozen, Sparse

_SHOWN_ORDER = 2**14


def _check_ranges(table: Listing) -> None:
    matrix, block, i, j = table.places.T
    m, count = len(table.objective), len(table.sizes)
    size = np.array(table.sizes)[np.clip(block, 1, count) - 1]
    faults = {
        "matrix {0} is outside 0 to {m}": (matrix < 0) | (matrix > m),
        "block {1} is outside 1 to {count}": (block < 1) | (block > count),
        "entry ({2}, {3}) has an index below 1; rows and columns count from 1": np.minimum(i, j)
        < 1,
        "entry ({2}, {3}) is outside block {1}, of size {n}": np.maximum(i, j) > np.abs(size),
        "entry ({2}, {3}) is off the diagonal of the diagonal block {1}": (size < 0)
        & (i != j)
        & (table.values != 0),
        "the diagonal entry ({2}, {3}) is not real": (i == j)
        & (np.abs(table.values.imag) > 1e-12 * (1 + np.abs(table.values))),
    }
    found = [
        (bad.argmax(), rank, cause) for rank, (cause, bad) in enumerate(faults.items()) if bad.any()
    ]
    if found:
        k, _, cause = min(found)
        raise Malformed(
            table.lines[k], cause.format(*table.places[k], m=m, count=count, n=abs(size[k]))
        )


def _upper_entries(table: Listing) -> tuple[np.ndarray, np.ndarray]:
    """Each nonzero of the upper triangles once, sorted by block. A repeat must agree."""
    matrix, block, i, j = table.places.T
    index = np.stack([block, matrix, np.minimum(i, j) - 1, np.maximum(i, j) - 1])
    values = np.where(i == j, table.values.real, np.where(i > j, table.values.conj(), table.values))
    width = index[3].max(initial=0) + 1
    order = np.lexsort((index[2] * width + index[3], block * (len(table.objective) + 1) + matrix))
    index, values = index[:, order], values[order]
    repeated = np.concatenate([[False], (index[:, 1:] == index[:, :-1]).all(0)])[: len(order)]
    conflicts = np.flatnonzero(
        repeated & (np.abs(values - np.roll(values, 1)) > 1e-12 * np.abs(values))
    )
    if len(conflicts):
        at = conflicts[order[conflicts].argmin()]
        k, earlier = order[at], order[at - 1]
        raise Malformed(
            table.lines[k],
            f"entry ({i[k]}, {j[k]}) of block {block[k]} in matrix {matrix[k]} is repeated with "
            f"another value than on line {table.lines[earlier]}",
        )
    kept = ~repeated & (values != 0)
    return index[:, kept], values[kept]


def _block(n: int, m: int, index: np.ndarray, values: np.ndarray) -> tuple[Any, Sparse]:
    _, matrix, i, j = index
    values = values if values.imag.any() else values.real
    position, shape = i, (-n,)
    if n > 0:
        off = i != j
        position, shape = np.concatenate([i * n + j, (j * n + i)[off]]), (n, n)  # type: ignore[assignment]
        matrix, values = (
            np.concatenate([matrix, matrix[off]]),
            np.concatenate([values, values[off].conj()]),
        )
    C: Any
    in_A = matrix > 0
    if n > FORMED_ORDER:
        indices = Frozen(*np.divmod(position[~in_A], n))
        C = Sparse(-values[~in_A], indices, shape, True, shows_dense=n <= _SHOWN_ORDER)
    else:
        C = np.zeros(shape, values.dtype)
        C.reshape(-1)[position[~in_A]] = -values[~in_A]
    return C, Sparse(values[in_A], Frozen(matrix[in_A] - 1, position[in_A]), (m, C.size), True)


def read_sdpa(path: PathLike) -> Problem:
    """Read an SDPA file: sparse or dense, real or complex, compressed or not.

    The problem has `C = -F0`, `A_i = F_i` and `b = c`, with one block per block of the file:
    `C[k]` is `(n, n)`, or `(n,)` if diagonal, and `A[k]` is a SciPy matrix `(m, C[k].size)`.
    So the file's objective is `-value`, its variables are `-y`, and its primal is our dual.
    Above order 4,096 a cost is stored sparse, and `C` forms it only when it is read. Above order
    16,384 `C[k]` is a SciPy matrix.

    Raises:
        ValueError: The file is malformed or too large. The message names the line and the cause.
        OSError: The file cannot be opened.

    Examples:
        >>> problem = jaxsdp.read_sdpa("examples/data/petersen-theta.dat-s")
        >>> round(-float(jaxsdp.solve(problem).value), 5)
        4.0
    """
    try:
        with np.errstate(over="ignore"):
            table = parse(read_text(path), os.fspath(path))
            _check_ranges(table)
            index, values = _upper_entries(table)
    except Malformed as error:
        raise ValueError(f"{os.fspath(path)}, {error}") from None
    ends = np.searchsorted(index[0], np.arange(len(table.sizes) + 1), "right")
    blocks = [
        _block(n, len(table.objective), index[:, start:end], values[start:end])
        for n, start, end in zip(table.sizes, ends[:-1], ends[1:], strict=True)
    ]
    return Problem([C for C, _ in blocks], [A for _, A in blocks], table.objective)
