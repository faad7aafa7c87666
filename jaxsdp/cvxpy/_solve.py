"""Pose a cone program in the form that costs least, and read its outcome."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._api.choice import plan
from jaxsdp._api.factored import FactoredPlan
from jaxsdp._api.plan import Plan, structure_of
from jaxsdp._methods.low_rank import LowRank
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.precision import SINGLE
from jaxsdp._model.real_form import namespace
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._problem.status import INACCURATE_TOL, Status
from jaxsdp._reduce.linear import times
from jaxsdp._runtime.clock import compiling
from jaxsdp._runtime.target import own_settings
from jaxsdp._verify.report import Table
from jaxsdp.cvxpy._forms import HARMLESS, Dual, Form, Primal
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


class Watch(NamedTuple):
    """What `differentiable` is to speak of."""

    x: Any  # with z, the gradient of a generic function of the outputs
    z: Any
    change: Values  # a generic direction in which the values can move


def _time(form: Form) -> float:
    """The estimated time of an iteration's Newton system."""
    p, found = form.pattern, []
    sizes = len(p.A.arrays[0]), form.m, p.variables + 1, len(p.P.arrays[0])
    values = Values(*(jax.ShapeDtypeStruct((n,), np.float32) for n in sizes))
    with own_settings():
        jax.eval_shape(lambda v: found.append(structure_of(form.problem(v)[0])), values)
    time = newton_plan(found[0]).time + _UNKNOWN_TIME * form.size + _LEAST_TIME
    return time * (_GRADIENT_STEPS if form.is_iterative else 1)


@functools.lru_cache(maxsize=64)
def _form(pattern: Pattern, is_low_rank: bool) -> Form:
    if is_low_rank:  # the rank that is low is that of the model's own variables
        return Primal(pattern)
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


def form_of(pattern: Pattern, options: Options = ()) -> Form:
    method = dict(options).get("method")
    if isinstance(method, LowRank) and method.factored:
        raise ValueError("CVXPY needs whole matrices, so it cannot take LowRank(factored=True).")
    return _form(pattern, method == LowRank.name or isinstance(method, LowRank))


def _regraded(
    pattern: Pattern, v: Values, x: Array, z: Array, status: Array, errors: Array
) -> Array:
    """A stall is only inaccurate if the residuals are the rounding of a huge solution's terms."""
    (row, column, _), A, xp = pattern.A.arrays, abs(v.A), namespace(x, z, status)
    terms = times(A, (row, column), len(z), abs(x)), times(A, (column, row), len(x), abs(z))
    ratios = [
        t.max(initial=0) / (1 + abs(d).max(initial=0))
        for t, d in zip(terms, (v.b, v.c[:-1]), strict=True)
    ]
    rounding = _ROUNDINGS * np.finfo(float).eps * xp.stack(ratios)
    explained = (errors[:2] <= xp.maximum(rounding, INACCURATE_TOL)).all()
    explained &= (errors[:2].max() > INACCURATE_TOL) & (errors[2] <= HARMLESS)
    return xp.where((status == Status.STALLED) & explained, np.int32(Status.INACCURATE), status)


def _watching(form: Form, v: Values, problem: Problem, watch: Watch) -> dict[str, Any]:
    """The fields of an `Origin` that say the same of the form's problem."""
    v, dtype, change = jax.lax.stop_gradient(Values(*map(jnp.asarray, v))), v.b.dtype, None
    if not form.is_iterative:
        change = jax.jvp(lambda v: form.problem(v)[0], (v,), (watch.change,))[1]

    def function(X: list[Array], y: Array, u: Array) -> Array:
        x, z = form.read(v, X, y, u, is_ray=False)
        return x @ watch.x + z @ watch.z

    sizes = len(problem.b), len(problem.free[0]) if problem.free else 0
    zeros = [jnp.zeros(shape, dtype) for shape in (*sizes, *form.shapes)]
    return {"watched": jax.grad(function, (0, 1, 2))(zeros[2:], *zeros[:2]), "change": change}


def planned(
    pattern: Pattern,
    v: Values,
    options: Options,
    watch: Watch | None = None,
    rounding: float = 0.0,
    sample: Values | None = None,
) -> Plan | FactoredPlan:
    """Without a `watch`, `differentiable` is false. `rounding` is that of the values' sources.

    A `sample` has random values of the parameters, and so shows what is constant.
    """
    # The user's rules of promotion are for the user's own code.
    with jax.numpy_dtype_promotion("standard"):
        with compiling():
            form, own = form_of(pattern, options), dict(options)
        problem, origin = form.problem(v)
        # CVXPY lets a constant matrix pass as semidefinite whatever type it was computed in.
        origin = origin._replace(returns_X=False, rounding=rounding, quadratic_rounding=SINGLE)
        origin = origin._replace(sample=sample and form.problem(sample)[0])
        origin = origin._replace(**_watching(form, v, problem, watch)) if watch else origin
        method, table = own.pop("method", "auto"), Table() if own.pop("verbose", 0) else None
        return plan(problem, method, table=table, origin=origin, **own)


def outcome_of(
    pattern: Pattern, v: Values, options: Options, s: Solution, is_smooth: Any
) -> Outcome:
    form = form_of(pattern, options)
    with jax.numpy_dtype_promotion("standard"):
        x, z = form.read(v, s.X, s.y, s.u, s.status == Status.PRIMAL_INFEASIBLE)
        s = form.graded(v, s, x)
        value = v.c[-1] + x @ (v.c[:-1] + times(v.P, pattern.P.arrays, len(x), x) / 2)
        errors = abs(s.errors).reshape(3, 2).max(1)
        status = _regraded(pattern, v, x, z, s.status, errors)
    return Outcome(x, z, value, status, s.iterations, is_smooth, errors)
