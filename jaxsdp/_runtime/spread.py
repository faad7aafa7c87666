"""One problem over all devices of a mesh.

The solver only says which arrays are cut by rows and which are whole. XLA's partitioner carries
that through the program, and adds the communication.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

_mesh: ContextVar[Any] = ContextVar("mesh", default=None)


def shared_mesh(ctx: Any) -> Any:
    """The one that the user has set, if it has several devices, and outside any `shard_map`."""
    mesh, context = jax.sharding.get_abstract_mesh(), ctx.module_context.axis_context
    if mesh.empty or mesh.size == 1 or hasattr(context, "manual_axes"):
        return None
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


@contextmanager
def spread_over(mesh: Any) -> Iterator[None]:
    token = _mesh.set(mesh)
    try:
        with jax.sharding.use_abstract_mesh(mesh):
            yield
    finally:
        _mesh.reset(token)


def is_spread() -> bool:
    return _mesh.get() is not None


def _constrained(x: Array, is_cut: bool) -> Array:
    if (mesh := _mesh.get()) is None:
        return x
    spec = PartitionSpec(mesh.axis_names) if is_cut else PartitionSpec()
    return lax.with_sharding_constraint(x, NamedSharding(mesh, spec))  # type: ignore[no-any-return]


def by_rows(x: Array) -> Array:
    return _constrained(x, is_cut=True)


def whole(x: Array) -> Array:
    return _constrained(x, is_cut=False)
