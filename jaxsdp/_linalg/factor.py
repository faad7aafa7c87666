"""Positive semidefinite matrices R R', of which only R is stored."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg import lanes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factor:
    """It may stand for a group of matrices among the `Blocks` of X."""

    R: Array  # (order, rank, pieces, lanes)

    def formed(self) -> Array:
        return jnp.einsum("ir...,jr...->ij...", self.R, self.R)

    def diagonal(self) -> Array:
        return (self.R * self.R).sum(1)

    def inner(self, Z: Array) -> Array:
        return (self.R * jnp.einsum("ij...,jr...->ir...", Z, self.R)).sum((0, 1, 2))

    def __mul__(self, other: Array) -> Factor:
        """By a number a lane, or entrywise by d d'. Neither may be negative."""
        squares = lanes.diagonal(other)[:, None] if other.ndim == self.R.ndim else other
        return Factor(self.R * jnp.sqrt(squares))
