"""Carry tensors to JAX and back by DLPack, in the same memory where that is safe."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array

_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_CLIENT_MEM_FRACTION",
)


@functools.cache
def _jax_has_gpu() -> bool:
    """Also warns, once, before JAX takes the GPU's memory."""
    found = jax.default_backend() == "gpu"
    if found and not any(name in os.environ for name in _MEMORY_SETTINGS):
        warnings.warn(
            "JAX reserves 75% of a GPU's memory, which PyTorch then lacks. "
            "Set XLA_PYTHON_CLIENT_PREALLOCATE=false before Python starts.",
            stacklevel=1,
        )
    return found


def common_device(tensors: Sequence[torch.Tensor]) -> torch.device:
    """As in PyTorch, a scalar on the CPU goes with any device."""
    devices = {x.device for x in tensors if x.ndim or not x.is_cpu}
    if len(devices) > 1:
        raise ValueError(f"The tensors are on different devices: {sorted(map(str, devices))}.")
    return devices.pop() if devices else torch.device("cpu")


def to_jax(tensor: torch.Tensor) -> Array:
    if tensor.layout != torch.strided:
        raise TypeError(f"A tensor of layout {tensor.layout} cannot go to JAX; use to_dense().")
    if not (_jax_has_gpu() and tensor.is_cuda):
        tensor = tensor.cpu()
    # DLPack knows no lazy conjugates, and JAX no gaps or repeats in memory.
    array = jnp.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())
    if jax.default_backend() == "cpu":  # DLPack ties it to one device, so it could not be sharded
        return jax.device_put(np.asarray(array), may_alias=True)
    return array


def can_share(x: Any) -> bool:
    """Whether it comes back from a tensor as it went."""
    if not isinstance(x, Array) or x.weak_type or len(x.devices()) > 1:
        return False
    return bool(jnp.issubdtype(x.dtype, jnp.number)) or x.dtype == bool


def to_torch(x: Array) -> torch.Tensor:
    if len(x.devices()) > 1:
        x = jax.device_put(x, x.addressable_shards[0].device)
    # PyTorch may write to an input as soon as we return.
    return torch.from_dlpack(x.block_until_ready())


def apart(tensors: Iterable[torch.Tensor], kept: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """Copy those that share memory with one another, or with a `kept` one.

    JAX shares freely because it never writes, but PyTorch's users and optimisers do.
    """
    taken, found = {x.data_ptr() for x in kept}, []
    for x in tensors:
        found.append(x.clone() if x.data_ptr() in taken else x)
        taken.add(x.data_ptr())
    return found
