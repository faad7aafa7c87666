"""Spread a batch over devices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def parallel_map(
    f: Callable[..., Any], in_axes: Any = 0, devices: Sequence[Any] | None = None
) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(f, in_axes))`, with the batch split over all of JAX's devices.

    The batch may have any size, and the result works under `jit` and `grad`. On the CPU, a
    compiled batch uses one core a device, so set `JAX_NUM_CPU_DEVICES` to the number of cores
    before starting.

    Args:
        f: A function of one member. Its outputs gain a leading batch axis.
        in_axes: As for `jax.vmap`.
        devices: By default, `jax.devices()`. The mesh of `jax.set_mesh`, or of a sharded
            argument, is used in their place.

    Examples:
        >>> value = lambda C: jaxsdp.solve(jaxsdp.Problem(C, np.eye(2)[None], np.ones(1))).value
        >>> jaxsdp.parallel_map(value)(jnp.stack([jnp.eye(2)] * 3)).round(3).tolist()
        [1.0, 1.0, 1.0]
    """
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    @functools.partial(jax.jit, static_argnums=0)
    def on_mesh(mesh: Any, *args: Any) -> Any:
        tree: Any
        leaves, tree = jax.tree.flatten(args)
        axes = tree.flatten_up_to(jax.tree.broadcast(prefix, args, is_leaf=lambda x: x is None))
        batched = {
            k: jnp.moveaxis(leaves[k], axis, 0) for k, axis in enumerate(axes) if axis is not None
        }
        sizes = {len(x) for x in batched.values()}
        if len(sizes) != 1:
            raise ValueError(f"parallel_map needs one batch size, but found {sorted(sizes)}.")
        size = sizes.pop()

        spec = PartitionSpec(mesh.axis_names)

        def placed(x: jax.Array, spec: PartitionSpec) -> jax.Array:
            return jax.sharding.reshard(x, NamedSharding(mesh, spec)) if mesh.explicit_axes else x

        def padded(x: jax.Array) -> jax.Array:
            if extra := -size % mesh.size:
                x = placed(x, PartitionSpec())
                x = jnp.concatenate([x, jnp.repeat(x[-1:], extra, 0)])
            return placed(x, spec)

        def trimmed(x: jax.Array) -> jax.Array:
            return x if len(x) == size else placed(x, PartitionSpec())[:size]

        def members(own: dict[int, jax.Array], shared: dict[int, jax.Array]) -> Any:
            return jax.vmap(
                lambda own: f(*tree.unflatten({**shared, **own}[k] for k in range(len(leaves))))
            )(own)

        shared = {k: placed(x, PartitionSpec()) for k, x in enumerate(leaves) if k not in batched}
        specs = spec, PartitionSpec()
        run = jax.shard_map(members, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)
        return jax.tree.map(trimmed, run(jax.tree.map(padded, batched), shared))

    def mapped(*args: Any) -> Any:
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args)]
        given = next((mesh for mesh in meshes if mesh.size > 1), None)
        return on_mesh(given or Mesh(np.array(devices or jax.devices()), ("batch",)), *args)

    return mapped
