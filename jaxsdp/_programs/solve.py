"""The compiled solve, as a function of a chunk of flat arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxsdp._driver.report import History
from jaxsdp._programs.derivative import ImplicitDerivative, state_size
from jaxsdp._programs.prepare import driver_for
from jaxsdp._programs.results import outputs
from jaxsdp._programs.stages import Stages
from jaxsdp._programs.task import PrimalDual, Program, SolveInfo
from jaxsdp._runtime.function import InStages, Interruptible, Spec, batch_size
from jaxsdp._runtime.primitive import call


@dataclasses.dataclass(frozen=True)
class Solve(Program, Interruptible, InStages):
    """Returns the fields of PrimalDual, SolveInfo and History, then the state if it is kept."""

    keep_state: bool = False

    @property
    def outputs(self) -> Sequence[Spec]:
        task, integer = self.task, np.dtype(np.int32)
        specs = task.answer_specs
        flag = (), np.dtype(bool)
        specs += SolveInfo(((), integer), ((), integer), ((6,), task.result_dtype), flag, flag)
        if task.history:
            specs += [((task.history,), task.result_dtype)] * len(History._fields)
        if self.keep_state:
            specs.append(
                ((state_size(task.structure), task.dtype.itemsize // 4), np.dtype(np.uint32))
            )
        return specs

    @property
    def prints(self) -> bool:
        return self.task.table is not None

    def run_until(self, max_unfinished: Array, *leaves: Array) -> list[Array]:
        task, size = self.task, batch_size(leaves)
        driver, user, setup = driver_for(
            task, task.read(leaves), size, self.keep_state, max_unfinished
        )
        result = driver.solve()
        results = outputs(task, driver, user, setup, result, self.keep_state)
        return [*results, result.unfinished]

    @property
    def silent(self) -> Solve:
        return dataclasses.replace(self, task=dataclasses.replace(self.task, table=None))

    def in_stages(self, compiled: Callable[..., Any], operands: list[Any]) -> list[Array]:
        return Stages(self.silent.task, self.keep_state).solve(compiled, operands, self.task.table)

    def is_differentiable(self, index: int) -> bool:
        inputs = self.task.operands.children()[0]
        return not self.keep_state and index < inputs.num_leaves

    @property
    def has_differentiable_form(self) -> bool:
        return True

    def differentiable_form(self, *leaves: Array) -> list[Array]:
        *results, state = call(Solve(self.task, keep_state=True), *leaves)
        answer, rest = results[: len(PrimalDual._fields)], results[len(PrimalDual._fields) :]
        return call(ImplicitDerivative(self.task), *leaves, *leaves, state, rest[0], *answer) + rest
