"""Check a problem's shapes and values, with messages that name the argument and the block."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxsdp._problem import sparse
from jaxsdp._problem.cones import KINDS, Exponential, Power, SecondOrder
from jaxsdp._problem.memory import refuse_if_too_large, solver_needs
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.sparse import Sparse
from jaxsdp._runtime.concrete import concrete

_TESTED_ORDER = 500
_INDEFINITE = 1e-5  # beyond the rounding of float32
_VMAP_HINT = " For a batch of problems, use jax.vmap(jaxsdp.solve)."


@dataclasses.dataclass
class Checked:
    """The parts of a problem, with blocks as lists. Concrete arrays are NumPy arrays."""

    tree: Any
    cones: list[Any]  # for each block, what it was declared to be
    C: list[Any]
    A: list[Any]
    b: Any
    quadratic: Any  # None, a function, or a list of weights
    G: list[Any] | None
    h: Any
    c: Any
    B: Any
    P: Any


def _is_nested_numbers(x: Any) -> bool:
    while isinstance(x, list | tuple) and x:
        x = x[0]
        if isinstance(x, numbers.Number):
            return True
    return False


def array(x: Any, name: str, real: bool = False, allow_inf: bool = False) -> Any:
    """A NumPy array if x is concrete, and then it must be finite; otherwise the tracer."""
    if _is_nested_numbers(x):
        raise ValueError(f"{name} is a list of numbers; write np.array({name}) instead.")
    if isinstance(x, Sparse):
        return dataclasses.replace(x, values=array(x.values, name, real))
    if sparse.is_bcoo(x):  # its pattern is traced, or partly dense
        x = x.todense()
    known = concrete(x)
    x = x if known is None else known
    if not (jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool):
        raise ValueError(f"{name} must be an array of numbers, not of dtype {x.dtype}.")
    if real and jnp.iscomplexobj(x):
        raise ValueError(f"{name} must be real, but has dtype {x.dtype}.")
    if known is not None:
        bad = ~np.isfinite(known) & ~(allow_inf & (known == np.inf))
        if bad.any():
            where = tuple(map(int, np.argwhere(bad)[0]))
            what = "a NaN" if np.isnan(known[where]) else "an infinity"
            raise ValueError(f"{name} holds {what}" + (f" at index {where}." if where else "."))
    return x


def expect_shape(x: Any, shape: tuple[int, ...], name: str, why: str = "") -> Any:
    if tuple(x.shape) != shape:
        hint = _VMAP_HINT if tuple(x.shape[1:]) == shape else ""
        raise ValueError(f"{name} has shape {tuple(x.shape)}, expected {shape}{why}.{hint}")
    return x


def densified(x: Any) -> Any:
    if not isinstance(x, Sparse):
        return x
    if isinstance(x.values, np.ndarray) and x.from_scipy:
        return scipy.sparse.coo_array((x.values, x.indices.arrays), x.shape).toarray()
    return jnp.zeros(x.shape, x.values.dtype).at[x.indices.arrays].add(x.values, mode="drop")


def vector(x: Any, name: str, allow_inf: bool = False) -> Any:
    if isinstance(x, list | tuple) and not x:
        x = np.zeros(0, bool)
    x = array(x, name, real=True, allow_inf=allow_inf)
    if len(x.shape) != 1:
        hint = _VMAP_HINT if len(x.shape) > 1 else ""
        raise ValueError(f"{name} has shape {x.shape}, expected a vector of shape (m,).{hint}")
    return x


def _is_block(x: Any) -> bool:
    return sparse.is_sparse(x) or _is_nested_numbers(x)


def named_blocks(tree: Any, name: str, like: Any = None) -> tuple[list[tuple[str, Any]], Any]:
    """The blocks with their names, and their structure, which must match `like` if given."""
    paths, found = jax.tree_util.tree_flatten_with_path(tree, is_leaf=_is_block)
    if any(_is_nested_numbers(x) for _, x in paths):
        array(next(x for _, x in paths if _is_nested_numbers(x)), name)
    if like is not None and found != like:
        # A list and a tuple of the same length mean the same.
        keys = [
            path for path, _ in jax.tree.leaves_with_path(like.unflatten([0] * like.num_leaves))
        ]
        if keys != [path for path, _ in paths]:
            hint = (
                f" To stack matrices into one block, write np.stack({name})."
                if keys == [()]
                else ""
            )
            raise ValueError(
                f"{name} must have the block structure of C: found {found}, expected {like}.{hint}"
            )
    return [(name + jax.tree_util.keystr(path), x) for path, x in paths], found


def _declared(cones: Any, named: list[tuple[str, Any]]) -> list[Any]:
    if cones is None:
        return [None] * len(named)
    paths = jax.tree.leaves_with_path(cones, lambda x: x is None or type(x) in KINDS)
    entries = {jax.tree_util.keystr(path): x for path, x in paths}
    for path, x in entries.items():
        if x is not None and type(x) not in KINDS:
            raise ValueError(
                f"cones{path} must be jaxsdp.SecondOrder(), Exponential(), Power(alpha) or None, "
                f"not {x!r}."
            )
    if [f"C{path}" for path in entries] != [name for name, _ in named]:
        raise ValueError(
            f"cones must have the block structure of C, with None where a block's shape decides: "
            f"found {cones!r} for {len(named)} blocks."
        )
    return list(entries.values())


def _cost(name: str, x: Any, cone: Any, keeps_sparse: bool) -> Any:
    x = array(x, name, real=bool(cone))
    x = x if keeps_sparse and len(x.shape) == 2 and not cone else densified(x)
    if cone:
        if isinstance(cone, SecondOrder) and (x.ndim not in (1, 2) or not x.size):
            raise ValueError(
                f"{name} has shape {x.shape}, expected (q,) or (k, q) for second-order cones."
                + _VMAP_HINT * (x.ndim > 2)
            )
        if isinstance(cone, Exponential | Power) and (
            x.ndim > 2 or x.shape[-1:] != (3,) or not x.size
        ):
            raise ValueError(
                f"{name} has shape {x.shape}, expected (3,) or (k, 3) for "
                f"{KINDS[type(cone)]} cones." + _VMAP_HINT * (x.ndim > 2)
            )
        if isinstance(cone, Power) and np.size(cone.alpha) not in (1, x.size // 3):
            raise ValueError(
                f"{name} holds {x.size // 3} power cones, and alpha has {len(cone.alpha)} entries."
            )
        return x
    if x.ndim not in (1, 2) or len(set(x.shape)) != 1 or not x.size:
        hint = _VMAP_HINT if x.ndim > 1 and x.size else ""
        raise ValueError(f"{name} has shape {x.shape}, expected (n, n) or (n,) with n >= 1.{hint}")
    return x


def _rows(
    tree: Any, name: str, like: Any, C: list[Any], cones: list[Any], count: int, counted_by: str
) -> list[Any]:
    rows = []
    for (label, x), cost, cone in zip(named_blocks(tree, name, like)[0], C, cones, strict=True):
        x = array(x, label, real=cost.ndim == 1 or bool(cone))
        why = f" for {count} entries of {counted_by} and a block of shape {cost.shape}"
        flat = isinstance(x, Sparse) and len(x.shape) == 2
        expect_shape(x, (count, cost.size) if flat else (count, *cost.shape), label, why)
        if isinstance(x, Sparse):
            expect_shape(x.values, x.indices.arrays[0].shape, f"the values of {label}")
        rows.append(x)
    return rows


def like_blocks(tree: Any, name: str, like: Any, C: list[Any], real: bool = False) -> list[Any]:
    named = named_blocks(tree, name, like)[0]
    return [
        expect_shape(densified(array(x, label, real)), cost.shape, label)
        for (label, x), cost in zip(named, C, strict=True)
    ]


def _quadratic(q: Any, tree: Any, C: list[Any], cones: list[Any]) -> Any:
    if q is None or callable(q):
        return q
    if jax.tree_util.all_leaves([q]) and np.ndim(q) == 0:
        q = array(q, "quadratic", real=True)
        xp = np if isinstance(q, np.ndarray) else jnp
        weights = [xp.broadcast_to(q, x.shape) for x in C]
    else:
        weights = like_blocks(q, "quadratic", tree, C, real=True)
    known = [(w, c) for w, c in zip(weights, cones, strict=True) if isinstance(w, np.ndarray)]
    if any(((w if cone else w + w.T) < 0).any() for w, cone in known):
        raise ValueError("quadratic has a negative weight, so the objective is not convex.")
    return weights


def pair(x: Any, name: str, form: str) -> tuple[Any, Any]:
    if not isinstance(x, list | tuple) or len(x) != 2:
        raise ValueError(f"{name} must be a pair {form}.")
    return x[0], x[1]


def matrix(x: Any, shape: tuple[int, int], name: str) -> Any:
    x = expect_shape(array(x, name, real=True), shape, name)
    if isinstance(x, Sparse):
        expect_shape(x.values, x.indices.arrays[0].shape, f"the values of {name}")
    return x


def convex(P: Any, k: int, name: str) -> Any:
    """A (k, k) matrix. A concrete one must be semidefinite; if it is large, on its diagonal."""
    P = matrix(P, (k, k), name)
    row, column, values = (P if isinstance(P, Sparse) else sparse.from_dense(P)).entries()
    if not isinstance(values, np.ndarray) or not values.any():
        return P
    M = scipy.sparse.csr_array((values.astype(float), (row, column)), (k, k))
    allowed = _INDEFINITE * np.abs(M.data).max()
    is_convex = M.diagonal().min() >= -allowed
    if k <= _TESTED_ORDER and (row != column).any():
        is_convex = not scipy.linalg.lapack.dpotrf((M + M.T).toarray() + allowed * np.eye(k))[1]
    if not is_convex:
        raise ValueError(f"{name} is not positive semidefinite, so the objective is not convex.")
    return P


def _free(free: Any, m: int) -> tuple[Any, Any, Any]:
    if not isinstance(free, list | tuple) or len(free) not in (2, 3):
        raise ValueError("free must be a pair (c, B), or a triple (c, B, P).")
    c, P = vector(free[0], "c"), free[2] if free[2:] else None
    P = None if P is None else convex(P, len(c), "P")
    return c, matrix(free[1], (m, len(c)), "B"), P if len(c) else None


def _refuse_large_costs(named: list[tuple[str, Any]], cones: list[Any]) -> None:
    """From their shapes alone, since sparse costs are about to be made dense."""
    shapes: list[Any] = [getattr(x, "shape", ()) for _, x in named]
    sizes = [
        shape[0] if len(shape) == 2 and shape[0] == shape[1] and not cone else -math.prod(shape)
        for shape, cone in zip(shapes, cones, strict=True)
    ]
    refuse_if_too_large(solver_needs(0, sizes))


def check(problem: Problem, keeps_sparse: bool = False) -> Checked:
    """Unless it `keeps_sparse` costs, they become dense, as interior points need them."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a jaxsdp.Problem, found {type(problem).__name__}.")
    costs, rows, b, quadratic, inequalities, free, cones = problem._children
    named, tree = named_blocks(costs, "C")
    if not named:
        raise ValueError("C has no blocks.")
    cones = _declared(cones, named)
    if not keeps_sparse:
        _refuse_large_costs(named, cones)
    C = [_cost(*block, cone, keeps_sparse) for block, cone in zip(named, cones, strict=True)]
    for (name, _), x in zip(named, C, strict=True):
        if x.ndim == 1 and jnp.iscomplexobj(x):
            raise ValueError(f"{name} is a block of nonnegative numbers, so it must be real.")
    b = vector(b, "b")
    A = _rows(rows, "A", tree, C, cones, len(b), "b")
    G, h, c, B = None, np.zeros(0, bool), np.zeros(0, bool), np.zeros((len(b), 0), bool)
    if inequalities is not None:
        G, h = pair(inequalities, "inequalities", "(G, h)")
        h = vector(h, "h", allow_inf=True)
        G = _rows(G, "G", tree, C, cones, len(h), "h")
    c, B, P = (c, B, None) if free is None else _free(free, len(b))
    quadratic = _quadratic(quadratic, tree, C, cones)
    return Checked(tree, cones, C, A, b, quadratic, G if len(h) else None, h, c, B, P)
