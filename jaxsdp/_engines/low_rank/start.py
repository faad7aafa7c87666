"""The first factor."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one, select
from jaxsdp._linalg.symmetric import random_normal
from jaxsdp._model.products import Factored, Products
from jaxsdp._model.sparsity import Sparsity


def cold(p: Products, width: int) -> Factored:
    """Random, and as large as the equations want it."""
    R, u = random_normal((p.sparsity.order, width), p.b.dtype, seed=0), jnp.zeros_like(p.c)
    rows = jnp.concatenate([p.kept_rows(R, R), jnp.where(p.is_bound, 0, p.rows(R, R, u))])
    size = or_one(p.size_of_b) / jnp.maximum(jnp.linalg.norm(rows), width**0.5)
    return Factored(jnp.sqrt(size) * R, u, 0 * p.kept_b, 0 * p.b)


def _nystrom(s: Sparsity, flat: Array, like: Array) -> Array:
    """A factor of the blocks of X, which is exact where it is wide enough. It is one for each."""
    parts, first = [], 0
    for own in s.repeats():
        shape = own.pieces, own.order, -1
        X = flat[first : (first := first + own.pieces * own.order**2)].reshape(shape)
        image = X @ (probe := like[own.rows].reshape(shape)[..., : own.order])
        values, vectors = lax.map(jnp.linalg.eigh, probe.mT @ image)
        is_clear = values > 1e3 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(
            1, keepdims=True
        )
        R = image @ (vectors * jnp.where(is_clear, values, jnp.inf)[:, None] ** -0.5)
        parts.append(
            jnp.pad(R.reshape(-1, R.shape[-1]), ((0, 0), (0, like.shape[1] - R.shape[-1])))
        )
    return jnp.concatenate(parts)


def warm(p: Products, usual: Factored, initial: Any, is_factored: bool) -> Factored:
    """A trace of the `usual` start keeps every row and column of R from being zero."""
    (X, y, u), (rows, primal, dual), width = initial, p.units, usual.R.shape[1]
    R = X.reshape(len(usual.R), -1) if is_factored else _nystrom(p.sparsity, X, usual.R)
    if R.shape[1] > width:
        R = R @ jnp.linalg.eigh(R.T @ R)[1][:, -width:]
    R = jnp.pad(R, ((0, 0), (0, width - R.shape[1]))) / jnp.sqrt(primal)
    z, y = p.split(y * rows / dual)
    R += jnp.finfo(R.dtype).eps ** 0.75 * usual.R
    x = Factored(R, u / primal, z, jnp.where(p.is_bound, jnp.minimum(y, 0), y))
    is_usable = jnp.isfinite(sum((own**2).sum() for own in x)) & (X != 0).any()
    return select(is_usable, x, usual)
