"""Read problems in SeDuMi's format from MATLAB files."""

from __future__ import annotations

from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._files import matlab
from jaxsdp._files.arrow import arrow_map
from jaxsdp._files.text import PathLike, read_bytes
from jaxsdp._problem import memory
from jaxsdp._problem.cones import SecondOrder
from jaxsdp._problem.problem import Problem

_FIELDS = ("f", "l", "q", "s", "z", "scomplex", "ycomplex")
_LACKING = {
    "r": "rotated second-order cones",
    "e": "exponential cones",
    "ep": "exponential cones",
    "ed": "dual exponential cones",
    "p": "power cones",
    "xcomplex": "complex variables outside semidefinite blocks",
}


def _numbers(x: Any, name: str) -> Any:
    values = x.data if scipy.sparse.issparse(x) else x
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biufc" or x.ndim != 2:
        raise ValueError(f"{name} is not a matrix of numbers")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return x.astype(np.result_type(values, np.float64))


def _vector(x: Any, name: str, length: int | None = None) -> np.ndarray:
    x = _numbers(x, name)
    if min(x.shape) > 1 or (
        length is not None and np.prod(x.shape, dtype=float) not in (1, length)
    ):
        expected = "a vector" if length is None else f"a vector of length {length}"
        raise ValueError(f"{name} has shape {x.shape}, expected {expected}")
    if reason := memory.shortage([(16.0 * x.shape[0] * x.shape[1], name)]):
        raise ValueError(f"the problem is {reason}")
    x = (x.toarray() if scipy.sparse.issparse(x) else x).ravel()
    if length is None or len(x) == length:
        return x
    if x[0] != 0:  # SeDuMi takes a lone 0 for a vector of zeros
        raise ValueError(f"{name} is one number, expected a vector of length {length}")
    return np.zeros(length)


def _cones(K: Any) -> dict[str, list[int]]:
    if not isinstance(K, dict):
        raise ValueError("K is not a struct")
    cones = {}
    # Like SeDuMi, pass over the fields in which other tools keep their notes.
    for field in (name for name in K if name in _FIELDS or name in _LACKING):
        sizes = _vector(K[field], f"K.{field}")
        if np.iscomplexobj(sizes) or (sizes < 0).any() or (sizes != np.round(sizes)).any():
            raise ValueError(f"K.{field} must hold whole numbers, at least 0")
        cones[field] = [int(min(n, 1e15)) for n in sizes if n]
        if cones[field] and field in _LACKING:
            raise ValueError(f"K.{field} asks for {_LACKING[field]}, which jaxsdp lacks")
    return cones


