"""The one outer loop. Python runs it outside `jit`, and `lax.while_loop` inside.

A solve is a few attempts, and nearly always one. In each, an engine advances towards a goal. What
it shows is reviewed, finished if that is wanted, and recorded. The next attempt may go on from that
point, or start again on another scale. What an engine leaves undecided is handed to the next.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp._engines.base import Budget, Finishing, Run
from jaxsdp._linalg.blocks import select
from jaxsdp._loop import derivative
from jaxsdp._loop.results import Results
from jaxsdp._loop.slices import in_slices, print_latest
from jaxsdp._loop.stages import Assessment, Review, SolveStages, State
from jaxsdp._loop.task import Task
from jaxsdp._runtime.flow import Flow
from jaxsdp._runtime.function import batch_size
from jaxsdp._verify.verdict import Record


@dataclasses.dataclass(frozen=True)
class Loop:
    """Of one engine. Beside the state it carries a `factor` for the derivative, or None."""

    flow: Flow
    stages: SolveStages
    task: Task
    differentiates: bool = False
    spare: Any = 0  # see `Budget`
    halted: Callable[[], SolveStages] | None = None  # the same stages with no iteration left
    is_warm: bool = False

    @property
    def current(self) -> SolveStages:
        return self.halted() if self.halted and self.flow.is_late else self.stages

    @property
    def _logs(self) -> bool:
        """Whether stages hand rows of the table to the host."""
        return bool(self.task.table) and not self.flow.is_traced

    def to_the_end(self, state: State, factor: Any) -> tuple[State, Any]:
        def goes_on(carry: tuple[State, Any]) -> Any:
            run = carry[0].run
            known = Run(None, self.flow.read(run.active), self.flow.read(run.iterations), None)
            return Budget(None, self.spare).is_busy(known)

        def attempt(carry: tuple[State, Any]) -> tuple[State, Any]:
            return self._concluded(carry[0]._replace(run=self._advanced(carry[0])), carry[1])

        return self.flow.loop(goes_on, attempt, (state, factor))

    def one_iteration(self, state: State) -> State:
        """With a budget of one, until each lane has counted one more iteration or is done."""
        counted = state.run.iterations

        def is_due(s: State) -> Array:
            return s.run.active & (s.run.iterations <= counted)

        def attempt(s: State) -> State:
            run = self.stages.advance(s.run, s.goal, Budget(1, 0))[0]
            s = s._replace(run=select(is_due(s), run, s.run))
            return self.flow.when(s.pending & ~s.run.active, lambda: self._concluded(s, None)[0], s)

        return self.flow.loop(lambda s: is_due(s).any(), attempt, state)

    def _advanced(self, state: State) -> Run:
        flow, task = self.flow, self.task

        def advance(run: Run, count: Any, stages: SolveStages = self.stages) -> Any:
            return stages.advance(run, state.goal, Budget(count, self.spare), logs=self._logs)

        guess = state.run.active.size * task.workload.iteration_time
        run = in_slices(flow, advance, state.run, task.table, guess)
        return advance(run, np.int32(1), self.current)[0] if flow.is_late else run

    def _concluded(self, state: State, factor: Any) -> tuple[State, Any]:
        """With the attempts that have ended on record, and the next ones begun."""
        stages, when, task = self.current, self.flow.when, self.task
        review, assessment = stages.review(state, self.spare)
        ray = when(review.is_ray, lambda: stages.test_ray(state, review), state.record.ray)
        run = state.run._replace(active=review.goes_on)
        # By default, a solve is polished only for its derivative, or to finish from a warm start.
        if task.polish or self.differentiates or (self.is_warm and task.polishes_early):
            assessment, factor = self._polished(state, review, assessment, factor)
            if task.polishes_early and (task.history or task.table):
                run, latest = stages.report_finish(run, review, assessment, logs=self._logs)
                print_latest(self.flow, task.table, latest, run.iterations, run.iterations)
        rest = Record(assessment.best, ray), review.abandoned
        done = State(run, state.goal, review.goes_on, state.tests_ray, state.tried, *rest)
        resume = functools.partial(stages.resume, done, review, assessment)
        return State._make((*when(assessment.is_amiss, resume, done[: -len(rest)]), *rest)), factor

    def _polished(self, state: State, review: Review, assessment: Assessment, factor: Any) -> Any:
        stages, task, when = self.current, self.task, self.flow.when
        only_early = not (task.polish or self.differentiates)

        def polished() -> tuple[Assessment, Any]:
            scales = when(review.misfit, lambda: stages.rescale(state, review), state.goal.scales)
            is_used = self.flow.flag(self.differentiates)
            return stages.polish(state, review, scales, factor, is_used, only_early=only_early)

        if only_early:
            return when(review.is_early, polished, (assessment, factor))
        if self.differentiates or task.has_flags or not task.finishing:
            return polished()
        return when(review.is_rough, polished, (assessment, factor))


def solved(
    flow: Flow, task: Task, leaves: Sequence[Array], differentiates: bool, spare: Any
) -> tuple[Results, Any]:
    """The results, and the factor for their derivative."""
    # Compiled apart, one polish serves calls with and without a derivative.
    keeps = differentiates or (task.polish and not flow.is_traced)
    operands, flags = task.operands.unflatten(leaves), {"lacks_multipliers": task.lacks_multipliers}
    wants_finish = differentiates or task.polish or operands.initial
    if flow.is_traced and task.finishing == Finishing.IF_EXACT and not wants_finish:
        task = dataclasses.replace(task, finishing=Finishing.NEVER)
    # Only `begin` reads a start, so the other stages are those of a cold solve.
    start, others = None, jax.tree.leaves(operands._replace(initial=None))
    shares_stages = (
        not task.structure.is_verbatim
    )  # or else the start decides which lanes are valid
    if operands.initial and shares_stages and batch_size(others) == batch_size(leaves):
        task, leaves, start = task.cold, others, operands.initial

    def by_engine(index: int, earlier: Any = None) -> tuple[Results, Any]:
        table = task.table if flow.is_traced else None  # the host does its own printing
        own = dataclasses.replace(task, engines=task.engines[index : index + 1], table=table)
        stages = flow.stages(SolveStages, own, leaves)
        setup, state = stages.begin(flow.flag(differentiates), start, **flags)
        stages, factor = stages.given(setup), None
        state = stages.take_over(earlier[0], state) if earlier else state
        if keeps:
            factor = flow.zeros((*state.pending.shape, *derivative.factor_shape(task)), np.uint32)

        def halted() -> SolveStages:
            none = task.operands.unflatten(leaves)._replace(max_iter=np.zeros(1, np.int32))
            return flow.stages(SolveStages, own, jax.tree.leaves(none)).given(setup)

        loop = Loop(flow, stages, task, differentiates, spare, halted, bool(operands.initial))
        state, factor = loop.to_the_end(state, factor)
        found = loop.current.results(state), factor
        return stages.merge(earlier, found) if earlier else found

    found = by_engine(0)
    for index in range(1, len(task.engines)):
        found = flow.when(found[0].undecided, functools.partial(by_engine, index, found), found)
    return found
