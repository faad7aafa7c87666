"""A low-rank solve as a function of arrays, with the outputs of `Solve`, and its derivative."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsdp._derivative.matrix_free import differentiable_factor
from jaxsdp._engines.base import Run
from jaxsdp._linalg.blocks import select
from jaxsdp._loop.factored_stages import FactoredStages, FactoredTask, Givens, each_member
from jaxsdp._loop.slices import in_slices
from jaxsdp._loop.task import PrimalDual, SolveInfo, output_specs
from jaxsdp._model.products import products_of
from jaxsdp._runtime.flow import Flow
from jaxsdp._runtime.function import (
    RESIDUALS,
    BatchFunction,
    Implicit,
    Spec,
    StagedFunction,
    Workload,
    batch_size,
)
from jaxsdp._runtime.operand import from_words


@dataclasses.dataclass(frozen=True)
class _OfTask(BatchFunction):
    task: FactoredTask

    @property
    def workload(self) -> Workload:
        return self.task.workload

    @property
    def traits(self) -> dict[str, Any]:
        return {"structure of the problem": self.task.sparsity, "method": self.task.widths}

    def is_differentiable(self, index: int) -> bool:
        return index < self.task.operands.children()[0].num_leaves


@dataclasses.dataclass(frozen=True)
class FactoredSolve(_OfTask, StagedFunction):
    differentiates: bool = False

    @property
    def outputs(self) -> Sequence[Spec]:
        task, s = self.task, self.task.sparsity
        kept = s.order * task.widths[-1] + s.free + s.m, task.dtype.itemsize // 4
        return output_specs(task, kept if self.differentiates else None)

    @property
    def prints(self) -> bool:
        return self.task.table is not None

    def run(self, flow: Flow, spare: Any, *leaves: Array) -> list[Array]:
        task, stages = self.task, flow.stages(FactoredStages, self.task, leaves)
        stages, table = stages.given(stages.prepare()), None if flow.is_traced else task.table
        is_exact = bool(task.polish or (self.differentiates and task.polish is None))

        def advance(run: Run, count: Any) -> Any:
            return stages.advance(run, count, flow.flag(is_exact), logs=bool(table))

        advanced = functools.partial(
            in_slices, flow, advance, table=table, guess=task.workload.iteration_time
        )
        run = advanced(stages.begin(is_widest=flow.is_traced))
        while not flow.is_traced and not flow.is_late and flow.read(run.active).any():
            run = advanced(stages.widen(run))
        found = stages.results(run, verifies=is_exact and task.has_flags, keeps=self.differentiates)
        return [*found, flow.zeros((batch_size(leaves),), bool)]

    def implicit(self) -> Implicit:
        return Implicit(dataclasses.replace(self, differentiates=True), _FactoredMap(self.task))

    def trimmed(self, used: Sequence[bool]) -> FactoredSolve:
        """If nobody reads whether X has a derivative, that need not be verified."""
        flags = SolveInfo(*used[len(PrimalDual._fields) :][: len(SolveInfo._fields)])
        task = dataclasses.replace(self.task, has_flags=False)
        return self if flags.trusted or flags.watched else dataclasses.replace(self, task=task)


class _FactoredMap(_OfTask):
    """A finished answer as a smooth function of the data: the model of an `Implicit`."""

    @property
    def outputs(self) -> Sequence[Spec]:
        return self.task.answer_specs

    def __call__(self, *leaves: Array) -> list[Array]:
        task, s, count = self.task, self.task.sparsity, self.task.operands.num_leaves

        def member(live: Givens, frozen: Givens, solved: Array, words: Array) -> list[Array]:
            p, blank = products_of(s, frozen.numbers), task.blank
            known = select(solved, ravel_pytree(blank)[1](from_words(words, task.dtype)), blank)
            build, tol = (
                functools.partial(products_of, s, units=p.units),
                task.accuracies(frozen.tol)[1],
            )
            x, value = differentiable_factor(build, live.numbers, p, known, tol, solved)
            finite = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), live.numbers)
            answer = task.answer(finite, p, x, (value, value))
            return [jnp.where(solved, x, 0).astype(task.result_dtype) for x in answer]

        live, frozen = (task.read(leaves[k * count :][:count]) for k in range(2))
        return each_member(member, batch_size(leaves), live, frozen, *leaves[-RESIDUALS:])
