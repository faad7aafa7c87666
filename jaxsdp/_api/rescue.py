"""Outside `jit`, what a lone solve leaves undecided is solved again by another way."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsdp._api.plan import Plan, Request, as_given, fitted, memory_needs
from jaxsdp._api.presolve import Subject, outcome_of, subject_of, through
from jaxsdp._loop.reduced import Reduced
from jaxsdp._loop.solve import Solve
from jaxsdp._loop.task import Operands, PrimalDual, SolveInfo
from jaxsdp._model.assembly import Inputs
from jaxsdp._problem.memory import shortage
from jaxsdp._problem.status import Status, is_ray, is_solved
from jaxsdp._reduce import search, work
from jaxsdp._reduce.program import Answer, Program, structure_for
from jaxsdp._reduce.search import Freedom, Path
from jaxsdp._runtime.concrete import concrete
from jaxsdp._runtime.operand import Operand
from jaxsdp._runtime.primitive import call

_ANSWER, _INFO = len(PrimalDual._fields), len(SolveInfo._fields)
_ITERATIONS = _ANSWER + SolveInfo._fields.index("iterations")
_AFFORDABLE = 2e9  # nanoseconds an iteration, to gain the last digits
_MOST_FACES = 3
_DRIFT = 1e3


class _Record:
    """The best results so far. All solves count in the iterations and the history."""

    def __init__(self, asked: Request, results: Sequence[np.ndarray], is_exact: bool) -> None:
        self.asked, self.results, self.is_exact = asked, list(results), is_exact

    @property
    def info(self) -> SolveInfo:
        return _info(self.results)

    @property
    def budget(self) -> int:
        return int(self.asked.operands.max_iter.plain - self.info.iterations)

    @property
    def is_open(self) -> bool:
        return self.info.status in (Status.INACCURATE, Status.STALLED) and self.budget > 0

    def request(self) -> Request:
        operands = self.asked.operands._replace(max_iter=Operand(np.array(self.budget, np.int32)))
        return self.asked._replace(operands=operands)

    def solve(self, plan: Plan) -> None:
        found = jax.device_get(call(plan.function, *plan.operands))
        old, new, is_exact = self.info, _info(found), _is_on_face(plan)
        errors = [np.nan_to_num(np.abs(x.errors).max(), nan=np.inf) for x in (old, new)]
        # Without an interior, small errors say little of the value, which a face gives exactly.
        ranks = [
            (x.status == Status.OPTIMAL or is_ray(x.status), is_solved(x.status), exact, -error)
            for x, exact, error in zip((old, new), (self.is_exact, is_exact), errors, strict=True)
        ]
        ranks = [(*x[:2], x[1] and x[2], x[3]) for x in ranks]
        histories = list(zip(self.results, found, strict=True))[_ANSWER + _INFO :]
        history = [np.hstack([x[:, : old.iterations], y])[:, : y.shape[1]] for x, y in histories]
        if ranks[1] > ranks[0]:
            self.results, self.is_exact = list(found), is_exact
        self.results[_ANSWER + _INFO :] = history
        self.results[_ITERATIONS] = np.int32([old.iterations + new.iterations])


def _info(results: Sequence[np.ndarray]) -> SolveInfo:
    return SolveInfo(*(x[0] for x in results[_ANSWER : _ANSWER + _INFO]))


def _is_on_face(plan: Plan) -> bool:
    return isinstance(plan.function, Reduced) and plan.function.chain.loses_multipliers


def _most_interior(asked: Request, p: Program) -> Answer | None:
    """The polished solution of a problem with b or c zero.

    One side is then as far inside as it can be, and the other is the certificate of that.
    """
    structure, (_, column, values, _) = structure_for(p, asked.task.structure), p.entries
    structure, is_free = dataclasses.replace(structure, has_P=False, P=None), column >= p.size
    m, size = structure.m, p.size
    B = values[is_free] if p.free else np.zeros((m, 0))
    b = np.append(p.b, np.zeros(m - len(p.b)))
    arrays = p.c[:size], np.zeros((m, 0)), values[~is_free], b, p.c[size:], B
    alpha = asked.operands.inputs.alpha
    inputs = Inputs(
        *(Operand.exact(x, wide=True) for x in arrays), None, None, None, (), None, alpha
    )
    operands = Operands(inputs, *asked.operands[1:3], None, None, None, None)
    task = dataclasses.replace(
        asked.task,
        polish=True,
        table=None,
        history=0,
        lacks_multipliers=False,
        result_dtype=asked.task.dtype,
        returns_X=False,
        has_flags=True,
    )
    plan = asked.plan(Solve(fitted(task, structure, operands)), operands)
    with jax.enable_x64(True):
        found = jax.device_get(call(plan.function, *plan.operands))
    X, y, S, u = (x[0] for x in found[:4])
    return Answer(np.append(X, u), y[: len(p.b)], S) if is_solved(_info(found).status) else None


def _faces(record: _Record, subject: Subject, path: Path) -> Iterator[Path]:
    """Those that the solver's own iterates show."""
    (X, y, S, u), given = (x[0] for x in record.results[:4]), subject.program
    drifts = [
        np.abs(x).max() / (1 + np.abs(data).max())
        for x, data in ((S, given.c), (abs(given.A) @ np.abs(np.append(X, u)), given.b))
    ]
    for _ in range(_MOST_FACES):
        p, found = path.program, None
        is_swapped = sum(step.reduction.swaps_sides for step in path.steps) % 2
        for side in np.argsort(drifts)[::-1]:
            if found or drifts[side] < _DRIFT:
                break
            if side == is_swapped:
                point = _most_interior(record.asked, dataclasses.replace(p, c=0 * p.c))
                found = point and path.on_face(-point.y)
            elif subject.freedom == Freedom.ALL:
                point = _most_interior(record.asked, dataclasses.replace(p, b=0 * p.b))
                found = point and path.on_dual_face(point.x)
        if not found:
            return
        yield (path := search.with_faces(found, subject.freedom, is_thorough=True))


