"""Build the standard form from the flat arrays that enter the compiled solve."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.matrix import Matrix
from jaxsdp._model import real_form
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.kernels import is_small
from jaxsdp._model.layout import Layout
from jaxsdp._model.sdp import Sdp
from jaxsdp._model.structure import Structure
from jaxsdp._problem.sparse import Frozen
from jaxsdp._runtime.traced import Traced

T = TypeVar("T")
_FULL_SHARE = 0.1


class Inputs(NamedTuple, Generic[T]):
    """The data of a solve. Inside it, each array ends in a lane axis, of length one if shared."""

    C: T
    dense: T  # (m, entries of the blocks with dense constraints)
    sparse: T  # the values of Structure.pattern
    b: T
    c: T
    B: T  # dense, or the values of its pattern
    P: T | None
    mu: T | None
    weights: T | None
    captured: tuple[T, ...]  # the values that a quadratic function closes over
    ties: T | None = None
    alpha: T | None = None  # of each power cone


def spread(x: Array, lane_count: int) -> Array:
    return jnp.broadcast_to(x, (*x.shape[:-1], lane_count))


def finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0) if jnp.issubdtype(x.dtype, jnp.inexact) else x


def _inactive(layout: Layout, b: Array) -> Array:
    return layout.structure.is_bound & (b == jnp.inf)


def is_valid(layout: Layout, inputs: Inputs[Array]) -> Array:
    """Per lane: nothing is NaN or infinite, but for inactive bounds, and mu is not negative."""
    inputs = inputs._replace(b=jnp.where(_inactive(layout, inputs.b), 0, inputs.b))
    checks = [jnp.isfinite(x).all(tuple(range(x.ndim - 1))) for x in jax.tree.leaves(inputs)]
    if inputs.mu is not None:
        checks.append((inputs.mu >= 0).all(0))
    return functools.reduce(jnp.logical_and, checks)


def _quadratic(
    layout: Layout, inputs: Inputs[Array], function: Traced | None
) -> Callable[[Blocks], Blocks] | None:
    if inputs.weights is not None:
        weights = layout.pack(inputs.weights)
        return lambda X: weights * X
    if function is None:
        return None
    blocks, size = layout.structure.user_blocks, layout.structure.size

    def one_lane(captured: tuple[Array, ...], flat: Array) -> Array:
        results = function(captured, real_form.split(flat, blocks, dual=False))
        return real_form.joined(results, blocks, size, dual=True).astype(flat.dtype)

    axes = tuple(None if x.shape[-1] == 1 else -1 for x in inputs.captured)
    captured = tuple(x[..., 0] if x.shape[-1] == 1 else x for x in inputs.captured)
    return lambda X: layout.pack(jax.vmap(one_lane, (axes, -1), -1)(captured, layout.unpack(X)))


def _matrix(
    structure: Structure, shape: tuple[int, int], values: Array, pattern: Frozen | None
) -> Matrix:
    if pattern is None:
        return Matrix(shape, values)
    matrix = Matrix(shape, values, (pattern.arrays[0], pattern.arrays[1]))
    is_full = len(values) >= _FULL_SHARE * shape[0] * shape[1] or is_small(structure)
    return matrix.densified() if is_full and not newton_plan(structure).elimination else matrix


def assemble(
    layout: Layout, inputs: Inputs[Array], function: Traced | None, lane_count: int
) -> Sdp:
    """Values that are not finite become zeros, so that they cannot reach other lanes' gradients."""
    row_mask = None
    if layout.structure.inequalities:
        row_mask = spread(~_inactive(layout, inputs.b), lane_count)
    inputs = jax.tree.map(finite, inputs)
    C, b, c = (spread(x, lane_count) for x in (inputs.C, inputs.b, inputs.c))
    s = layout.structure
    layout = layout if inputs.alpha is None else Layout(s, inputs.alpha)
    P = None if inputs.P is None else _matrix(s, (s.free, s.free), inputs.P, s.P).symmetric()
    return Sdp(
        layout,
        layout.pack(C),
        layout.constraints(inputs.dense, inputs.sparse),
        b,
        c,
        _matrix(s, (s.m, s.free), inputs.B, s.B),
        P,
        _quadratic(layout, inputs, function),
        None if inputs.mu is None else spread(inputs.mu, lane_count),
        row_mask,
        ties=inputs.ties,
    )


def generic(size: int, like: Array) -> Array:
    """A fixed vector with no special structure, in one lane."""
    index = jnp.arange(size, dtype=like.dtype)[:, None]
    return jnp.sin(1 + index * (2.3 + index % 7))


def probe(layout: Layout, like: Array) -> Blocks:
    """A fixed matrix with no special structure, other than being Hermitian where blocks are."""
    structure = layout.structure
    flat = generic(structure.size, like)[:, 0]
    if any(block.kind == "hermitian" for block in structure.blocks):
        parts = real_form.split(flat, structure.blocks, dual=False)
        flat = real_form.joined(parts, structure.blocks, structure.size, dual=False)
    return layout.pack(flat[:, None]).map(lambda P: spread(P, like.shape[-1]))
