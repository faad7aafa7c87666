"""Choose the engine. `"auto"` keeps to interior points unless low rank is clearly faster.

Where both fit, the low-rank engine gets an allowance of work, and then hands the problem over.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsdp._api.factored import FactoredPlan, factored_plan, obstacle
from jaxsdp._api.plan import Plan, as_given, request
from jaxsdp._api.presolve import found_for, through
from jaxsdp._methods.low_rank import LowRank
from jaxsdp._problem import checks
from jaxsdp._problem.memory import TooLargeError
from jaxsdp._problem.problem import Problem
from jaxsdp._runtime.concrete import is_one_program
from jaxsdp._runtime.function import ITERATIONS

_LEAST_ORDER = 400  # below which interior points take less than a second
_SLOW, _TRIAL = 20.0, 0.1  # seconds of interior points, and the share that a mere trial gets
_CUBE_TIME = 2e-10  # seconds an iteration, over a block's order cubed


@dataclasses.dataclass(frozen=True)
class Auto:
    low_rank: LowRank = LowRank()  # noqa: RUF009


def interior_plan(problem: Problem, method: Any, presolve: bool = True, **options: Any) -> Plan:
    """The options are those of `request`."""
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
    """By its shapes alone."""
    is_large = method == "auto" and largest_order(problem) >= _LEAST_ORDER
    return is_large or method == LowRank.name or isinstance(method, LowRank)


def _is_about_interior_points(options: dict[str, Any]) -> bool:
    return options.get("max_iter") is not None or bool(options.get("history"))


def _chosen(
    problem: Problem, interior: Callable[[], Plan], low_rank: Callable[[], FactoredPlan], mu: Any
) -> Plan | FactoredPlan:
    @functools.cache
    def other() -> FactoredPlan | None:
        return None if obstacle(checks.check(problem, keeps_sparse=True), mu) else low_rank()

    is_free = (order := largest_order(problem)) >= _LEAST_ORDER and not is_one_program()
    if is_free and np.size(problem._children[2]) <= 5 * order and (first := other()):
        s = first.function.task.sparsity
        if 0 < len(s.kept.arrays[0]) == s.m:  # so no multiplier has to be found by iteration
            seconds = ITERATIONS * _CUBE_TIME * float(s.largest) ** 3
            return first.allowed(seconds)._replace(fallback=interior)
    try:
        planned = interior()
    except TooLargeError:
        if order and (first := other()):
            return first
        raise
    seconds = ITERATIONS * planned.function.workload.iteration_time
    if is_free and seconds > _SLOW and (first := other()):
        return first.allowed(_TRIAL * seconds)._replace(fallback=lambda: planned)
    return planned


def plan(
    problem: Problem, method: Any, presolve: bool = True, **options: Any
) -> Plan | FactoredPlan:
    """The options are those of `request`."""
    if isinstance(method, str):
        method = {"auto": Auto(), LowRank.name: LowRank()}.get(method, method)
    if isinstance(method, LowRank):
        return factored_plan(problem, method, **options)
    if not isinstance(method, Auto):
        return interior_plan(problem, method, presolve, **options)
    interior = functools.partial(interior_plan, problem, "mehrotra", presolve, **options)
    if _is_about_interior_points(options):
        return interior()
    low_rank = functools.partial(factored_plan, problem, method.low_rank, **options)
    return _chosen(problem, interior, low_rank, options.get("mu", 0.0))
