"""Let each device solve the members that it holds, however the batch was sharded.

Left to itself, XLA's partitioner would make all devices agree on when each loop ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.experimental.custom_partitioning import SdyShardingRule, custom_partitioning
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxsdp._runtime.function import batch_size

Run = Callable[..., list[Array]]


def _names(entry: Any) -> tuple[Any, ...]:
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def explicit_axes(x: Any, axis: int) -> tuple[Any, ...]:
    """The mesh axes over which the type of x says that this axis is split."""
    spec = jax.typeof(x).sharding.spec
    return _names(spec[axis] if axis < len(spec) else None)


def by_shards(
    run: Run, mesh: Any, over: Sequence[Any], names: Sequence[Any], mapped: Sequence[bool]
) -> Run:
    """`run` on each shard of the axes `names`. The `mapped` operands are split `over` some."""
    split = PartitionSpec(tuple(over) or None)
    specs = tuple(split if flag else PartitionSpec() for flag in mapped)

    def sharded(*operands: Array) -> list[Array]:
        if set(names) & set(mesh.explicit_axes):
            operands = tuple(
                jax.sharding.reshard(x, NamedSharding(mesh, _explicit_part(spec, mesh)))
                for x, spec in zip(operands, specs, strict=True)
            )
        local = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, axis_names={*names})
        return local(*operands)

    return sharded


def _explicit_part(spec: PartitionSpec, mesh: Any) -> PartitionSpec:
    kept = [tuple(name for name in _names(x) if name in mesh.explicit_axes) for x in spec]
    return PartitionSpec(*(names or None for names in kept))


def _as_the_compiler_splits(run: Run, avals_in: Sequence[Any], avals_out: Sequence[Any]) -> Run:
    """With automatic axes, the batch's sharding is only known once XLA has propagated it."""
    size = batch_size(avals_in)

    def partition(mesh: Any, operands: Any, results: Any) -> tuple[Any, ...]:
        splits = [x.sharding.spec[:1] for x in (*results, *operands) if x.shape[0] == size > 1]
        names = next((names for spec in splits if spec and (names := _names(spec[0]))), ())
        even = size % math.prod(mesh.shape[name] for name in names) == 0
        split = NamedSharding(mesh, PartitionSpec(names if names and even else None))
        whole = NamedSharding(mesh, PartitionSpec())
        inputs = tuple(split if x.shape[0] == size else whole for x in operands)
        return mesh, run, [split] * len(results), inputs

    def factors(side: str, avals: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(
            tuple(
                "batch" if axis == 0 and length == size else f"{side}{k}_{axis}"
                for axis, length in enumerate(aval.shape)
            )
            for k, aval in enumerate(avals)
        )

    def infer(mesh: Any, operands: Any, results: Any) -> Any:
        return partition(mesh, operands, ())[3][0 if size == 1 else first], results

    first = next(k for k, x in enumerate(avals_in) if x.shape[0] == size)
    inputs, outputs = factors("in", avals_in), factors("out", avals_out)
    others = tuple(name for names in inputs + outputs for name in names if name != "batch")
    wrapped = custom_partitioning(lambda *operands: run(*operands))
    wrapped.def_partition(
        partition,
        infer_sharding_from_operands=lambda *args: [infer(*args)[0]] * len(avals_out),
        sharding_rule=SdyShardingRule(inputs, outputs, need_replication_factors=others),
    )
    return wrapped


def on_each_device(run: Run, ctx: Any, prints: bool) -> Run | None:
    """`run` with its operands split, if the program that is being lowered spans several devices."""
    context = ctx.module_context.axis_context
    whole_program = not hasattr(context, "manual_axes")
    if whole_program:
        mesh = context.abstract_mesh or ctx.avals_in[0].sharding.mesh
        if context.num_devices == 1:
            return None
    else:
        mesh = jax.sharding.get_abstract_mesh()
        if not set(context.mesh.axis_names) - set(context.manual_axes):
            return None
    # The compiler's callback can be neither exported, nor nested, nor made to print.
    exports = ctx.module_context.lowering_parameters.for_export
    if whole_program and context.device_assignment and not (prints or exports):
        return _as_the_compiler_splits(run, ctx.avals_in, ctx.avals_out)
    if mesh.empty:
        return None
    size = batch_size(ctx.avals_in)
    over: list[Any] = []
    for name in mesh.auto_axes:
        if size % math.prod(mesh.shape[x] for x in (*over, name)) == 0:
            over.append(name)
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    names = [name for name, kind in kinds if kind != AxisType.Manual]
    return by_shards(run, mesh, over, names, [x.shape[0] == size for x in ctx.avals_in])
