"""The blocks of X and S as flat dense arrays, for a user who has not asked for factors."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._model.sparsity import Numbers, Sparsity


def flat_X(s: Sparsity, R: Array) -> Array:
    factors = (R[like.rows].reshape(like.pieces, like.order, -1) for like in s.repeats())
    products = (F[0] @ F[0].T if len(F) == 1 else F @ F.mT for F in factors)
    return jnp.concatenate([X.ravel() for X in products])


def flat_S(s: Sparsity, given: Numbers, y: Array) -> Array:
    """From the user's own numbers, and none of the tables that an engine reads."""
    dense, parts = iter(given.dense), []
    for block in s.blocks:
        C = next(dense).reshape(block.order, -1) if block.dense else None
        parts.append(jnp.zeros(block.size, y.dtype) if C is None else (C + C.T).ravel() / 2)
    row, *in_rows = s.rows.arrays
    i, j = map(np.concatenate, zip(s.costs.arrays, in_rows, strict=True))
    halves = jnp.concatenate([given.costs, -given.rows * y[row]]) / 2
    places = np.r_[s.positions(i, j), s.positions(j, i)]
    return jnp.concatenate(parts).at[places].add(jnp.tile(halves, 2))