def _problem(variables: dict[str, Any], native: bool) -> Problem:
    name = "A" if "A" in variables else "At"
    variables.setdefault("c", variables.get("C"))
    if missing := [key for key in (name, "b", "c", "K") if variables.get(key) is None]:
        raise ValueError(
            f"no variable {missing[0].replace('At', 'A or At')}; A or At, b, c and K are needed"
        )
    K = _cones(variables["K"])
    free, linear, conic = sum(K.get("f", [])), sum(K.get("l", [])), K.get("q", [])
    orders, named = K.get("s", []), set(K.get("scomplex", []))
    if max(named, default=0) > len(orders):
        raise ValueError("K.scomplex names a block that K.s lacks")
    hermitian = [k + 1 in named for k in range(len(orders))] + [True] * len(K.get("z", []))
    orders = orders + K.get("z", [])
    width = free + linear + sum(conic) + sum(n * n for n in orders)
    if width == free:
        raise ValueError("K has no cone")
    A = _numbers(variables[name], name)
    # Its shape tells A from At, and its name if it is square. Row i is Re(At[:, i]' x) = b[i].
    is_transposed = A.shape[0] == width and (name == "At" or A.shape[1] != width)
    A = A.T if is_transposed else A.conj()
    if A.shape[1] != width:
        raise ValueError(
            f"{name} has shape {variables[name].shape}, but K describes {width} variables"
        )
    sizes = [-linear, *([-sum(conic)] if native else conic), *orders]
    if reason := memory.shortage(memory.solver_needs(A.shape[0] + free, sizes)):
        raise ValueError(f"the problem is {reason}")
    b, c = _vector(variables["b"], "b", A.shape[0]), _vector(variables["c"], "c", width)
    rows = scipy.sparse.csr_array(A)
    if complex_rows := sorted({k - 1 for k in K.get("ycomplex", [])}):
        if max(complex_rows) >= len(b):
            raise ValueError("K.ycomplex names a row that A lacks")
        rows = scipy.sparse.vstack([rows, 1j * rows[complex_rows]])
        b = np.concatenate([b, b[complex_rows].imag])
    rows = scipy.sparse.vstack([scipy.sparse.csr_array(c[None]), rows], "csc")

    runs = [(len(list(run)), q) for q, run in groupby(conic)] if native else [(1, q) for q in conic]
    widths = [free, linear, *(k * q for k, q in runs), *(n * n for n in orders)]
    ends = np.cumsum(widths)
    parts = [rows[:, end - size : end] for size, end in zip(widths, ends, strict=True)]
    blocks: list[tuple[Any, Any]] = [((linear,), parts[1].real)] if linear else []
    cones: list[Any] = [None] * len(blocks) + [SecondOrder()] * len(runs) + [None] * len(orders)
    for (k, q), part in zip(runs, parts[2:], strict=False):
        shape = (q,) if k == 1 else (k, q)
        blocks.append((shape, part.real) if native else ((q, q), part.real @ arrow_map(q)))
    for n, is_complex, part in zip(orders, hermitian, parts[2 + len(runs) :], strict=True):
        by_rows = part[:, np.arange(n * n).reshape(n, n).T.ravel()]  # MATLAB flattens by columns
        blocks.append(((n, n), by_rows.astype(complex) if is_complex else by_rows.real))
    stacks = [(shape, part.tocsr()) for shape, part in blocks]
    unbounded = parts[0].real.tocsr()
    B = unbounded[1:] if native else unbounded[1:].toarray()
    return Problem(
        [part[:1].toarray().reshape(shape) for shape, part in stacks],
        [part[1:] for _, part in stacks],
        b.real,
        free=(unbounded[:1].toarray()[0], B) if free else None,
        cones=cones if native and conic else None,
    )


def read_sedumi(path: PathLike, native: bool = False) -> Problem:
    """Read a MATLAB file with `A` or `At`, `b`, `c` and `K`: minimise `c'x` with `A x = b`, x in K.

    `K.f` becomes the free variables. The blocks are, in order: `K.l` as `(l,)`; each second-order
    cone of `K.q` as a `(q, q)` block X, with `x = (trace(X), 2 X[0, 1:])`; and each `(s, s)` block
    of `K.s`, then of `K.z`. Those of `K.z`, and those that `K.scomplex` lists, are Hermitian.
    The file's objective is `value`.

    With `native`, second-order cones stay cones, which is far faster: k cones of one size q in a
    row are a `(k, q)` block, and a lone one is `(q,)`. The free variables' matrix stays sparse.

    Raises:
        ValueError: The file is malformed or too large, or needs a cone that jaxsdp lacks.
        OSError: The file cannot be opened.

    Examples:
        >>> import scipy.io, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     data = {"A": [[1.0, 1.0]], "b": [1.0], "c": [2.0, 3.0], "K": {"l": 2}}
        ...     scipy.io.savemat(f"{folder}/lp.mat", data)
        ...     round(float(jaxsdp.solve(jaxsdp.read_sedumi(f"{folder}/lp.mat")).value), 5)
        2.0
    """
    data = read_bytes(path)
    try:
        return _problem(matlab.variables(data, wanted=("A", "At", "b", "c", "C", "K")), native)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
