"""Choose the engine. `"auto"` keeps to interior points unless another is likely to be faster.

Where both fit, that other one gets an allowance of work, and then hands the problem over.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxsdp._api.factored import FactoredPlan, factored_plan, obstacle
from jaxsdp._api.plan import Plan, as_given, request
from jaxsdp._api.presolve import found_for, through
from jaxsdp._engines.splitting.iteration import DouglasRachford
from jaxsdp._linalg.elimination import has_narrow_factor
from jaxsdp._loop.reduced import Reduced
from jaxsdp._loop.task import Task
from jaxsdp._methods.low_rank import LowRank
from jaxsdp._methods.splitting import Splitting
from jaxsdp._model import budget
from jaxsdp._model.sparsity import Sparsity
from jaxsdp._problem import checks
from jaxsdp._problem.memory import TooLargeError
from jaxsdp._problem.problem import Problem
from jaxsdp._runtime.concrete import concrete, is_one_program
from jaxsdp._runtime.function import ITERATIONS

_LEAST_ORDER = 400  # below which interior points take less than a second
_LEAST_KEPT_ORDER = 200  # likewise a tenth, which low rank cuts short if it keeps every row
_SLOW, _TRIAL = 20.0, 0.1  # seconds of interior points, and the share that a mere trial gets
_BRIEF, _MARGIN = 1.0, 2.0  # seconds of interior points, and times those of usual splitting
_NARROW = 4  # times the most rank, for the order
_SMALL_CLIQUE = 16
_CUBE_TIME, _SQUARE_TIME = 2e-10, 8e-8  # seconds an iteration, over powers of a block's order


@dataclasses.dataclass(frozen=True)
class Auto:
    low_rank: LowRank = LowRank()  # noqa: RUF009


@dataclasses.dataclass(frozen=True)
class SplittingTrial:
    """The splitting engine, for as much work as interior points would need."""

    seconds: float  # its allowance
    rival: float  # that interior points usually take

    def plan(self, problem: Problem, **options: Any) -> Plan:
        engine = DouglasRachford(hands_over=True)
        return staged_plan(problem, engine, False, **options).allowed(self.seconds)

    def is_promising(self, splitting: Any) -> bool:
        return bool(_MARGIN * splitting.workload.solve_time < self.rival)


def staged_plan(problem: Problem, method: Any, presolve: bool = True, **options: Any) -> Plan:
    """For an engine of the outer loop. The options are those of `request`."""
    asked = request(problem, method, **options)
    outcome = found_for(asked) if presolve else None
    return (through(asked, outcome) if outcome else as_given(asked))._replace(may_reduce=presolve)


def largest_order(problem: Problem) -> int:
    if not isinstance(problem, Problem):
        return 0  # the checks will refuse it
    costs = checks.named_blocks(problem._children[0], "C")[0]
    shapes: list[Any] = [getattr(C, "shape", ()) for _, C in costs]
    return max((shape[0] for shape in shapes if len(shape) == 2), default=0)


def may_be_factored(problem: Problem, method: Any) -> bool:
    """By its shapes alone, and with more to gain than `solve_many` has from padding it."""
    is_large = method == "auto" and largest_order(problem) >= _LEAST_ORDER
    return is_large or method == LowRank.name or isinstance(method, LowRank)


def is_about_interior_points(options: dict[str, Any]) -> bool:
    mu = map(concrete, jax.tree.leaves(options.get("mu", 0.0)))
    is_smoothed = any(x is None or x.any() for x in mu)
    return options.get("max_iter") is not None or bool(options.get("history")) or is_smoothed


def trial_against(interior: Any, has_failed: bool = False) -> SplittingTrial | None:
    """For a function of interior points, the trial that splitting deserves, if any.

    If that function is brief, another engine is not worth compiling unless it `has_failed`.
    """
    task = interior.task
    if not isinstance(task, Task) or not task.structure.forms_schur:
        return None
    seconds = task.workload.solve_time
    if (seconds <= _BRIEF) != has_failed:
        return None
    if seconds <= _MARGIN * budget.least_splitting_time(task.structure):
        return None
    return SplittingTrial(_MARGIN * _BRIEF if has_failed else seconds, seconds)


@functools.lru_cache(maxsize=16)
def _has_small_cliques(s: Sparsity) -> bool:
    if any(block.dense and block.order > _SMALL_CLIQUE for block in s.blocks):
        return False
    i, j = s.costs.arrays
    return has_narrow_factor(i, j, s.order, _SMALL_CLIQUE)


def _coupled_order(s: Sparsity) -> int:
    """Of the largest block, without the indices that interior points would take out of it."""
    if any(block.dense for block in s.blocks):
        return s.largest
    pairs = (x.arrays[-2:] for x in (s.costs, s.rows))
    coupled = np.hstack([np.r_[i[i != j], j[i != j]] for i, j in pairs])
    return min(s.largest, len(np.unique(coupled)))


class _Choice:
    """Among the plans for one problem, each of which is made only if it is looked at."""

    def __init__(self, problem: Problem, method: Auto, presolve: bool, **options: Any) -> None:
        self.problem, self.method, self.options = problem, method, options
        self.interior = functools.cache(
            functools.partial(staged_plan, problem, "mehrotra", presolve, **options)
        )
        self.order = largest_order(problem)

    @functools.cached_property
    def may_hand_over(self) -> bool:
        """Asked last, since the first answer compiles a small program."""
        return not is_one_program()

    @functools.cached_property
    def low_rank(self) -> FactoredPlan | None:
        if not self.order or obstacle(checks.check(self.problem, keeps_sparse=True)):
            return None
        return factored_plan(self.problem, self.method.low_rank, **self.options)

    def _on_whole_blocks(self) -> Plan:
        try:
            planned = self.interior()
        except TooLargeError as error:
            with contextlib.suppress(TooLargeError):
                return staged_plan(self.problem, Splitting(), False, **self.options)
            raise error from None
        if first := self._splitting(trial_against(planned.function)):
            return first._replace(fallback=self.interior)
        if (trial := trial_against(planned.function, has_failed=True)) and self.may_hand_over:
            return planned._replace(last_try=functools.partial(self._splitting, trial))
        return planned

    def _splitting(self, trial: SplittingTrial | None) -> Plan | None:
        if trial and self.may_hand_over:
            with contextlib.suppress(TooLargeError):
                planned = trial.plan(self.problem, **self.options)
                return planned if trial.is_promising(planned.function) else None
        return None

    def _after(self, first: FactoredPlan) -> Plan | FactoredPlan:
        """Interior points are slow to plan, so that waits unless cliques may make them fast."""
        s = first.function.task.sparsity
        n = float(_coupled_order(s))
        seconds = ITERATIONS * (_CUBE_TIME * n**3 + _SQUARE_TIME * n**2)
        with contextlib.suppress(TooLargeError):
            if _has_small_cliques(s) and isinstance(self.interior().function, Reduced):
                seconds = self.interior().function.workload.solve_time
                if seconds < _MARGIN * first.function.workload.solve_time:
                    return self.interior()
        return first.allowed(seconds)._replace(fallback=self._on_whole_blocks)

    def best(self) -> Plan | FactoredPlan:
        is_large, rows = self.order >= _LEAST_ORDER, np.size(self.problem._children[2])
        may_keep = self.order >= _LEAST_KEPT_ORDER and rows <= 5 * self.order
        if may_keep and self.may_hand_over and (first := self.low_rank):
            s = first.function.task.sparsity
            if 0 < len(s.kept.arrays[0]) == s.m:  # so no multiplier has to be found by iteration
                return self._after(first)
        try:
            planned = self._on_whole_blocks()
        except TooLargeError:
            if first := self.low_rank:
                return first
            raise
        seconds = planned.function.workload.solve_time
        if is_large and seconds > _SLOW and self.may_hand_over and (first := self.low_rank):
            return first.allowed(_TRIAL * seconds)._replace(fallback=lambda: planned)
        # With one try, low rank is the better guess if the rows keep the rank far below the order.
        is_narrow = is_large and 2 * rows <= (self.order / _NARROW) ** 2
        is_forced = not planned.function.task.structure.forms_schur and not self.may_hand_over
        return (is_forced and is_narrow and self.low_rank) or planned


def plan(
    problem: Problem, method: Any, presolve: bool = True, **options: Any
) -> Plan | FactoredPlan:
    """The options are those of `request`."""
    if isinstance(method, str):
        method = {"auto": Auto(), LowRank.name: LowRank()}.get(method, method)
    if isinstance(method, LowRank):
        return factored_plan(problem, method, **options)
    if isinstance(method, SplittingTrial):
        return method.plan(problem, **options)
    if not isinstance(method, Auto):
        return staged_plan(problem, method, presolve, **options)
    choice = _Choice(problem, method, presolve, **options)
    return choice.interior() if is_about_interior_points(options) else choice.best()
