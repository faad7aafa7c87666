"""Between the user's blocks and one flat real vector. NumPy arrays stay NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._model.structure import Block


def namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def flattened(x: Any, block: Block, dual: bool) -> Any:
    """The last axes of x, flat. A Hermitian Z becomes [[Re Z, -Im Z], [Im Z, Re Z]].

    That doubles inner products, so matrices on the `dual` side (C, A, S) are halved.
    """
    lead = x.shape[: x.ndim - len(block.shape)]
    if block.kind == "hermitian":
        xp, z = namespace(x), x / 2 if dual else x
        x = xp.concatenate(
            [xp.concatenate([z.real, -z.imag], -1), xp.concatenate([z.imag, z.real], -1)], -2
        )
    return x.reshape(*lead, block.size)


def restored(flat: Any, block: Block, dual: bool) -> Any:
    if block.kind != "hermitian":
        return flat.reshape(block.shape)
    n, M = block.shape[0], flat.reshape(block.order, block.order)
    Z = (M[:n, :n] + M[n:, n:]) + 1j * (M[n:, :n] - M[:n, n:])
    return Z if dual else Z / 2


def split(flat: Any, blocks: Sequence[Block], dual: bool) -> list[Any]:
    """The leading blocks of a flat vector, in the user's shapes."""
    pieces = namespace(flat).split(flat, np.cumsum([block.size for block in blocks]))
    return [restored(piece, block, dual) for piece, block in zip(pieces, blocks, strict=False)]


def joined(parts: Sequence[Any], blocks: Sequence[Block], size: int, dual: bool) -> jax.Array:
    """The inverse of `split`, with zeros after the given blocks."""
    flat = jnp.concatenate([flattened(x, b, dual) for x, b in zip(parts, blocks, strict=True)])
    return jnp.pad(flat, (0, size - len(flat)))
