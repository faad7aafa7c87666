"""Check the arguments of a solve, pick its compiled program, and shape that program's outputs."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp._api import checks
from jaxsdp._api.checks import Checked
from jaxsdp._api.origin import DIRECT, Origin
from jaxsdp._api.precision import SINGLE, Precision, precision_of
from jaxsdp._api.problem import Problem
from jaxsdp._api.redundancy import implied_rows
from jaxsdp._api.solution import Solution
from jaxsdp._api.sparse import Sparse
from jaxsdp._api.standard import (
    flat_blocks,
    has_fixed_rows,
    is_complex,
    standard_form,
    with_patterns,
)
from jaxsdp._driver.method import Method
from jaxsdp._driver.report import History, Table
from jaxsdp._methods.registry import resolve
from jaxsdp._model import budget, real_form
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.layout import Layout
from jaxsdp._model.structure import Frozen, Structure
from jaxsdp._programs.balance import known_balance
from jaxsdp._programs.solve import Solve
from jaxsdp._programs.task import Operands, PrimalDual, SolveInfo, Task
from jaxsdp._runtime.compiler import compiling
from jaxsdp._runtime.concrete import chosen_device, concrete
from jaxsdp._runtime.fork import refuse_if_forked
from jaxsdp._runtime.primitive import call

_RECORDED = 2000  # a theorem's bound can be millions
_DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}


def _scalar(x: Any, name: str, zero_allowed: bool) -> Any:
    x = checks.expect_shape(checks.array(x, name, real=True), (), name)
    if isinstance(x, np.ndarray) and (x < 0 or (x == 0 and not zero_allowed)):
        raise ValueError(f"{name} must be {'at least' if zero_allowed else 'above'} 0, not {x}.")
    return x


def _smoothing(mu: Any, p: Checked) -> list[Any]:
    """One number for all, or one for each block and then 0 for the inequalities' slacks."""
    if not isinstance(mu, list | tuple | dict):
        return [_scalar(mu, "mu", zero_allowed=True)[None]]
    named = checks.named_blocks(
        jax.tree.map(lambda x: x if hasattr(x, "shape") else np.asarray(x), mu), "mu", p.tree
    )[0]
    own = [_scalar(x, name, zero_allowed=True)[None] for name, x in named]
    return own + [np.zeros(1)] * (p.G is not None)


def _needs(p: Checked) -> list[tuple[float, str]]:
    sizes, dense = [], 0
    for C, A, cone in zip(p.C, p.A, p.cones, strict=True):
        doubled = is_complex(C) or is_complex(A)
        sizes.append(-C.size if C.ndim == 1 or cone else len(C) * (1 + doubled))
        dense += 0 if isinstance(A, Sparse) else C.size * (1 + 3 * doubled)
    return budget.solver_needs(len(p.b) + len(p.h) + len(p.c), sizes, dense)


def _initial(initial: Any, p: Checked, structure: Structure, precision: Precision) -> Any:
    """The flat X, y, S and u of an earlier solution, or of a point `(X, y, S)`."""
    z: Any
    u: Any
    if isinstance(initial, Solution):
        X, y, S, z, u = initial.X, initial.y, initial.S, initial.z, initial.u
    elif isinstance(initial, tuple) and len(initial) == 3:
        (X, y, S), z, u = initial, np.zeros(len(p.h)), np.zeros(len(p.c))
    else:
        raise ValueError("initial must be a Solution, or a tuple (X, y, S).")

    def vector(x: Any, name: str, like: Any) -> Any:
        label = f"initial.{name}"
        return precision.floated(checks.expect_shape(checks.vector(x, label), like.shape, label))

    y, z, u = vector(y, "y", p.b), vector(z, "z", p.h), vector(u, "u", p.c)
    X, S = (
        flat_blocks(
            checks.like_blocks(x, f"initial.{name}", p.tree, p.C), structure.blocks, precision, dual
        )
        for x, name, dual in ((X, "X", False), (S, "S", True))
    )
    spare = np.zeros(structure.m - len(y) - len(z))
    # The program fills in the slacks of the inequalities.
    return tuple(map(precision.operand, ([*X, np.zeros(len(z))], [y, -z, spare], [*S, z], [u])))


def _watched(given: Any, structure: Structure, precision: Precision) -> Any:
    X, y, u = given
    X = [np.zeros(structure.size)] if X is None else [x.reshape(-1) for x in X]
    y, u = ([x, np.zeros(size - len(x))] for x, size in ((y, structure.m), (u, structure.free)))
    return tuple(map(precision.operand, (X, y, u)))


def _solution(results: list[Any], structure: Structure, tree: Any) -> tuple[Solution, Any]:
    results = [x[0] for x in results]
    first, second = len(PrimalDual._fields), len(PrimalDual._fields) + len(SolveInfo._fields)
    answer, verdict = PrimalDual(*results[:first]), SolveInfo(*results[first:second])
    m, blocks = structure.equations, structure.user_blocks
    solution = Solution(
        tree.unflatten(real_form.split(answer.X, blocks, dual=False)),
        answer.y[:m],
        tree.unflatten(real_form.split(answer.S, blocks, dual=True)),
        answer.S[structure.size - structure.inequalities :],
        answer.u,
        answer.value,
        answer.dual_value,
        *verdict[:-1],
        History(*results[second:]) if results[second:] else None,
    )
    return solution, verdict.watched


