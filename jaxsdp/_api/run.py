"""The one way of every problem: check, reduce, solve, map back, and verify on the user's data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._api.plan import Plan, plan_as_given, start_of
from jaxsdp._loop.audit import Audit
from jaxsdp._problem import checks
from jaxsdp._problem.origin import DIRECT
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._problem.status import is_ray, is_solved
from jaxsdp._reduce.base import Reduction, Variables
from jaxsdp._runtime.concrete import concrete
from jaxsdp._runtime.primitive import call

REDUCTIONS: list[type[Reduction]] = []  # each is offered what those before it have left


def _restored(
    problem: Problem, tree: Any, reduction: Reduction, options: Any, s: Solution
) -> Solution:
    """`s`, which solves the reduction's problem, as a verified answer to the given one."""

    def chosen(ray: Array, solution: Array) -> Array:
        dtype = jnp.result_type(s.value, 1j) if jnp.iscomplexobj(solution) else s.value.dtype
        return jnp.where(is_ray(s.status), ray, solution).astype(dtype)

    reduced = Variables(list(s.X), s.y, list(s.S), s.z, s.u)
    X, y, S, z, u = jax.tree.map(chosen, reduction.ray(reduced), reduction.solution(reduced))
    value, dual_value = s.value + reduction.offset, s.dual_value + reduction.offset
    s = dataclasses.replace(s, X=tree.unflatten(X), y=y, S=tree.unflatten(S), z=z, u=u)
    s = dataclasses.replace(s, value=value, dual_value=dual_value)
    shared = {name: options[name] for name in ("tol", "mu", "precision") if name in options}
    planned = plan_as_given(problem, "mehrotra", initial=s, **shared)
    (status,), (errors,) = call(Audit(planned.function.task), s.status[None], *planned.operands)
    solved, errors = is_solved(status), jnp.where(is_ray(status), s.errors, errors)
    # A member that has failed has no derivative.
    s = jax.tree.map(lambda x: jnp.where(solved, x, jax.lax.stop_gradient(x)), s)
    flag = s.differentiable & solved
    return dataclasses.replace(s, status=status, errors=errors, differentiable=flag)


def plan(
    problem: Problem,
    method: Any,
    reductions: Sequence[type[Reduction]] = REDUCTIONS,
    **options: Any,
) -> Plan:
    """The options are those of `plan_as_given`."""
    if not reductions:
        return plan_as_given(problem, method, **options)
    given = checks.check(problem)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        reduction = reductions[0].of(given)
        if not (reduction and (origin := reduction.origin(options.get("origin", DIRECT)))):
            return plan(problem, method, reductions[1:], **options)
        options["origin"] = origin
        if options.get("initial") is not None:
            options["initial"] = reduction.start(start_of(options["initial"], given))
    planned = plan(reduction.problem, method, reductions[1:], **options)
    undo = functools.partial(_restored, problem, given.tree, reduction, options)
    return planned._replace(undo=(*planned.undo, undo))


def run(problem: Problem, method: Any, **options: Any) -> Solution:
    return run_watched(problem, method, **options)[0]


def run_watched(problem: Problem, method: Any, **options: Any) -> tuple[Solution, Any]:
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
