"""Tell values that are known now from those that are only known when a program runs."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np


def concrete(x: Any) -> np.ndarray | None:
    """The value of an array, unless it is only known when the program runs."""
    if isinstance(x, jax.core.Tracer):
        return None
    if isinstance(x, jax.Array) and not x.is_fully_addressable:
        return None
    return np.asarray(x.detach().cpu() if hasattr(x, "detach") else x)  # or PyTorch's tensor


def is_staged() -> bool:
    """Whether a program is being traced, as by `jit` or `scan`. `vmap` and `grad` trace none."""
    return concrete(jax.lax.iota(np.int32, 1)) is None


def is_one_program() -> bool:
    """Whether a solve will be compiled whole, so that Python can decide nothing on its way."""
    return is_staged() or not jax.sharding.get_abstract_mesh().empty


@jax.custom_batching.custom_vmap
def _anywhere(flags: Any) -> Any:
    return flags.any()


_anywhere.def_vmap(lambda size, is_batched, flags: (_anywhere(flags), False))


def in_any_member(flags: Any) -> bool:
    """Of all the batches that `vmap` has made, outside `jit`. True if it cannot be known."""
    known = concrete(flags)
    known = concrete(_anywhere(flags)) if known is None else known
    return known is None or bool(known.any())


def chosen_device(tree: Any) -> Any:
    """The device of the first array that is committed to just one, or else None."""
    for x in jax.tree.leaves(tree):
        is_known = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        if is_known and x.committed and len(x.devices()) == 1:
            return next(iter(x.devices()))
    return None


def constant_indices(indices: Any) -> np.ndarray | None:
    """Under `jit`, BCOO's constructor turns constant indices into a tracer of that constant."""
    for _ in range(4):
        if not isinstance(indices, jax.core.Tracer):
            return np.asarray(indices) if isinstance(indices, np.ndarray | jax.Array) else None
        known = indices.get_const() if hasattr(indices, "get_const") else indices
        if known is indices:
            return None
        indices = known
    return None
