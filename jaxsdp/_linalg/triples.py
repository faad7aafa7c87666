"""Vectors of three entries, shaped (3, *lanes), and the 3 by 3 matrices that act on them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsdp._runtime.loops import add_up
from jaxsdp._runtime.target import unfused


def triple(*entries: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries))


def dot(v: Array, w: Array) -> Array:
    return v[0] * w[0] + v[1] * w[1] + v[2] * w[2]


def cross(v: Array, w: Array) -> Array:
    return triple(*(v[i - 2] * w[i - 1] - v[i - 1] * w[i - 2] for i in range(3)))


def unit(v: Array) -> Array:
    return v / jnp.sqrt(dot(v, v))


def times(M: Array, v: Array) -> Array:
    """M v. Here a matrix is the stack of its columns."""
    return M[0] * v[0] + M[1] * v[1] + M[2] * v[2]


def combination(M: Array, v: Array) -> Array:
    """`times`, in a pass of its own."""
    return unfused(times, M, unfused(lambda: v))


def transposed_times(M: Array, v: Array) -> Array:
    return dot(M.swapaxes(0, 1), v)


def inverse_root(rows: Sequence[Sequence[Any]]) -> Array:
    """The upper triangular L with L L' = inv(G'G), where G has these rows.

    Gram-Schmidt on G loses half the digits that factoring G'G would.
    """
    columns = [[row[j] for row in rows] + [float(i == j) for i in range(3)] for j in range(3)]

    def inner(v: list[Any], w: list[Any]) -> Array:
        return add_up(a * b for a, b in zip(v[: len(rows)], w, strict=False))

    for j in range(3):
        for earlier in columns[:j]:
            overlap = inner(earlier, columns[j])
            columns[j] = [a - overlap * b for a, b in zip(columns[j], earlier, strict=True)]
        scale = 1 / jnp.sqrt(inner(columns[j], columns[j]))
        columns[j] = [a * scale for a in columns[j]]
    return jnp.stack([triple(*column[len(rows) :]) for column in columns])


def solve_upper(L: Array, v: Array) -> Array:
    third = v[2] / L[2, 2]
    second = (v[1] - L[2, 1] * third) / L[1, 1]
    return triple((v[0] - L[1, 0] * second - L[2, 0] * third) / L[0, 0], second, third)
