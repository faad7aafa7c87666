"""Entrywise kernels. Each is one pass over its operands, whoever reads its result."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg.indexing import take
from jaxsdp._runtime.loops import add_up
from jaxsdp._runtime.target import unfused


class Picked(NamedTuple):
    """`take(values, index)`, as a factor that is read where it is used."""

    values: Array
    index: Any


def sum_of_products(terms: Iterable[Iterable[Any]]) -> Array:
    """Each term lists its factors: arrays that broadcast, or `Picked`."""

    def read(x: Any) -> Array:
        return take(x.values, np.asarray(x.index)) if isinstance(x, Picked) else x

    listed = [list(term) for term in terms]
    return unfused(lambda: add_up(functools.reduce(operator.mul, map(read, x)) for x in listed))


def quotient(a: Array, b: Array, where: Array, otherwise: Any) -> Array:
    return unfused(lambda: jnp.where(where, a / b, otherwise))


def stacked(arrays: Iterable[Array]) -> Array:
    if isinstance(arrays, Array):
        return unfused(lambda: arrays)
    listed = list(arrays)
    return unfused(lambda: jnp.stack(listed))


def worst(errors: Array) -> Array:
    """The largest magnitude along the first axis, where NaN counts as infinite."""
    return unfused(lambda: jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors)).max(0))
