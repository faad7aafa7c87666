"""A pytree whose arrays end in a lane axis, as one array shaped (entries, lanes)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def pack(tree: Any) -> Array:
    return jnp.concatenate(
        [x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) for x in jax.tree.leaves(tree)]
    )


def unpack(flat: Array, like: Any) -> Any:
    tree: Any
    leaves, tree = jax.tree.flatten(like)
    pieces = jnp.split(flat, np.cumsum([math.prod(x.shape[:-1]) for x in leaves])[:-1])
    return tree.unflatten(
        p.reshape(*x.shape[:-1], flat.shape[-1]).astype(x.dtype)
        for p, x in zip(pieces, leaves, strict=True)
    )
