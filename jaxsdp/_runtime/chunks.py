"""Run a batch function in chunks that fit the cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from jaxsdp._runtime.function import BatchFunction, Interruptible, batch_size, chosen, inverted

_SPARED_SHARE = 16
_QUEUED_CHUNKS = 12  # with fewer, the chunk of stragglers costs more than it saves


def _with_shared_work_done(
    closed: ClosedJaxpr, is_shared: Sequence[bool], shared: Sequence[Array]
) -> Callable[..., list[Array]]:
    """Evaluate now what depends on shared operands alone, and return the rest as a function.

    XLA does not move loops or factorisations out of the loop over chunks by itself.
    """
    jaxpr = closed.jaxpr
    own_inputs, shared_inputs = (
        chosen(jaxpr.invars, inverted(is_shared)),
        chosen(jaxpr.invars, is_shared),
    )
    own, common = set(own_inputs), dict.fromkeys(shared_inputs)
    early, late = [], []
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if isinstance(v, Var)]
        if equation.effects or not own.isdisjoint(inputs):
            own.update(equation.outvars)
            late.append(equation)
        elif any(v in common for v in inputs):
            common.update(dict.fromkeys(equation.outvars))
            early.append(equation)
        else:  # constants go to both parts, where XLA can still see what they are
            early.append(equation)
            late.append(equation)
    read = {v for e in late for v in e.invars if isinstance(v, Var)}
    read.update(v for v in jaxpr.outvars if isinstance(v, Var))
    passed = [v for v in common if v in read]

    def part(**fields: object) -> Callable[..., list[Array]]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr.replace(**fields), closed.consts))

    values = part(invars=shared_inputs, outvars=passed, eqns=early)(*shared)
    rest = part(invars=passed + own_inputs, eqns=late)
    return lambda *operands: rest(*values, *operands)


def _in_order(
    run: Callable[..., list[Array]], lanes: int, own: list[Array], results: list[Array]
) -> list[Array]:
    size = len(own[0])

    def fill(index: Array, results: list[Array]) -> list[Array]:
        # The last chunk overlaps the one before it, so no size needs padding.
        first = jnp.minimum(index * lanes, size - lanes)
        parts = run(*(lax.dynamic_slice_in_dim(x, first, lanes) for x in own))
        return [
            lax.dynamic_update_slice_in_dim(whole, part, first, 0)
            for whole, part in zip(results, parts, strict=True)
        ]

    return lax.fori_loop(0, -(-size // lanes), fill, results)


def _from_queue(
    run: Callable[..., list[Array]], lanes: int, own: list[Array], results: list[Array]
) -> list[Array]:
    """A chunk sends its few slowest members to the back, where they start again together."""
    size, lane = len(own[0]), jnp.arange(lanes, dtype=jnp.int32)

    def serve(state: tuple[Array, Array, Array, list[Array]]) -> tuple[Any, ...]:
        head, tail, queue, results = state
        members = queue[jnp.minimum(head + lane, tail - 1)]
        share = jnp.where(head + lanes <= size, lanes // _SPARED_SHARE, 0).astype(jnp.int32)
        *parts, left = run(share, *(x.at[members].get(mode="promise_in_bounds") for x in own))
        results = [
            whole.at[members].set(part, mode="promise_in_bounds")
            for whole, part in zip(results, parts, strict=True)
        ]
        count = jnp.cumsum(left, dtype=jnp.int32)
        queue = queue.at[jnp.where(left, tail + count - 1, len(queue))].set(members, mode="drop")
        return head + lanes, tail + count[-1], queue, results

    start = jnp.int32(0), jnp.int32(size), jnp.arange(2 * size, dtype=jnp.int32), results
    return lax.while_loop(lambda state: state[0] < state[1], serve, start)[-1]


def in_chunks(function: BatchFunction, lanes: int, *operands: Array) -> list[Array]:
    size = batch_size(operands)
    results = [jnp.zeros((size, *shape), dtype) for shape, dtype in function.outputs]
    if size <= lanes:
        return function(*operands) if size else results
    is_shared = [len(x) == 1 for x in operands]
    own, shared = chosen(operands, inverted(is_shared)), chosen(operands, is_shared)
    shapes = [jax.ShapeDtypeStruct((min(len(x), lanes), *x.shape[1:]), x.dtype) for x in operands]
    is_long = lanes >= _SPARED_SHARE and size >= _QUEUED_CHUNKS * lanes
    if is_long and isinstance(function, Interruptible) and not function.prints:
        closed = jax.make_jaxpr(lambda *chunk: function.run_until(*chunk))(jnp.int32(0), *shapes)
        run = _with_shared_work_done(closed, [False, *is_shared], shared)
        return _from_queue(run, lanes, own, results)
    closed = jax.make_jaxpr(lambda *chunk: function(*chunk))(*shapes)
    return _in_order(_with_shared_work_done(closed, is_shared, shared), lanes, own, results)
