"""PyTorch's older `vmap`, which `vectorize=True` and `is_grads_batched` use.

It never calls a function's `vmap` rule, and has no public way to reach its batches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

_LEVELS = 64


def _is_batched(x: torch.Tensor) -> bool:
    return bool(torch._C._functorch.is_legacy_batchedtensor(x))


def is_running(tensors: Sequence[torch.Tensor]) -> bool:
    return any(map(_is_batched, tensors))


def peeled(mapped: Callable[..., Any], tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    """Call `mapped(axes, tensors)` with the outermost batch as an ordinary first axis."""
    for level in range(_LEVELS):
        # A tensor that has no batch of that level gets an empty one.
        plain = [torch._remove_batch_dim(x, level, 0, 0) if _is_batched(x) else x for x in tensors]
        axes = [
            0 if _is_batched(x) and len(y) else None for x, y in zip(tensors, plain, strict=True)
        ]
        if 0 in axes:
            inputs = [x if k is None else y for x, y, k in zip(tensors, plain, axes, strict=True)]
            return tuple(torch._add_batch_dim(x, 0, level) for x in mapped(axes, inputs))
    raise ValueError("A batch of no tangents or gradients cannot go to JAX.")
