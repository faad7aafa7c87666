"""What goes into a compiled solve, and what comes out."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._engines.base import Engine, Finishing
from jaxsdp._model.assembly import Inputs
from jaxsdp._model.structure import Structure
from jaxsdp._runtime.function import BatchFunction, Spec, Workload
from jaxsdp._runtime.operand import Operand
from jaxsdp._runtime.traced import Traced
from jaxsdp._verify.report import Row, Table


class Operands(NamedTuple):
    inputs: Inputs[Any]
    tol: Any
    max_iter: Any
    initial: tuple[Any, Any, Any, Any] | None  # X, y, S, u
    change: Inputs[Any] | None  # see `Sdp.change`
    watched: tuple[Any, Any, Any] | None  # X, y, u: see `Sdp.watched`
    balance: Any  # `equilibrate.balance`, if the rows were concrete
    tables: Any = None  # the numbers of a `Chain` of reductions
    constants: tuple[Any, ...] = ()  # the first engine's `operands`


class PrimalDual(NamedTuple):
    """The outputs that have derivatives. X and S are flat."""

    X: Any
    y: Any
    S: Any
    u: Any
    value: Any
    dual_value: Any


class SolveInfo(NamedTuple):
    status: Any
    iterations: Any
    errors: Any
    trusted: Any  # X has a derivative
    watched: Any  # and so have the watched outputs


OPERAND = "operand"  # stands in a task's engine for each of its numbers that is data


@dataclasses.dataclass(frozen=True)
class Task:
    """All that is static about a solve."""

    structure: Structure
    quadratic: Traced | None
    operands: Any = dataclasses.field(repr=False)  # the tree structure of Operands
    engines: tuple[Engine, ...]
    polish: bool | None
    finishing: Finishing
    table: Table | None
    history: int  # its length
    lacks_multipliers: bool  # the start has no z and no u
    dtype: np.dtype  # of the arithmetic
    result_dtype: np.dtype
    rounding: float  # of the constraint data
    quadratic_rounding: float
    is_dual: bool  # the user's own equations are the columns of the free variables
    returns_X: bool  # see `Purpose`
    has_flags: bool  # somebody will read whether there is a derivative
    expects_derivative: bool  # its polish is there for one, and not only to add digits
    workload: Workload
    has_large_block: bool = False  # as the user gave it, so a polish costs several iterations
    lacks_finish: bool = False  # of the engine's own, for its cones or its quadratic term
    aim: float = (
        1.0  # engines go on to this share of `tol`, where a way back will add to the errors
    )

    @property
    def is_rounded(self) -> bool:
        return bool(self.rounding > np.finfo(np.float64).eps)

    @property
    def polishes_early(self) -> bool:
        """Whether the polish may be the first engine's finish."""
        return self.lacks_finish and self.engines[0].stops_early

    @property
    def traits(self) -> dict[str, Any]:
        return {
            "structure of the problem": (self.structure, self.quadratic, self.is_dual),
            "method": self.engines,
            "choice of `initial`, `mu` or traced data": self.operands,
            "choice of `polish`": self.polish,
            "choice of `verbose`": self.table,
            "length of the history": self.history,
            "precision": (self.dtype, self.result_dtype, self.rounding),
        }

    @functools.cached_property
    def cold(self) -> Task:
        """Without the start among its operands."""
        operands = self.operands.unflatten(range(self.operands.num_leaves))
        tree = jax.tree.structure(operands._replace(initial=None))
        return dataclasses.replace(self, operands=tree, lacks_multipliers=False)

    def read(self, leaves: Sequence[Array]) -> Operands:
        return self.values(self.operands.unflatten(leaves))

    def values(self, operands: Any) -> Any:
        """In the working precision, with the batch axis last."""
        return jax.tree.map(
            lambda x: jnp.moveaxis(x.value(self.dtype), 0, -1),
            operands,
            is_leaf=lambda x: isinstance(x, Operand),
        )

    def written(self, x: Array) -> Array:
        x = jnp.moveaxis(x, -1, 0)
        return x.astype(self.result_dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    @property
    def answer_specs(self) -> list[Spec]:
        s = self.structure
        shapes = PrimalDual((s.size,), (s.m,), (s.size,), (s.free,), (), ())
        return [(shape, self.result_dtype) for shape in shapes]


def output_specs(task: Any, kept: tuple[int, int] | None) -> list[Spec]:
    """Of any engine's solve. For a derivative, it has `kept` words of that shape."""
    integer, flag = ((), np.dtype(np.int32)), ((), np.dtype(bool))
    info = SolveInfo(integer, integer, ((6,), task.result_dtype), flag, flag)
    history = [((task.history,), task.result_dtype)] * len(Row._fields) * bool(task.history)
    return [
        *task.answer_specs,
        *info,
        *history,
        *([flag, (kept, np.dtype(np.uint32))] if kept else []),
    ]


@dataclasses.dataclass(frozen=True)
class TaskFunction(BatchFunction):
    task: Task

    @property
    def workload(self) -> Workload:
        return self.task.workload

    @property
    def traits(self) -> dict[str, Any]:
        return self.task.traits
