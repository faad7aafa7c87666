"""The positive part of a large symmetric matrix, and its derivative, with few products."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import lapack

PANEL = 32
_MOST_STRETCH = 1.69  # below the root of three, at which the largest eigenvalues would fall to zero


class SmallerSide:
    """Of one matrix. Only the eigenvectors of the rarer sign enter products, a panel at a time."""

    def __init__(self, Z: Array) -> None:
        self.Z, (values, self.vectors) = Z, lapack.eigh(Z)
        positive = (values > 0).sum(dtype=jnp.int32)
        self.is_positive = 2 * positive <= len(Z)
        self.values = jnp.where(self.is_positive, values, -values)
        self.panels = -(-jnp.minimum(positive, len(Z) - positive) // PANEL)
        self.share = self.panels.astype(Z.dtype) * (PANEL / len(Z))  # of the eigenvectors

    def _sum(self, rows: Callable[[Array, Array], Array]) -> Array:
        """Of U rows(U', values), made symmetric, over the panels U of that side's eigenvectors."""

        def add(k: Array, total: Array) -> Array:
            first = jnp.where(self.is_positive, len(total) - (k + 1) * PANEL, k * PANEL)
            U = lax.dynamic_slice_in_dim(self.vectors.T, first, PANEL)
            return total + U.T @ rows(
                U, lax.dynamic_slice_in_dim(self.values, first, PANEL)[:, None]
            )

        total = lax.fori_loop(0, self.panels, add, jnp.zeros_like(self.Z))
        return (total + lapack.transpose(total)) / 2

    def positive_part(self) -> Array:
        own = self._sum(lambda U, values: U * jnp.maximum(values, 0))
        return jnp.where(self.is_positive, own, self.Z + own)

    def derivative(self, dZ: Array) -> Array:
        def rows(U: Array, own: Array) -> Array:
            weights = jnp.where(self.values > 0, 1, 2 * own / (own - self.values))
            return (jnp.where(own > 0, weights, 0) * (U @ dZ @ self.vectors)) @ self.vectors.T

        own = self._sum(rows)
        return jnp.where(self.is_positive, own, dZ - own)


def _stretches(eps: float) -> np.ndarray:
    """Chen and Chow's scalings of the Newton-Schulz iteration, for eigenvalues above 100 eps."""
    least, found = 100 * eps, []
    while 1 - least > 4 * eps:
        found.append(stretch := min((3 / (1 + least + least**2)) ** 0.5, _MOST_STRETCH))
        least = stretch * least * (3 - (stretch * least) ** 2) / 2
    return np.array(found)


def positive_part_by_products(Z: Array) -> Array:
    """Of matrices shaped (order, order, *lanes), through the sign of Z. It finds no eigenvector."""
    stack = lapack.batch_first(Z)
    size = jnp.linalg.norm(stack, axis=(1, 2), keepdims=True)

    def step(sign: Array, stretch: Array) -> tuple[Array, None]:
        sign = stretch / 2 * (3 * sign - stretch**2 * (sign @ sign @ sign))
        return (sign + sign.mT) / 2, None

    stretches = jnp.asarray(_stretches(float(jnp.finfo(Z.dtype).eps)), Z.dtype)
    twice = stack + stack @ lax.scan(step, stack / jnp.where(size > 0, size, 1), stretches)[0]
    return lapack.batch_last((twice + twice.mT) / 4, Z.shape[2:])
