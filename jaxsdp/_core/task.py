"""What goes into a compiled solve, and what comes out."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._batch.function import Spec
from jaxsdp._batch.operand import Operand
from jaxsdp._batch.traced import Traced
from jaxsdp._core.assembly import Inputs
from jaxsdp._core.method import Method
from jaxsdp._core.report import Table
from jaxsdp._core.structure import Structure


class Operands(NamedTuple):
    inputs: Inputs[Any]
    tol: Any
    initial: tuple[Any, Any, Any, Any] | None  # X, y, S, u


class Answer(NamedTuple):
    """The outputs that have derivatives. X and S are flat."""

    X: Any
    y: Any
    S: Any
    u: Any
    value: Any
    dual_value: Any


class Verdict(NamedTuple):
    status: Any
    iterations: Any
    errors: Any
    trusted: Any


@dataclasses.dataclass(frozen=True)
class Task:
    """All that is static about a solve."""

    structure: Structure
    quadratic: Traced | None
    operands: Any = dataclasses.field(repr=False)  # the tree structure of Operands
    method: Method
    max_iter: int
    polish: bool | None
    table: Table | None
    history: bool
    completes_start: bool  # the given start lacks z and u
    dtype: np.dtype  # of the arithmetic
    result_dtype: np.dtype
    rounding: float  # of the constraint data

    def read(self, leaves: Sequence[Array]) -> Operands:
        """The operands in the working precision, with the batch axis last."""
        return jax.tree.map(
            lambda x: jnp.moveaxis(x.value(self.dtype), 0, -1),
            self.operands.unflatten(leaves),
            is_leaf=lambda x: isinstance(x, Operand),
        )

    def written(self, x: Array) -> Array:
        x = jnp.moveaxis(x, -1, 0)
        return x.astype(self.result_dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    @property
    def answer_specs(self) -> list[Spec]:
        s = self.structure
        shapes = Answer((s.size,), (s.m,), (s.size,), (s.free,), (), ())
        return [(shape, self.result_dtype) for shape in shapes]
