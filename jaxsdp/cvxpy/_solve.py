"""Solve a cone program in the form that costs least."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._api.plan import plan, structure_of
from jaxsdp._driver.report import Table
from jaxsdp._driver.status import INACCURATE_TOL, Status
from jaxsdp._model.coupling import newton_plan
from jaxsdp._runtime.primitive import call
from jaxsdp._runtime.target import own_settings
from jaxsdp.cvxpy._forms import HARMLESS, Dual, Form, Primal, times
from jaxsdp.cvxpy._options import Options
from jaxsdp.cvxpy._program import Pattern, Values

_ROUNDINGS = 1000
_FEW_UNKNOWNS = 40  # up to which the count decides
# In nanoseconds, as `newton_plan` has them.
_UNKNOWN_TIME, _LEAST_TIME = 100, 5e4
_GRADIENT_STEPS = 20  # what conjugate gradients cost, in Newton systems


class Outcome(NamedTuple):
    """P x + c + A'z = 0. If the status is PRIMAL_INFEASIBLE, z is a certificate."""

    x: Any
    z: Any
    value: Any
    status: Any
    iterations: Any
    differentiable: Any
    errors: Any  # of the constraints, of the dual's, and the gap


def _time(form: Form) -> float:
    """The estimated time of an iteration's Newton system."""
    p, found = form.pattern, []
    sizes = len(p.A.arrays[0]), form.m, p.variables + 1, len(p.P.arrays[0])
    values = Values(*(jax.ShapeDtypeStruct((n,), np.float32) for n in sizes))
    with own_settings():
        jax.eval_shape(lambda v: found.append(structure_of(form.problem(v))), values)
    time = newton_plan(found[0]).time + _UNKNOWN_TIME * form.size + _LEAST_TIME
    return time * (_GRADIENT_STEPS if form.is_iterative else 1)


@functools.lru_cache(maxsize=64)
def form_of(pattern: Pattern) -> Form:
    best, *others = sorted([Dual(pattern), Primal(pattern)], key=lambda form: form.size)
    if best.size <= _FEW_UNKNOWNS:
        return best
    if len(pattern.P.arrays[0]) and (on_blocks := Primal(pattern, is_iterative=True)).is_possible:
        others.insert(0, on_blocks)
        if _GRADIENT_STEPS * on_blocks.size < best.size:  # so the others need not be planned
            best, others = on_blocks, [best, *others[1:]]
    least = _time(best)
    for form in others:
        if _UNKNOWN_TIME * form.size < least and (time := _time(form)) < least:
            best, least = form, time
    return best


def _regraded(
    pattern: Pattern, v: Values, x: Array, z: Array, status: Array, errors: Array
) -> Array:
    """A stall is only inaccurate if the residuals are the rounding of a huge solution's terms."""
    (row, column, _), A = pattern.A.arrays, jnp.abs(v.A)
    terms = times(A, (row, column), len(z), jnp.abs(x)), times(A, (column, row), len(x), jnp.abs(z))
    ratios = [
        t.max(initial=0) / (1 + jnp.abs(d).max(initial=0))
        for t, d in zip(terms, (v.b, v.c[:-1]), strict=True)
    ]
    rounding = _ROUNDINGS * np.finfo(float).eps * jnp.stack(ratios)
    explained = (errors[:2] <= jnp.maximum(rounding, INACCURATE_TOL)).all()
    explained &= (errors[:2].max() > INACCURATE_TOL) & (errors[2] <= HARMLESS)
    return jnp.where((status == Status.STALLED) & explained, jnp.int32(Status.INACCURATE), status)


def solve_cones(
    pattern: Pattern, v: Values, options: Options, change: Values | None = None
) -> Outcome:
    """`differentiable` speaks of all values, or of those that a generic `change` moves."""
    # The user's rules of promotion are for the user's own code.
    with jax.numpy_dtype_promotion("standard"):
        form = form_of(pattern)
        own, direction = dict(options), None
        if change is not None and not form.is_iterative:
            direction = jax.jvp(form.problem, jax.lax.stop_gradient((v,)), (change,))[1]
        method, table = (
            own.pop("method", "mehrotra"),
            Table() if own.pop("verbose", False) else None,
        )
        planned = plan(form.problem(v), method, table=table, change=direction, **own)
        solution = planned.solution(call(planned.function, *planned.operands))
        x, z, status = form.read(v, solution)
    value = v.c[-1] + x @ (v.c[:-1] + times(v.P, pattern.P.arrays, len(x), x) / 2)
    errors = jnp.abs(solution.errors).reshape(3, 2).max(1)
    errors = errors if isinstance(form, Primal) else errors[np.array([1, 0, 2], np.int32)]
    status = _regraded(pattern, v, x, z, status, errors)
    return Outcome(x, z, value, status, solution.iterations, solution.differentiable, errors)
