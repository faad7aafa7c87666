"""Run a batch function whose operands are known: Python loops over its chunks and its stages.

So one set of programs serves any batch length, they compile side by side, a stage costs nothing
until a member needs it, and between two of them Python can print, or be interrupted.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp._runtime import cache, internals, threads
from jaxsdp._runtime.chunks import spare_lanes
from jaxsdp._runtime.compiler import Family, announce, beside, compiling
from jaxsdp._runtime.flow import Flow, Stages, T
from jaxsdp._runtime.function import BatchFunction, Mask, StagedFunction, Workload, batch_size
from jaxsdp._runtime.limits import cores
from jaxsdp._runtime.recipe import Recipe
from jaxsdp._runtime.resident import resident
from jaxsdp._runtime.widths import Widths

_COPIED_BYTES = 2**16  # a larger operand goes to the device once, and not with every stage
_BRIEF = 0.03  # seconds an iteration, below which a lone solve does not repay XLA's optimiser
Types = tuple[tuple[tuple[int, ...], Any], ...]


def xla_options(workload: Workload) -> dict[str, Any]:
    # The older code generator scatters ten times slower.
    return {} if workload.scatters else internals.older_generator()


def _types(arrays: Sequence[Any]) -> Types:
    return tuple((x.shape, x.dtype) for x in arrays)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


@resident
def _family(*key: Any) -> Family:
    return Family(cache.stem(*key))


class _Compiled:
    """Stands for some `Stages`. Each method is a program, which makes them anew from `given`."""

    def __init__(
        self, flow: _HostFlow, family: Family, kind: Any, static: Any, *given: Any
    ) -> None:
        self._flow, self._origin, self._given = flow, (family, kind, static), given

    def given(self, *found: Any) -> _Compiled:
        return _Compiled(self._flow, *self._origin, *self._given, *found)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._call, name)

    def _call(self, name: str, *args: Any, **flags: bool) -> Any:
        (family, kind, static), workload = self._origin, self._flow.workload

        def stage(given: Any, *args: Any) -> Any:
            return getattr(kind(static, *given), name)(*args, **flags)

        def recipe() -> Recipe:
            if self._flow.announces:
                self._flow.announces = False
                announce()
            width, is_brief = batch_size(self._given[0]), workload.iteration_time < _BRIEF
            may_be_quick = width == 1 and (is_brief or name not in kind.costly)
            shapes, small = _shapes((self._given, *args)), width >= workload.small_from
            return Recipe(stage, shapes, xla_options(workload), may_be_quick, small)

        program = family.program("-".join([name, *filter(flags.get, flags)]), recipe)
        return program.shapes if self._flow.rehearses else program(self._given, *args)


class _HostFlow(Flow):
    """For one call. If it `rehearses`, the usual stages only start to compile, and give shapes."""

    is_traced = False

    def __init__(self, function: BatchFunction) -> None:
        self.workload, self.announces, self.rehearses = function.workload, function.prints, False
        self._families: dict[Any, Family] = {}

    def stages(self, kind: Any, static: Any, operands: Sequence[Any]) -> Any:
        if (family := self._families.get((kind, static))) is None:
            family = self._families[kind, static] = _family(kind.__name__, static, _types(operands))
            family.begin_call()
        is_large = (isinstance(x, np.ndarray) and x.nbytes > _COPIED_BYTES for x in operands)
        placed = [
            jax.device_put(x) if large else x for x, large in zip(operands, is_large, strict=True)
        ]
        return _Compiled(self, family, kind, static, placed)

    def read(self, x: Any) -> Any:
        if self.rehearses:
            return np.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype)
        return np.asarray(x)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return np.zeros(shape, dtype)

    def loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        while not self.rehearses and goes_on(state):
            state = body(state)
        return body(state) if self.rehearses else state

    def when(self, lanes: Array, needed: Callable[[], T], otherwise: T) -> T:
        return needed() if self.read(lanes).any() else otherwise


class _OneStage(Stages):
    costly = ("whole",)

    def __init__(self, function: BatchFunction, operands: Sequence[Array]) -> None:
        self.whole = functools.partial(function, *operands)


def _run(function: BatchFunction, flow: Flow, spare: int, chunk: Sequence[Any]) -> list[Any]:
    """As `StagedFunction.run`, for any function."""
    x64 = function.workload.uses_float64
    with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
        if isinstance(function, StagedFunction):
            return function.run(flow, np.int32(spare), *chunk)
        return [*flow.stages(_OneStage, function, chunk).whole(), np.zeros(batch_size(chunk), bool)]


def _in_chunks(
    function: BatchFunction, flow: Flow, width: int, own: Mask, operands: Sequence[Any]
) -> list[Array]:
    size, arrays = batch_size(operands), list(map(np.asarray, operands))
    results = [np.empty((size, *shape), dtype) for shape, dtype in function.outputs]

    def serve(spare: int, members: np.ndarray) -> np.ndarray:
        """Returns the members that must start again. A short chunk repeats its last one."""
        padded = members[np.minimum(np.arange(width), len(members) - 1)]
        chunk = [x[padded] if is_own else x for x, is_own in zip(arrays, own, strict=True)]
        *parts, left = _run(function, flow, spare, chunk)
        for whole, part in zip(results, parts, strict=True):
            whole[members] = np.asarray(part)[: len(members)]
        return members[np.asarray(left)[: len(members)]]

    is_parallel = jax.default_backend() == "cpu" and not function.prints
    count, queue = min(cores(), -(-size // width)) if is_parallel else 1, np.arange(size)
    with (
        threads.blas_for(function.workload.iteration_time, count),
        ThreadPoolExecutor(count) as pool,
    ):
        for spare in (spare_lanes(function, width, size), 0):
            chunks = [queue[first : first + width] for first in range(0, len(queue), width)]
            left = (pool.map if count > 1 else map)(functools.partial(serve, spare), chunks)
            queue = np.concatenate([queue[:0], *left])
    return jax.device_put(results)


@resident
def _widths(family: Any, members: Types, workload: Workload, prints: bool) -> Widths:
    on_cpu = jax.default_backend() == "cpu"
    return Widths(workload, 1 if prints else workload.lanes if on_cpu else math.inf)


@resident
def _rehearsed(function: BatchFunction, members: Types) -> set[tuple[int, Mask]]:
    return set()


def evaluate(function: BatchFunction, operands: Sequence[Any]) -> list[Array]:
    """The operands must be unplaced."""
    operands = [x if isinstance(x, Array) else np.asarray(x) for x in operands]
    size, members = batch_size(operands), tuple((x.shape[1:], x.dtype) for x in operands)
    family = function.family if isinstance(function, StagedFunction) else function
    widths = _widths(family, members, function.workload, function.prints)
    width, own = widths.choose(size, tuple(len(x) > 1 for x in operands))
    flow, rehearsed = _HostFlow(function), _rehearsed(function, members)
    if (width, own) not in rehearsed:
        flow.rehearses, pairs = True, zip(members, own, strict=True)
        _run(
            function,
            flow,
            0,
            [jax.ShapeDtypeStruct((width if x else 1, *s), t) for (s, t), x in pairs],
        )
        rehearsed.add((width, own))
        flow.rehearses = False
    if size != width:
        return _in_chunks(function, flow, width, own, operands)
    with threads.blas_for(function.workload.iteration_time, 1):
        results = _run(function, flow, 0, operands)[:-1]
        return jax.block_until_ready(results) if jax.default_backend() == "cpu" else results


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
        return Recipe(f, (_shapes(tree),), {}, may_be_quick=True, small=False)

    def run() -> Any:
        if not is_unplaced([]):
            return None
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            family = _family(f, structure, _types(leaves))
            return jax.device_get(family.program("whole", recipe)(tree))

    # Another thread knows nothing of this one's traces and meshes.
    with compiling():
        return beside(run).result()
