"""Check the arguments of a solve, pick its compiled program, and shape that program's outputs."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp._derivative.polish import CHEAP_RANK
from jaxsdp._engines.base import Finishing
from jaxsdp._loop.solve import Solve
from jaxsdp._loop.start_check import refuse_unless_feasible
from jaxsdp._loop.task import OPERAND, Operands, PrimalDual, SolveInfo, Task
from jaxsdp._methods.registry import engines_for
from jaxsdp._model import budget, real_form
from jaxsdp._model.balance import known_balance
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.layout import Layout
from jaxsdp._model.precision import SINGLE, Precision, precision_of
from jaxsdp._model.standard import (
    flat_blocks,
    has_fixed_rows,
    is_complex,
    standard_form,
    with_patterns,
)
from jaxsdp._model.structure import Structure
from jaxsdp._problem import checks
from jaxsdp._problem.checks import Checked
from jaxsdp._problem.memory import refuse_if_too_large, solver_needs
from jaxsdp._problem.origin import DIRECT, Origin
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution, Variables
from jaxsdp._problem.sparse import Frozen, Sparse
from jaxsdp._reduce.redundant import implied_rows
from jaxsdp._runtime.clock import compiling
from jaxsdp._runtime.concrete import chosen_device, concrete
from jaxsdp._runtime.fork import refuse_if_forked
from jaxsdp._runtime.function import Workload
from jaxsdp._runtime.operand import Operand
from jaxsdp._verify.report import Row, Table

_MOST_ITERATIONS = 2**31 - 1
_RECORDED = 2000  # a theorem's bound can be millions
_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}
_UNKNOWN = Workload(1, 0, 0, False, False)


def _scalar(x: Any, name: str, zero_allowed: bool) -> Any:
    x = checks.expect_shape(checks.array(x, name, real=True), (), name)
    if isinstance(x, np.ndarray) and (x < 0 or (x == 0 and not zero_allowed)):
        raise ValueError(f"{name} must be {'at least' if zero_allowed else 'above'} 0, not {x}.")
    return x


def tolerance(tol: Any, precision: str) -> Any:
    if precision not in _DEFAULT_TOL:
        raise ValueError(f"precision must be 'float64' or 'float32', not {precision!r}.")
    return _scalar(_DEFAULT_TOL[precision] if tol is None else tol, "tol", zero_allowed=False)


def smoothing(mu: Any, p: Checked) -> list[Any]:
    """One number for all, or one for each block and then 0 for the inequalities' slacks."""
    if not isinstance(mu, list | tuple | dict):
        return [_scalar(mu, "mu", zero_allowed=True)[None]]
    arrays = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, numbers.Number) else x, mu)
    named = checks.named_blocks(arrays, "mu", p.tree)[0]
    own = [_scalar(x, name, zero_allowed=True)[None] for name, x in named]
    return own + [np.zeros(1)] * (p.G is not None)


def _needs(p: Checked) -> list[tuple[float, str]]:
    sizes, dense = [], 0
    for C, A, cone in zip(p.C, p.A, p.cones, strict=True):
        doubled = is_complex(C) or is_complex(A)
        sizes.append(-C.size if C.ndim == 1 or cone else len(C) * (1 + doubled))
        dense += 0 if isinstance(A, Sparse) else C.size * (1 + 3 * doubled)
    return solver_needs(len(p.b) + len(p.h) + len(p.c), sizes, dense)


def iteration_limit(max_iter: Any) -> int:
    if not isinstance(max_iter, numbers.Integral) or max_iter < 0:
        raise ValueError(f"max_iter must be a whole number, at least 0, not {max_iter!r}.")
    return min(int(max_iter), _MOST_ITERATIONS)


def multipliers_of(initial: Any, p: Checked) -> list[Any]:
    """Its y, z and u, checked."""
    named = (
        (f"initial.{k}", getattr(initial, k), x)
        for k, x in zip("yzu", (p.b, p.h, p.c), strict=True)
    )
    return [
        checks.expect_shape(checks.vector(x, name), like.shape, name) for name, x, like in named
    ]


def start_of(initial: Any, p: Checked) -> Variables:
    """An earlier solution or a point `(X, y, S)`, checked."""
    if isinstance(initial, Variables):
        return initial
    if isinstance(initial, tuple) and len(initial) == 3:
        initial = Variables(*initial, np.zeros(len(p.h)), np.zeros(len(p.c)))  # type: ignore[call-arg]
    elif not isinstance(initial, Solution):
        raise ValueError("initial must be a Solution, or a tuple (X, y, S).")
    elif initial.S is None:
        raise ValueError("initial holds X as a factor, which only the low-rank engine can use.")
    y, z, u = multipliers_of(initial, p)
    X, S = (checks.like_blocks(getattr(initial, k), f"initial.{k}", p.tree, p.C) for k in "XS")
    return Variables(X, y, S, z, u)


