"""Read sums of outer products at a few positions, and apply linear maps to what was read."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg import lapack
from jaxsdp._linalg.indexing import take
from jaxsdp._runtime.loops import add_up
from jaxsdp._runtime.target import unfused


def by_gathers(left: Array, right: Array, i: np.ndarray, j: np.ndarray) -> Array:
    """F[i, j] + F[j, i] for each sum F of outer products: (positions, rows, lanes)."""
    count, terms, n, lane_count = left.shape

    def by_columns(vectors: Array) -> Array:
        # Flat, or XLA picks layouts in which the gathers below do not vectorise.
        shape = count, terms * n, *([lane_count] if lane_count > 1 else [])
        turned = unfused(lambda M: M.reshape(shape).swapaxes(0, 1).ravel(), vectors.ravel())
        return turned.reshape(terms * n, -1)

    u, v = by_columns(left), by_columns(right)

    def at(i: np.ndarray, j: np.ndarray) -> Array:
        return add_up(take(u, t * n + i) * take(v, t * n + j) for t in range(terms))

    return (2 * at(i, j) if (i == j).all() else at(i, j) + at(j, i)).reshape(len(i), count, -1)


def by_products(left: Array, right: Array, i: np.ndarray, j: np.ndarray) -> Array:
    """The same from the whole of each F."""
    n = left.shape[2]
    F = lapack.transpose(left.transpose(1, 2, 3, 0)).transpose(2, 3, 0, 1) @ jnp.moveaxis(
        right, -1, 0
    )
    F = lapack.transpose(jnp.moveaxis(F.reshape(*F.shape[:2], n * n), 0, -1))
    return take(F, i * n + j) + take(F, j * n + i)


def images(
    by: Callable[..., Array],
    left: Array,
    right: Array,
    i: np.ndarray,
    j: np.ndarray,
    maps: Sequence[Callable[[Array], Array]],
) -> list[Array]:
    """Each map of `by(left, right, i, j)`, which is found once."""
    F = unfused(lambda: by(left, right, i, j))
    return [unfused(own, F) for own in maps]
