"""Run a batch function in chunks that fit the cache, inside one program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._runtime.flow import Flow
from jaxsdp._runtime.function import (
    BatchFunction,
    StagedFunction,
    batch_size,
    chosen,
    inverted,
    merged,
)

_SPARED_SHARE = 16
_QUEUED_CHUNKS = 12  # with fewer, the chunk of stragglers costs more than it saves


def spare_lanes(function: BatchFunction, lanes: int, size: int, overhead: float = 0) -> int:
    """How many slow members a chunk may send to the queue. Serving that has an `overhead`."""
    may_queue = isinstance(function, StagedFunction) and not function.prints
    is_long = size >= _QUEUED_CHUNKS * (lanes + overhead)
    return lanes // _SPARED_SHARE if may_queue and is_long else 0


def _in_order(
    run: Callable[..., list[Array]], lanes: int, size: Any, own: list[Array], results: list[Array]
) -> list[Array]:
    def fill(index: Array, results: list[Array]) -> list[Array]:
        # The last chunk overlaps the one before it, so no size needs padding.
        first = jnp.minimum(index * lanes, len(own[0]) - lanes)
        chunk = [lax.dynamic_slice_in_dim(x, first, lanes) for x in own]
        blank, is_known = [jnp.zeros_like(x[:lanes]) for x in results], isinstance(size, int)
        parts = run(*chunk) if is_known else lax.cond(first < size, run, lambda *_: blank, *chunk)
        return [
            lax.dynamic_update_slice_in_dim(whole, part, first, 0)
            for whole, part in zip(results, parts, strict=True)
        ]

    return lax.fori_loop(0, -(-len(own[0]) // lanes), fill, results)


def _from_queue(
    run: Callable[..., list[Array]], lanes: int, size: Any, own: list[Array], results: list[Array]
) -> list[Array]:
    """A chunk sends its few slowest members to the back, where they start again together."""
    lane = jnp.arange(lanes, dtype=jnp.int32)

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

    start = jnp.int32(0), jnp.int32(size), jnp.arange(2 * len(own[0]), dtype=jnp.int32), results
    return lax.while_loop(lambda state: state[0] < state[1], serve, start)[-1]


def in_chunks(
    function: BatchFunction, lanes: int, *operands: Array, used: Any = None
) -> list[Array]:
    """If only so many leading members are `used`, the batch must be a whole number of chunks."""
    size = batch_size(operands)
    results = [jnp.zeros((size, *shape), dtype) for shape, dtype in function.outputs]
    if size <= lanes:
        return function(*operands) if size else results
    is_own, used = [len(x) > 1 for x in operands], size if used is None else used
    own, shared = chosen(operands, is_own), chosen(operands, inverted(is_own))
    if isinstance(function, StagedFunction) and spare_lanes(function, lanes, size):

        def run(spare: Array, *chunk: Array) -> list[Array]:
            return function.run(Flow(), spare, *merged(is_own, chunk, shared))

        return _from_queue(run, lanes, used, own, results)
    return _in_order(
        lambda *chunk: function(*merged(is_own, chunk, shared)), lanes, used, own, results
    )
