"""The one way of every problem: check, reduce, solve, map back, and verify on the user's data."""

from __future__ import annotations

import contextlib
import math
import numbers
from typing import Any

import jax

from jaxsdp._api.choice import plan
from jaxsdp._api.factored import FactoredPlan
from jaxsdp._api.plan import Plan
from jaxsdp._api.rescue import rescued
from jaxsdp._loop.task import PrimalDual
from jaxsdp._problem.memory import TooLargeError
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._problem.status import Status
from jaxsdp._runtime.clock import Deadline, current_deadline
from jaxsdp._runtime.concrete import concrete, in_any_member, is_staged
from jaxsdp._runtime.primitive import call

_STATUS = len(PrimalDual._fields)


def deadline_for(time_limit: Any) -> Deadline:
    if time_limit is None:
        return Deadline()
    if not isinstance(time_limit, numbers.Real) or not float(time_limit) >= 0:
        raise ValueError(f"time_limit must be a number of seconds, at least 0, not {time_limit!r}.")
    if float(time_limit) < math.inf and is_staged():
        raise ValueError("Inside jit there is no clock for time_limit. Give max_iter instead.")
    return Deadline(float(time_limit))


def concluded(planned: Plan | FactoredPlan, results: list[Any], on_host: bool = False) -> Any:
    """The solution and `Plan.solution`'s flag, after whatever else is to be tried."""
    if isinstance(planned, Plan):
        results = rescued(planned, results)
    status = results[_STATUS]
    if isinstance(planned, Plan) and planned.last_try and current_deadline().left > 0:
        is_open = (status == Status.INACCURATE) | (status == Status.STALLED)
        if in_any_member(is_open) and (last := planned.last_try()):
            found = call(last.function, *last.operands)
            if not in_any_member(found[_STATUS] != Status.OPTIMAL):
                return last.solution(found, on_host)
    if planned.fallback and current_deadline().left > 0:
        is_open = (status != Status.OPTIMAL) & (status != Status.INVALID_INPUT)
        with contextlib.suppress(TooLargeError):
            if in_any_member(is_open):
                return solved(planned.fallback(), on_host)
    return planned.solution(results, on_host)


def solved(planned: Plan | FactoredPlan, on_host: bool = False) -> Any:
    return concluded(planned, call(planned.function, *planned.operands), on_host)


def run(problem: Problem, method: Any, **options: Any) -> Solution:
    return run_watched(problem, method, **options)[0]


def run_until(
    deadline: Deadline, problem: Problem, method: Any, **options: Any
) -> tuple[Solution, Any]:
    """Plan and solve. If a history proves too short, and that can be known, solve again."""
    with deadline.in_force():
        planned = plan(problem, method, **options)
        deadline.keeps_point = not any(isinstance(x, jax.Array) for x in planned.operands)
        solution, watched = solved(planned)
    length, iterations = planned.function.task.history, concrete(solution.iterations)
    is_cut = length and iterations is not None and iterations >= length
    if is_cut and isinstance(planned, Plan) and deadline.left > 0:
        longer = {**options, "table": None, "recorded": 2 ** int(solution.iterations).bit_length()}
        return run_until(deadline, problem, method, **longer)
    return solution, watched


def run_watched(
    problem: Problem, method: Any, time_limit: Any = None, **options: Any
) -> tuple[Solution, Any]:
    """The `solution` of a `KeyboardInterrupt` is the best point, or None."""
    deadline, found = deadline_for(time_limit), None
    try:
        found = run_until(deadline, problem, method, **options)
        if deadline.is_interrupted:
            raise KeyboardInterrupt
    except KeyboardInterrupt as interrupt:
        interrupt.solution = found and found[0]  # type: ignore[attr-defined]
        raise
    return found