def _initial(start: Variables, structure: Structure, precision: Precision) -> Any:
    """The flat X, y, S and u."""
    X = flat_blocks(start.X, structure.blocks, precision, dual=False)
    S = flat_blocks(start.S, structure.blocks, precision, dual=True)
    y, z, u = map(precision.floated, (start.y, start.z, start.u))
    spare = np.zeros(structure.m - len(y) - len(z))
    # The program fills in the slacks of the inequalities.
    return tuple(map(precision.operand, ([*X, np.zeros(len(z))], [y, -z, spare], [*S, z], [u])))


def _watched(given: Any, structure: Structure, precision: Precision) -> Any:
    X, y, u = given
    X = [np.zeros(structure.size)] if X is None else [x.reshape(-1) for x in X]
    y, u = ([x, np.zeros(size - len(x))] for x, size in ((y, structure.m), (u, structure.free)))
    return tuple(map(precision.operand, (X, y, u)))


def assembled(results: list[Any], blocks: Any, m: int, bounds: int) -> tuple[Solution, Any]:
    """From the outputs of any engine. `blocks` shapes the flat X and S."""
    results = [x[0] for x in results]
    first, second = len(PrimalDual._fields), len(PrimalDual._fields) + len(SolveInfo._fields)
    answer, verdict = PrimalDual(*results[:first]), SolveInfo(*results[first:second])
    (X, S), z = blocks(answer.X, answer.S), answer.S[len(answer.S) - bounds :]
    history = Row(*results[second:]).published() if results[second:] else (None, None)
    return Solution(X, answer.y[:m], S, z, *answer[3:], *verdict[:-1], *history), verdict.watched


def _solution(results: list[Any], s: Structure, tree: Any) -> tuple[Solution, Any]:
    def blocks(*sides: Any) -> list[Any]:
        parts = (real_form.split(x, s.user_blocks, dual=k > 0) for k, x in enumerate(sides))
        return list(map(tree.unflatten, parts))

    return assembled(results, blocks, s.equations, s.inequalities)


# Under `vmap` or `grad` outside `jit`, each slice would be a call of its own.
_traced_solution = jax.jit(_solution, static_argnums=(1, 2))


class Request(NamedTuple):
    """A checked problem in standard form, and the options of its solve."""

    task: Task  # it has yet to be `fitted`
    operands: Operands
    problem: Checked
    origin: Origin
    device: Any  # that the user has put the data on, if any
    costs: Any  # as the user gave them

    def plan(self, function: Solve, operands: Operands) -> Plan:
        return Plan(function, [x[None] for x in jax.tree.leaves(operands)], self)