def _other_plans(record: _Record, first: Plan) -> Iterator[Plan]:
    if (subject := subject_of(record.asked, is_thorough=True)) is None:
        return
    (p, freedom, _), given = subject, record.asked.task.structure

    def plans(base: Path) -> Iterator[Plan]:
        outcome = outcome_of(search.cheapest(base, given, freedom, True), subject, given)
        is_new = outcome and outcome.chain != getattr(first.function, "chain", None)
        if outcome and is_new and not shortage(memory_needs(record.asked, outcome.structure)):
            yield through(record.request(), outcome)

    yield from plans(base := search.with_faces(Path(p), freedom, is_thorough=True))
    if shortage(memory_needs(record.asked, given)):
        return
    if is_solved(record.info.status) and work.iteration_time(p, given) > _AFFORDABLE:
        return
    if isinstance(first.function, Reduced):
        yield as_given(record.request())
    if freedom > Freedom.PATTERN:
        for path in _faces(record, subject, base):
            yield from plans(path)


def rescued(first: Plan, results: list[Any]) -> list[Any]:
    """By more thorough tests for a face, then without reductions, then on a face from iterates."""
    status = concrete(results[_ANSWER])
    if (
        not first.may_reduce
        or status is None
        or status[0] not in (Status.INACCURATE, Status.STALLED)
    ):
        return results
    if any(concrete(x) is None for x in first.operands):
        return results
    record = _Record(first.request, jax.device_get(results), _is_on_face(first))
    plans = _other_plans(record, first)
    while record.is_open and (plan := next(plans, None)):
        record.solve(plan)
    if first.request.task.table and record.is_exact and record.info.status == Status.INACCURATE:
        print("One side has no interior, and the other's optimum seems not to be attained.")
    return record.results
