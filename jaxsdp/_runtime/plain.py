"""Tell which equations of a jaxpr need no library, and turn sums and products into plain loops."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Primitive,
    jaxprs_in_params,
)
from jax.interpreters import mlir

from jaxsdp._runtime.loops import accumulate, slab, with_slab
from jaxsdp._runtime.target import unfused

_NAMES = """
abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
convert_element_type copy custom_jvp_call div dynamic_slice dynamic_update_slice eq exp expm1
gather ge gt
integer_pow iota is_finite jit le log log1p lt max min mul ne neg not optimization_barrier or
pad pow reduce_and reduce_or rem reshape rev rsqrt scan select_n sign sin slice split sqrt
square squeeze stack stop_gradient sub transpose unstack while
"""
_PLAIN = frozenset(_NAMES.split())
_STRAIGHT = _PLAIN - {"cond", "while", "scan", "jit", "custom_jvp_call"}
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
SMALL_ARRAY = 2**16

# Stands for a Python function of its operands, which is traced when the program is lowered.
_deferred = Primitive("jaxsdp_deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, function, results: results)
mlir.register_lowering(
    _deferred,
    lambda ctx, *args, function, results: mlir.lower_fun(function, multiple_results=True)(
        ctx, *args
    ),
)


def _leading(x: Array, axes: Sequence[int]) -> Array:
    """x with the given axes merged into a first one."""
    moved = jnp.moveaxis(x, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])


@functools.cache
def _reduction(name: str, axes: tuple[int, ...]) -> Callable[[Array], list[Array]]:
    def reduce(x: Array) -> list[Array]:
        terms = _leading(x, axes)
        if not len(terms):
            return [
                jnp.full(
                    terms.shape[1:],
                    {"reduce_sum": 0, "reduce_max": -jnp.inf}.get(name, jnp.inf),
                    x.dtype,
                )
            ]
        return [accumulate(lambda term: term, [terms], _REDUCTIONS[name])[0]]

    return reduce


@functools.cache
def _contraction(dimensions: Any) -> Callable[[Array, Array], list[Array]]:
    (left_sum, right_sum), (left_batch, right_batch) = dimensions

    def contract(left: Array, right: Array) -> list[Array]:
        left, right = (
            _leading(
                jnp.moveaxis(x, (*summed, *batch), range(len(summed) + len(batch))),
                range(len(summed)),
            )
            for x, summed, batch in ((left, left_sum, left_batch), (right, right_sum, right_batch))
        )
        lead = 1 + len(left_batch)
        left, right = (
            jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - lead)),
            jnp.expand_dims(right, range(lead, left.ndim)),
        )
        if not len(left):
            return [jnp.zeros(jnp.broadcast_shapes(left.shape, right.shape)[1:], left.dtype)]
        return [unfused(lambda: accumulate(jnp.multiply, [left, right]))[0]]

    return contract


def _adds_to_rows(equation: JaxprEqn) -> bool:
    """Whether it is a scatter that adds whole rows, at indices that are in bounds."""
    if equation.primitive.name != "scatter-add":
        return False
    x, index, rows = (v.aval.shape for v in equation.invars)  # type: ignore[attr-defined]
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, len(x))), (0,), (0,))
    whole = len(index) == 2 and index[0] > 0 and rows[1:] == x[1:]
    promised = equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return whole and promised and equation.params["dimension_numbers"] == numbers


def _row_by_row(x: Array, index: Array, rows: Array) -> list[Array]:
    def add(k: Array, x: Array) -> Array:
        at = slab(index, k).reshape(())
        return with_slab(x, slab(x, at) + slab(rows, k), at)

    return [lax.fori_loop(0, len(rows), add, x)]


def is_plain(equation: JaxprEqn, all_small: bool) -> bool:
    avals: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(hasattr(aval, "size") for aval in avals):
        return False
    if any(aval.size > SMALL_ARRAY * (8 if all_small else 1) for aval in avals):
        return False
    if equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        left, right, result = avals
        work = result.size * math.prod(left.shape[axis] for axis in summed)
        same_type = left.dtype == right.dtype == result.dtype
        return same_type and (all_small or work <= max(left.size, right.size))
    if _adds_to_rows(equation):
        return True
    known = equation.primitive.name in _PLAIN or equation.primitive.name in _REDUCTIONS
    inner = jaxprs_in_params(equation.params)
    return known and all(is_plain(e, all_small) for jaxpr in inner for e in jaxpr.eqns)


def equations(jaxpr: Jaxpr) -> int:
    """With those of each call counted where it is made."""
    return sum(1 + sum(map(equations, jaxprs_in_params(e.params))) for e in jaxpr.eqns)


def code_size(equation: JaxprEqn) -> int:
    """Roughly how much code an equation becomes."""
    if _adds_to_rows(equation):
        return 12
    if equation.primitive.name in _REDUCTIONS or equation.primitive.name == "dot_general":
        return 30
    return 1 + sum(code_size(e) for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)


def inside(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation with `change` applied to its branches or its body."""

    def changed(parameter: Any) -> Any:
        if isinstance(parameter, Jaxpr):
            return change(parameter)
        if isinstance(parameter, ClosedJaxpr):
            return ClosedJaxpr(change(parameter.jaxpr), parameter.consts)
        if equation.primitive.name == "custom_linear_solve" and hasattr(parameter, "solve"):
            return parameter._replace(solve=changed(parameter.solve))  # only that one runs
        return tuple(map(changed, parameter)) if type(parameter) is tuple else parameter

    # Straight code has nothing to change, and JAX lowers each copy of it only once.
    if all(map(_is_straight, jaxprs_in_params(equation.params))):
        return equation
    return equation.replace(params={name: changed(x) for name, x in equation.params.items()})


def _is_straight(jaxpr: Jaxpr) -> bool:
    return all(e.primitive.name in _STRAIGHT for e in jaxpr.eqns)


def deferring(
    like: JaxprEqn, function: Callable[..., list[Array]], inputs: Any, outputs: Any
) -> JaxprEqn:
    params = {"function": function, "results": tuple(v.aval for v in outputs)}
    return like.replace(primitive=_deferred, params=params, invars=inputs, outvars=outputs)


def with_plain_loops(jaxpr: Jaxpr) -> Jaxpr:
    def looped(e: JaxprEqn) -> JaxprEqn:
        name = e.primitive.name
        if name in _REDUCTIONS:
            return deferring(e, _reduction(name, tuple(e.params["axes"])), e.invars, e.outvars)
        if name == "dot_general":
            return deferring(e, _contraction(e.params["dimension_numbers"]), e.invars, e.outvars)
        if _adds_to_rows(e):
            return deferring(e, _row_by_row, e.invars, e.outvars)
        return inside(e, with_plain_loops)

    return jaxpr.replace(eqns=list(map(looped, jaxpr.eqns)))
