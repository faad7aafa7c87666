"""Run a batch function whose operands are known, with programs of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp._runtime import cache, internals, threads
from jaxsdp._runtime.compiler import Family, Program, beside, compiling
from jaxsdp._runtime.function import BatchFunction, InStages, batch_size
from jaxsdp._runtime.recipe import Recipe
from jaxsdp._runtime.resident import resident

_COPIED_BYTES = 2**16  # a larger operand goes to the device once, and not with every stage
_BATCH = 8
_BRIEF = 0.03  # seconds an iteration
Types = tuple[tuple[tuple[int, ...], Any], ...]


def xla_options(function: BatchFunction) -> dict[str, Any]:
    # The older code generator scatters ten times slower.
    return {} if function.scatters else internals.older_generator()


def _is_brief(function: BatchFunction, size: int) -> bool:
    """Whether one call is too short to repay XLA's optimiser. A batch is there for throughput."""
    return size < _BATCH and size * function.iteration_time < _BRIEF


def _shapes(types: Types) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(*own) for own in types]


@resident
def _family(function: Any, types: Types) -> Family:
    # A program that prints holds the address of its callback.
    return Family(None if getattr(function, "prints", False) else cache.stem(function, types))


def _in_stages(function: InStages, operands: Sequence[Any]) -> list[Array]:
    types = tuple((x.shape, x.dtype) for x in operands)
    family = _family(function.silent, types)

    def compiled(name: str, stage: Any, shapes: Callable[[], Any], repeats: bool) -> Program:
        def recipe() -> Recipe:
            args, may_be_quick = (_shapes(types), *shapes()), not repeats or _is_brief(function, 1)
            return Recipe(stage, args, xla_options(function), may_be_quick, function.is_small(1))

        return family.program(name, recipe)

    family.begin_call(announces=function.prints)
    placed = [jax.device_put(x) if x.nbytes > _COPIED_BYTES else x for x in operands]
    with threads.blas_for(function):
        return function.in_stages(compiled, placed)


def _whole(function: BatchFunction, bound: Callable[..., Any], operands: Sequence[Any]) -> Any:
    size = batch_size(operands)
    length = threads.part_length(function, size)
    types = tuple(((min(len(x), length), *x.shape[1:]), x.dtype) for x in operands)
    family = _family(function, types)

    def recipe() -> Recipe:
        return Recipe(
            bound, tuple(_shapes(types)), xla_options(function), _is_brief(function, size)
        )

    family.begin_call()
    program = family.program("whole", recipe)
    program.wait()
    if length < size:
        return threads.in_threads(function, program, operands)
    if jax.default_backend() != "cpu":
        return program(*operands)
    with threads.blas_for(function):
        return jax.block_until_ready(program(*operands))


def is_unplaced(operands: Sequence[Any]) -> bool:
    """Whether the user has chosen no mesh, and no device but the first."""
    if jax.config.jax_default_device or not jax.sharding.get_abstract_mesh().empty:  # type: ignore[attr-defined]
        return False
    home = {jax.local_devices()[0]}
    return all(not isinstance(x, Array) or x.sharding.device_set == home for x in operands)


def evaluate(function: BatchFunction, bound: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """`bound` is the function as a primitive. The operands must be unplaced."""
    operands = [x if isinstance(x, Array) else np.asarray(x) for x in operands]
    if isinstance(function, InStages) and batch_size(operands) == 1:
        with jax.enable_x64(function.uses_float64):
            return _in_stages(function, operands)
    return _whole(function, bound, operands)


def right_now(f: Callable[..., Any], tree: Any, x64: bool) -> Any:
    """`f(tree)` in NumPy arrays, even while a program is being traced. `f` must be a value.

    None if the user has placed all computations elsewhere.
    """
    leaves, structure = jax.tree.flatten(tree)
    types = tuple((x.shape, x.dtype) for x in leaves)

    def recipe() -> Recipe:
        return Recipe(
            f, (jax.tree.unflatten(structure, _shapes(types)),), {}, may_be_quick=True, small=False
        )

    def run() -> Any:
        if not is_unplaced([]):
            return None
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            return jax.device_get(_family((f, structure), types).program("whole", recipe)(tree))

    # Another thread knows nothing of this one's traces and meshes.
    with compiling():
        return beside(run).result()
