"""The one way of every problem: check, reduce, solve, map back, and verify on the user's data."""

from __future__ import annotations

from typing import Any

from jaxsdp._api.plan import Plan, as_given, request
from jaxsdp._api.presolve import found_for, through
from jaxsdp._api.rescue import rescued
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._runtime.concrete import concrete
from jaxsdp._runtime.primitive import call


def plan(problem: Problem, method: Any, presolve: bool = True, **options: Any) -> Plan:
    """The options are those of `request`."""
    asked = request(problem, method, **options)
    outcome = found_for(asked) if presolve else None
    return (through(asked, outcome) if outcome else as_given(asked))._replace(may_reduce=presolve)


def results_of(planned: Plan) -> list[Any]:
    return rescued(planned, call(planned.function, *planned.operands))


def run(problem: Problem, method: Any, **options: Any) -> Solution:
    return run_watched(problem, method, **options)[0]


def run_watched(problem: Problem, method: Any, **options: Any) -> tuple[Solution, Any]:
    """Plan and solve. If a history proves too short, and that can be known, solve again."""
    planned = plan(problem, method, **options)
    solution, watched = planned.solution(results_of(planned))
    length = planned.function.task.history
    if (
        length
        and (iterations := concrete(solution.iterations)) is not None
        and iterations >= length
    ):
        longer = {**options, "table": None, "recorded": 2 ** int(iterations).bit_length()}
        return run_watched(problem, method, **longer)
    return solution, watched
