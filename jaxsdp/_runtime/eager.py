"""Run a batch function whose operands are known. Python loops over chunks of one width.

So one set of programs serves any batch length.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp._runtime.chunks import spare_lanes
from jaxsdp._runtime.compiler import beside, compiling
from jaxsdp._runtime.cuts import Cut, Cuts
from jaxsdp._runtime.flow import Stages
from jaxsdp._runtime.function import BatchFunction, Spec, StagedFunction, Workload, batch_size
from jaxsdp._runtime.host import HostFlow, family_of, shapes_of
from jaxsdp._runtime.limits import cores
from jaxsdp._runtime.recipe import Recipe
from jaxsdp._runtime.resident import resident
from jaxsdp._runtime.threads import blas_for


class _OneStage(Stages):
    costly = ("whole",)

    def __init__(self, function: BatchFunction, operands: Sequence[Array]) -> None:
        self.function, self.operands = function, operands

    def whole(self) -> list[Any]:
        return [*self.function(*self.operands), np.zeros(batch_size(self.operands), bool)]


def _run(function: BatchFunction, flow: HostFlow, spare: int, operands: Sequence[Any]) -> list[Any]:
    """As `StagedFunction.run`, for any function."""
    with jax.enable_x64(flow.workload.uses_float64), jax.debug_nans(False), jax.debug_infs(False):
        if isinstance(function, StagedFunction):
            return function.run(flow, np.int32(spare), *operands)
        return flow.stages(_OneStage, function, operands).whole()


def _leading(cut: Cut) -> tuple[int, ...]:
    return (cut.chunks, cut.width) if cut.chunks > 1 else (cut.width,)


def _in_chunks(
    function: BatchFunction, flow: HostFlow, threads: int, operands: Sequence[Any]
) -> list[Array]:
    (width, most, own), size, arrays = (
        flow.cut,
        batch_size(operands),
        list(map(np.asarray, operands)),
    )
    results = [np.empty((size, *shape), dtype) for shape, dtype in function.outputs]

    def serve(spare: int, members: np.ndarray) -> np.ndarray:
        """Returns the members that must start again. A short chunk repeats its last one."""
        padded = members[np.minimum(np.arange(most * width), len(members) - 1)].reshape(
            _leading(flow.cut)
        )
        chunks = [x[padded] if is_own else x for x, is_own in zip(arrays, own, strict=True)]
        in_hand = dataclasses.replace(flow, count=math.ceil(len(members) / width))
        *parts, left = _run(function, in_hand, spare, chunks)
        for whole, part in zip(results, parts, strict=True):
            whole[members] = np.asarray(part).reshape(padded.size, *whole.shape[1:])[: len(members)]
        return members[np.asarray(left).ravel()[: len(members)]]

    threads, queue = min(threads, math.ceil(size / width)), np.arange(size)
    with blas_for(flow.workload.iteration_time, threads), ThreadPoolExecutor(threads) as pool:
        for spare in (spare_lanes(function, width, size // threads), 0):
            calls = threads * math.ceil(len(queue) / (threads * most * width))
            length = width * math.ceil(len(queue) / (calls * width)) if calls else 1
            parts = [queue[first : first + length] for first in range(0, len(queue), length)]
            left = (pool.map if threads > 1 else map)(functools.partial(serve, spare), parts)
            queue = np.concatenate([queue[:0], *left])
    return jax.device_put(results)


@resident
def _cuts(family: Any, members: Sequence[Spec], workload: Workload, widest: float) -> Cuts:
    return Cuts(workload, widest)


@resident
def _rehearsed(function: BatchFunction, members: Sequence[Spec]) -> set[Cut]:
    return set()


def evaluate(function: BatchFunction, operands: Sequence[Any]) -> list[Array]:
    """The operands must be unplaced."""
    operands = [x if isinstance(x, Array) else np.asarray(x) for x in operands]
    size, members = batch_size(operands), tuple((x.shape[1:], x.dtype) for x in operands)
    workload, on_cpu = function.workload, jax.default_backend() == "cpu"
    widest = 1 if function.prints else workload.lanes if on_cpu else math.inf
    threads = cores() if on_cpu and not function.prints else 1
    family = function.family if isinstance(function, StagedFunction) else function
    cut = _cuts(family, members, workload, widest).choose(
        size, tuple(len(x) > 1 for x in operands), threads
    )
    flow = HostFlow(workload, cut, unannounced=[True] * function.prints)
    if cut not in (rehearsed := _rehearsed(function, members)):
        leading = [_leading(cut) if is_own else (1,) for is_own in cut.own]
        shapes = [
            jax.ShapeDtypeStruct(x + s, t) for x, (s, t) in zip(leading, members, strict=True)
        ]
        _run(function, dataclasses.replace(flow, rehearses=True), 0, shapes)
        rehearsed.add(cut)
    if _leading(cut) != (size,):
        return _in_chunks(function, flow, threads, operands)
    with blas_for(workload.iteration_time, 1):
        results = _run(function, flow, 0, operands)[:-1]
        return jax.block_until_ready(results) if on_cpu else results


def is_unplaced(operands: Sequence[Any]) -> bool:
    """Whether the user has chosen no mesh, and no device but the first."""
    if jax.config.jax_default_device or not jax.sharding.get_abstract_mesh().empty:  # type: ignore[attr-defined]
        return False
    home = {jax.local_devices()[0]}
    return all(not isinstance(x, Array) or x.sharding.device_set == home for x in operands)


def right_now(f: Callable[..., Any], tree: Any, x64: bool) -> Any:
    """`f(tree)` in NumPy arrays, even while a program is being traced. `f` must be a value.

    None if the user has placed all computations elsewhere.
    """
    leaves, structure = jax.tree.flatten(tree)

    def recipe() -> Recipe:
        return Recipe(f, (shapes_of(tree),), {}, may_be_quick=True, small=False)

    def run() -> Any:
        if not is_unplaced([]):
            return None
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            family = family_of(f, structure, tuple((x.shape, x.dtype) for x in leaves))
            return jax.device_get(family.program("whole", recipe)(tree))

    # Another thread knows nothing of this one's traces and meshes.
    with compiling():
        return beside(run).result()
