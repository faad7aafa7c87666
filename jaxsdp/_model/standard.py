"""Turn a checked problem into a static structure and a few flat arrays."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp._model import real_form
from jaxsdp._model.assembly import Inputs
from jaxsdp._model.precision import Precision
from jaxsdp._model.structure import Block, Structure
from jaxsdp._problem import checks, sparse
from jaxsdp._problem.checks import Checked
from jaxsdp._problem.cones import KINDS, Power
from jaxsdp._problem.sparse import Frozen, Sparse
from jaxsdp._runtime.operand import Operand
from jaxsdp._runtime.traced import Traced, traced

SCANNED_SIZE = 2**20  # concrete dense constraints from this size on are searched for zeros
_SCANNED_DENSITY = 0.05
_LISTED_SIZE, _LISTED_DENSITY = 200, 0.15
_SPLIT_ORDER = 100  # blocks from this order on are searched for independent parts
_SMALL_PART = 32


def _compact(x: Any) -> Any:
    if isinstance(x, np.ndarray) and x.size >= SCANNED_SIZE:
        mask = x != 0
        if mask.mean() < _SCANNED_DENSITY:
            return sparse.from_dense(x, mask)
    return x


def has_fixed_rows(p: Checked) -> bool:
    """Whether the rows are concrete in a problem that is being transformed.

    Only then is the program made for their values. A plain call's serves all rows of that shape.
    """

    def is_traced(parts: Sequence[Any]) -> bool:
        return any(not isinstance(x, np.ndarray | Sparse) for x in parts)

    return is_traced([*p.C, p.b, p.h, p.c]) and not is_traced([*p.A, *(p.G or ())])


def with_patterns(p: Checked) -> Checked:
    """Find the zeros of small concrete rows too."""

    def listed(x: Any) -> Any:
        is_sparse = isinstance(x, np.ndarray) and x.size >= _LISTED_SIZE
        is_sparse = is_sparse and bool(0 < np.count_nonzero(x) < _LISTED_DENSITY * x.size)
        return sparse.from_dense(x, x != 0) if is_sparse else x

    return dataclasses.replace(p, A=list(map(listed, p.A)), G=p.G and list(map(listed, p.G)))


def _pattern_and_values(x: Any) -> tuple[Frozen | None, Any]:
    if not isinstance(x := _compact(x), Sparse):
        return None, x
    row, column, values = x.entries()
    return Frozen(row, column), values


def is_complex(x: Any) -> bool:
    return bool(jnp.iscomplexobj(x.values if isinstance(x, Sparse) else x))


def kind_of(C: Any, stacks: Sequence[Any], cone: Any) -> Any:
    if cone:
        return KINDS[type(cone)]
    if C.ndim == 1:
        return "nonnegative"
    return "hermitian" if any(map(is_complex, [C, *stacks])) else "real"


def sparse_entries(x: Any, block: Block, precision: Precision) -> list[tuple[Any, Any, Any]]:
    row, position, values = (x if isinstance(x, Sparse) else sparse.from_dense(x)).entries()
    values = precision.floated(values)
    if block.kind != "hermitian":
        return [(row, position, values)]
    n, half = block.shape[0], values / 2
    i, j = np.divmod(position, n)
    corners = [(0, 0, half.real), (n, n, half.real)]
    if jnp.iscomplexobj(values):
        corners += [(n, 0, half.imag), (0, n, -half.imag)]
    return [(row, (i + down) * 2 * n + j + right, part) for down, right, part in corners]


def _parts(C: np.ndarray, positions: np.ndarray, n: int) -> Frozen | None:
    """Each index's connected part in the pattern of all the block's data, if there are several."""
    from scipy.sparse.csgraph import connected_components

    edges = np.divmod(np.concatenate([np.flatnonzero(C), positions]), n)
    graph = scipy.sparse.coo_array((np.ones(len(edges[0]), bool), edges), (n, n))
    _, label = connected_components(graph, directed=False)
    sizes = np.bincount(label)
    # A few stray indices are cheaper to keep than a kernel of their own is to compile.
    stray = (sizes > 1) & (sizes <= _SMALL_PART)
    if sizes[stray].sum() < n / 4:
        label = np.where(stray[label], sizes.argmax(), label)
    label = np.unique(label, return_inverse=True)[1]
    return Frozen(label) if np.bincount(label).max() < 0.9 * n else None


def flat_blocks(
    parts: Sequence[Any], blocks: Sequence[Block], precision: Precision, dual: bool
) -> list[Any]:
    return [
        real_form.flattened(precision.floated(x), b, dual)
        for x, b in zip(parts, blocks, strict=False)
    ]


def _traced_function(
    p: Checked, blocks: Sequence[Block], precision: Precision
) -> tuple[Traced, list[Operand]]:
    """Trace the quadratic function in the working precision, and collect what it closes over."""

    def on_blocks(*X: Any) -> list[Any]:
        result = p.quadratic(p.tree.unflatten(X))
        return [jnp.asarray(x) for x in checks.like_blocks(result, "quadratic(X)", p.tree, p.C)]

    complex_type = np.result_type(precision.working, np.complex64)
    shapes = [
        jax.ShapeDtypeStruct(b.shape, complex_type if b.kind == "hermitian" else precision.working)
        for b in blocks
    ]
    function, constants = traced(on_blocks, shapes)
    captured = [checks.array(x, "a value that quadratic closes over") for x in constants]
    operands = [
        Operand.exact(x, precision.uses_float64) if isinstance(x, np.ndarray) else Operand(x)
        for x in captured
    ]
    return function, operands


def _weights(p: Checked, blocks: Sequence[Block], precision: Precision) -> Operand:
    """Those of a Hermitian block apply to all four quarters of its real form."""
    tiled = [
        real_form.namespace(w).tile(precision.floated(w), (2, 2)) / 2
        if b.kind == "hermitian"
        else w
        for w, b in zip(p.quadratic, blocks, strict=True)
    ]
    return precision.operand([w.reshape(-1) for w in tiled] + [np.zeros(len(p.h))])


@functools.lru_cache(maxsize=64)
def _interned(structure: Structure) -> Structure:
    """The first that was equal, so that later caches need not compare the patterns again."""
    return structure


def standard_form(
    p: Checked, precision: Precision, orders_weights: bool
) -> tuple[Structure, Traced | None, Inputs[Any]]:
    m, bounds = len(p.b), len(p.h)
    blocks: list[Block] = []
    alpha: list[np.ndarray] = []
    costs, equations, inequalities, entries, parts = [], [], [], [], []
    offset = 0
    for index, C in enumerate(p.C):
        stacks = [_compact(p.A[index])] + ([] if p.G is None else [_compact(p.G[index])])
        dense = not any(isinstance(x, Sparse) for x in stacks)
        cone = p.cones[index]
        alpha += [np.broadcast_to(cone.alpha, C.size // 3)] if isinstance(cone, Power) else []
        block = Block(tuple(C.shape), kind_of(C, stacks, cone), dense)
        costs += flat_blocks([C], [block], precision, dual=True)
        if dense:
            flat = flat_blocks(stacks, [block] * 2, precision, dual=True)
            equations.append(flat[0])
            inequalities += flat[1:]
        else:
            found = [
                (row + first, position, values)
                for x, first in zip(stacks, (0, m), strict=False)
                for row, position, values in sparse_entries(x, block, precision)
            ]
            entries += [(row, position + offset, values) for row, position, values in found]
            splittable = (
                block.is_matrix
                and C.ndim == 2
                and isinstance(C, np.ndarray)
                and p.quadratic is None
            )
            if splittable and block.order >= _SPLIT_ORDER:
                label = _parts(costs[-1], np.concatenate([x[1] for x in found]), block.order)
                parts += [] if label is None else [(index, label)]
        blocks.append(block)
        offset += block.size

    function, weights = None, None
    captured: list[Operand] = []
    if callable(p.quadratic):
        function, captured = _traced_function(p, blocks, precision)
    elif p.quadratic is not None:
        weights = _weights(p, blocks, precision)
    if bounds:
        blocks.append(Block((bounds,), "nonnegative", dense=False))
        costs.append(np.zeros(bounds))
        entries.append((m + np.arange(bounds), offset + np.arange(bounds), np.ones(bounds)))

    rows, positions, values = zip(*entries or [(np.zeros(0, int),) * 3], strict=True)
    pattern = Frozen(np.concatenate(rows), np.concatenate(positions))
    B_pattern, B = _pattern_and_values(p.B)
    P_pattern, P = _pattern_and_values(p.P)
    free = B_pattern, P_pattern, P is not None
    structure = _interned(
        Structure(tuple(blocks), m, bounds, len(p.c), pattern, tuple(parts), *free, orders_weights)
    )
    spare = structure.m - m - bounds
    width = sum(block.size for block in blocks if block.dense)
    inputs = Inputs(
        precision.operand(costs),
        precision.grid([equations, inequalities], (structure.m, width)),
        precision.operand(values),
        precision.operand([p.b, p.h, np.zeros(spare)] if bounds or spare else [p.b]),
        precision.operand([p.c]),
        precision.operand(
            [B, np.zeros((structure.m - m, len(p.c)))] if B.ndim == 2 and structure.m > m else [B]
        ),
        None if P is None else precision.operand([P]),
        None,
        weights,
        tuple(captured),
        alpha=precision.operand(alpha) if alpha else None,
    )
    return structure, function, inputs