class Plan(NamedTuple):
    """A solve that is ready to be called, and the way back from its outputs."""

    function: Solve
    operands: list[Any]
    request: Request
    may_reduce: bool = False
    fallback: Callable[[], Any] | None = None  # the plan to follow, if the result is not optimal
    last_try: Callable[[], Plan | None] | None = None  # likewise, but it counts only if it succeeds

    def allowed(self, seconds: float) -> Plan:
        """It gives up after the iterations that take about so long."""
        task = self.function.task
        given = task.operands.unflatten(self.operands)
        count = np.minimum(given.max_iter.plain, seconds // task.workload.iteration_time)
        given = given._replace(max_iter=Operand(count.astype(np.int32)))
        return self._replace(operands=jax.tree.leaves(given))

    def solution(self, results: list[Any], on_host: bool = False) -> tuple[Solution, Any]:
        """And whether the outputs that its origin watches have a derivative."""
        known = list(map(concrete, results))
        static = self.function.task.structure, self.request.problem.tree
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            if any(x is None for x in known):
                return _traced_solution(results, *static)  # type: ignore[no-any-return]
            found = _solution(known, *static)  # since thousands of device slices would take seconds
            return found if on_host else jax.device_put(found, self.request.device)


def structure_of(problem: Problem) -> Structure:
    """What the default method would be compiled for."""
    p = checks.check(problem)
    return standard_form(p, precision_of(p, np.dtype(np.float64)), True)[0]


def request(
    problem: Problem,
    method: Any,
    *,
    tol: Any = None,
    max_iter: int | None = None,
    mu: Any = 0.0,
    initial: Any = None,
    polish: bool | None = None,
    table: Table | None = None,
    history: bool = False,
    recorded: int = _RECORDED,
    precision: str = "float64",
    origin: Origin = DIRECT,
) -> Request:
    """The arguments are those of `solve`.

    Without a `max_iter`, the history has room for at most `recorded` iterations.
    """
    refuse_if_forked()
    engines = engines_for(method)
    tol = tolerance(tol, precision)
    max_iter = None if max_iter is None else iteration_limit(max_iter)
    p = checks.check(problem)
    mu = smoothing(mu, p)
    refuse_if_too_large(_needs(p))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        types = precision_of(p, np.dtype(precision), origin)
        change, ties = origin.change, origin.ties
        p = with_patterns(p) if _is_fixed(p, origin) and change is None else p
        structure, function, inputs = standard_form(
            p, types, all(x.orders_weights for x in engines)
        )
        if not engines[0].forms_schur:
            structure = dataclasses.replace(structure, forms_schur=False)
        if engines[0].is_verbatim:
            structure = dataclasses.replace(structure, parts=(), is_verbatim=True)
        if ties is not None and len(ties.rows):
            structure = dataclasses.replace(structure, tied=Frozen(ties.rows))
            inputs = inputs._replace(ties=types.operand([ties.roots]))
        if any(not isinstance(x, np.ndarray) or x.any() for x in mu):
            inputs = inputs._replace(mu=types.operand(mu))
        start = None if initial is None else _initial(start_of(initial, p), structure, types)
        direction = None if change is None else standard_form(checks.check(change), types, True)[2]
        watched = origin.watched and _watched(origin.watched, structure, types)
        limit: Any = max_iter
        if max_iter is None:
            cone = Layout(structure).cone
            own = (x.suited_to(cone, p.quadratic is not None, initial is not None) for x in engines)
            limit = sum(x.iteration_limit(cone.degree) for x in own)
        if isinstance(limit, int):
            recorded = min(limit, recorded) if max_iter is None else limit
        limits = types.operand([tol]), Operand(real_form.namespace(limit).asarray(limit, np.int32))
        given = (x if isinstance(x, jax.Array) else np.array(float(x)) for x in engines[0].operands)
        constants = tuple(types.operand([x]) for x in given)
        operands = Operands(inputs, *limits, start, direction, watched, None, None, constants)
        task = Task(
            structure,
            function,
            jax.tree.structure(operands),
            engines,
            None if polish is None else bool(polish),
            Finishing.NEVER,
            table and table.headed(f"Engine: {engines[0].title}."),
            recorded + 1 if history else 0,
            isinstance(initial, tuple) and not isinstance(initial, Variables),
            types.working,
            types.result,
            types.rounding,
            # What a function closes over may be of any type.
            max(types.quadratic_rounding, SINGLE * (function is not None)),
            origin.is_dual,
            origin.returns_X,
            origin.returns_X or watched is not None,
            origin.returns_X or origin.sample is not None,
            _UNKNOWN,
        )
        return Request(task, operands, p, origin, chosen_device(problem), problem._children[0])


def _is_fixed(p: Checked, origin: Origin) -> bool:
    return has_fixed_rows(p) and not origin.shares_program


def fitted(task: Task, structure: Structure, operands: Operands) -> Task:
    """The task for that structure, with the engines and the finish that suit it."""
    cone, is_warm = Layout(structure).cone, operands.initial is not None
    is_quadratic = task.quadratic is not None or operands.inputs.weights is not None
    first, *others = (x.suited_to(cone, is_quadratic, is_warm) for x in task.engines)
    engines = first.with_operands([OPERAND] * len(operands.constants)), *others
    traits = cone, structure.m + structure.free, bool(task.polish), is_warm
    may_finish = task.polish is not False and operands.inputs.mu is None
    finishing = max(x.finishing(*traits, task.expects_derivative) for x in engines)
    has_large_block = max(cone.rank, Layout(task.structure).cone.rank) > CHEAP_RANK
    # With a quadratic term, each iteration finds eigenvectors as the polish does.
    lacks_finish = is_quadratic or bool(cone.nonsymmetric and not has_large_block)
    with compiling():  # the clock of a solve leaves it out, as all work done once a structure
        workload = budget.workload(structure, task.dtype == np.float64)
    return dataclasses.replace(
        task,
        structure=structure,
        operands=jax.tree.structure(operands),
        engines=engines,
        finishing=finishing if may_finish and not is_quadratic else Finishing.NEVER,
        workload=workload,
        has_large_block=has_large_block,
        lacks_finish=may_finish and lacks_finish,
    )


def memory_needs(asked: Request, structure: Structure) -> list[tuple[float, str]]:
    """With the Newton system of that structure."""
    with compiling():
        return [*_needs(asked.problem), budget.newton_needs(structure)]


def as_given(asked: Request) -> Plan:
    task, operands, p, origin, *_ = asked
    structure, is_fixed = task.structure, _is_fixed(p, origin)
    with compiling():
        is_dense = newton_plan(structure).elimination is None
    if is_fixed and is_dense:
        structure = dataclasses.replace(structure, implied=implied_rows(p))
    refuse_if_too_large(memory_needs(asked, structure))
    if is_fixed and p.quadratic is None and not structure.is_verbatim:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            balance = known_balance(structure, operands.inputs, task.dtype)
        operands = operands._replace(balance=balance)
    planned = asked.plan(Solve(fitted(task, structure, operands)), operands)
    if structure.is_verbatim:
        refuse_unless_feasible(planned.function.task, planned.operands)
    return planned


def plan_as_given(problem: Problem, method: Any, **options: Any) -> Plan:
    return as_given(request(problem, method, **options))