# Under `vmap` or `grad` outside `jit`, each slice would be a call of its own.
_traced_solution = jax.jit(_solution, static_argnums=(1, 2))


class Plan(NamedTuple):
    function: Solve
    operands: list[Any]
    tree: Any  # of the blocks
    device: Any  # that the user has put the data on, if any

    def solution(self, results: list[Any]) -> tuple[Solution, Any]:
        """And whether the outputs that its origin watches have a derivative."""
        known, static = list(map(concrete, results)), (self.function.task.structure, self.tree)
        with jax.numpy_dtype_promotion("standard"):
            if any(x is None for x in known):
                return _traced_solution(results, *static)
            # On the host, since thousands of device slices would take seconds.
            return jax.device_put(_solution(known, *static), self.device)


def run(problem: Problem, method: str | Method, **options: Any) -> Solution:
    return run_watched(problem, method, **options)[0]


def run_watched(problem: Problem, method: str | Method, **options: Any) -> tuple[Solution, Any]:
    """Plan and solve. If a history proves too short, and that can be known, solve again."""
    planned = plan(problem, method, **options)
    solution, watched = planned.solution(call(planned.function, *planned.operands))
    length = planned.function.task.history
    if (
        length
        and (iterations := concrete(solution.iterations)) is not None
        and iterations >= length
    ):
        longer = {**options, "table": None, "recorded": 2 ** int(iterations).bit_length()}
        return run_watched(problem, method, **longer)
    return solution, watched


def structure_of(problem: Problem) -> Structure:
    """What the default method would be compiled for."""
    p = checks.check(problem)
    return standard_form(p, precision_of(p, np.dtype(np.float64)), True)[0]


def plan(
    problem: Problem,
    method: str | Method,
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
) -> Plan:
    """The arguments are those of `solve`.

    Without a `max_iter`, the history has room for at most `recorded` iterations.
    """
    refuse_if_forked()
    chosen = resolve(method)
    if precision not in _DEFAULT_TOL:
        raise ValueError(f"precision must be 'float64' or 'float32', not {precision!r}.")
    if max_iter is not None and (not isinstance(max_iter, numbers.Integral) or max_iter < 0):
        raise ValueError(f"max_iter must be a whole number, at least 0, not {max_iter!r}.")
    tol = _scalar(_DEFAULT_TOL[precision] if tol is None else tol, "tol", zero_allowed=False)
    p = checks.check(problem)
    mu = _smoothing(mu, p)
    if p.quadratic is not None:
        chosen.check_quadratic()
    checks.refuse_if_too_large(needs := _needs(p))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        types = precision_of(p, np.dtype(precision), origin)
        change, ties = origin.change, origin.ties
        is_fixed = change is None and has_fixed_rows(p)
        p = with_patterns(p) if is_fixed else p
        structure, function, inputs = standard_form(p, types, not chosen.embeds)
        if ties is not None and len(ties.rows):
            structure = dataclasses.replace(structure, tied=Frozen(ties.rows))
            inputs = inputs._replace(ties=types.operand([ties.roots]))
        with compiling():  # the clock of a solve leaves it out, as all work done once a structure
            is_dense = newton_plan(structure).elimination is None
        if is_fixed and is_dense:
            structure = dataclasses.replace(structure, implied=implied_rows(p))
        checks.refuse_if_too_large([*needs, budget.newton_needs(structure)])
        cone = Layout(structure).cone
        chosen = chosen.suited_to(cone)
        if any(not isinstance(x, np.ndarray) or x.any() for x in mu):
            inputs = inputs._replace(mu=types.operand(mu))
        start = None if initial is None else _initial(initial, p, structure, types)
        direction = None if change is None else standard_form(checks.check(change), types, True)[2]
        is_known = is_fixed and p.quadratic is None
        balance = known_balance(structure, inputs, types.working) if is_known else None
        watched = origin.watched and _watched(origin.watched, structure, types)
        leaves, operands = jax.tree.flatten(
            Operands(inputs, types.operand([tol]), start, direction, watched, balance)
        )
        if max_iter is None:
            max_iter = chosen.iteration_limit(cone.degree, warm=initial is not None)
        else:
            max_iter = recorded = int(max_iter)
        task = Task(
            structure,
            function,
            operands,
            chosen,
            max_iter,
            None if polish is None else bool(polish),
            table,
            min(max_iter, recorded) + 1 if history else 0,
            isinstance(initial, tuple),
            types.working,
            types.result,
            types.rounding,
            # What a function closes over may be of any type.
            max(types.quadratic_rounding, SINGLE * (function is not None)),
            origin.is_dual,
            origin.returns_X,
            budget.iteration_time(structure),
        )
        return Plan(Solve(task), [x[None] for x in leaves], p.tree, chosen_device(problem))
