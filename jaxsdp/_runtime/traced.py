"""A user's function as a value: traced once, and equal to another only if it computes the same."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(complex)}
_INLINED = ("jit", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def uses_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


@dataclasses.dataclass(frozen=True)
class Traced:
    """Takes the values that the function closed over, then its arguments."""

    key: Any = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> Any:
        raise TypeError("A traced function cannot be stored.")

    def __call__(self, captured: Sequence[Array], arguments: Sequence[Array]) -> list[Array]:
        constants = [
            x.astype(v.aval.dtype) for x, v in zip(captured, self.jaxpr.constvars, strict=True)
        ]
        return _evaluated(self.jaxpr, constants, arguments)


def traced(f: Callable[..., list[Array]], shapes: Sequence[Any]) -> tuple[Traced, list[Any]]:
    """`f` for arguments of those shapes, which may be 64-bit with x64 off, and what it captures."""
    closed = None
    if not uses_x64() and any(x.dtype in _WIDER.values() for x in shapes):
        # JAX remembers the type that it gave a NumPy array, whatever x64 has become since. So no
        # nested jit may keep a 64-bit trace, and an array that is already 32-bit spoils this one.
        with contextlib.suppress(TypeError), jax.enable_x64(True), jax.disable_jit():
            wide = jax.make_jaxpr(lambda *args: f(*args))(*shapes)
            jax.eval_shape(jaxpr_as_fun(wide), *shapes)
            closed = wide
    if closed is None:
        own = [x.update(dtype=jax.dtypes.canonicalize_dtype(x.dtype)) for x in shapes]
        closed = jax.make_jaxpr(lambda *args: f(*args))(*own)
    captured = [x.copy() if isinstance(x, np.ndarray) else x for x in closed.consts]
    # In newer JAX a jaxpr holds its constants, which must neither key the program nor outlive it.
    jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(captured)).jaxpr
    return Traced(_fingerprint(jaxpr), jaxpr), captured


def _evaluated(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """Run a jaxpr. What a 64-bit argument reaches is 64-bit, even if it was traced in 32 bits."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return jnp.asarray(atom.val, atom.aval.dtype) if _is_literal(atom) else values[atom]

    if all(x.dtype == v.aval.dtype for x, v in zip(arguments, jaxpr.invars, strict=True)):
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, list(constants)))(*arguments)
    for e in jaxpr.eqns:
        inputs = list(map(read, e.invars))
        if all(x.dtype == v.aval.dtype for x, v in zip(inputs, e.invars, strict=True)):
            variables = {v: x for v, x in zip(e.invars, inputs, strict=True) if not _is_literal(v)}
            alone = jaxpr.replace(
                constvars=[],
                invars=list(variables),
                outvars=e.outvars,
                eqns=[e],
                debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
            )
            results = jaxpr_as_fun(ClosedJaxpr(alone, []))(*variables.values())
        elif e.primitive.name in _INLINED:
            body = e.params.get("jaxpr") or e.params["call_jaxpr"]
            results = _evaluated(getattr(body, "jaxpr", body), getattr(body, "consts", []), inputs)
        else:
            results = e.primitive.bind(
                *(jnp.asarray(x, _WIDER.get(x.dtype)) for x in inputs),
                **{name: _widened(x) for name, x in e.params.items()},
            )
            results = results if e.primitive.multiple_results else [results]
        values.update(zip(e.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def _widened(parameter: Any) -> Any:
    if isinstance(parameter, ClosedJaxpr):

        def run(*arguments: Array) -> list[Array]:
            results = _evaluated(parameter.jaxpr, parameter.consts, arguments)
            return [jnp.asarray(x, _WIDER.get(x.dtype)) for x in results]

        avals: list[Any] = parameter.in_avals
        return jax.make_jaxpr(run)(*(a.update(dtype=_WIDER.get(a.dtype, a.dtype)) for a in avals))
    if type(parameter) is tuple:
        return tuple(map(_widened, parameter))
    return _WIDER.get(parameter, parameter) if isinstance(parameter, np.dtype) else parameter


def _fingerprint(x: Any) -> Any:
    """A hashable form of a jaxpr, or of a parameter in it. Its printed form leaves values out."""
    if isinstance(x, ClosedJaxpr) and x.jaxpr is not x:
        return _fingerprint(x.jaxpr), _fingerprint(list(x.consts))
    if isinstance(x, Jaxpr):
        made = [*x.constvars, *x.invars, *(v for e in x.eqns for v in e.outvars)]
        number = {v: k for k, v in enumerate(made)}

        def atoms(found: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(
                (_fingerprint(np.asarray(v.val)), v.aval) if _is_literal(v) else number[v]
                for v in found
            )

        steps = tuple((e.primitive, atoms(e.invars), _fingerprint(e.params)) for e in x.eqns)
        own = _fingerprint(list(getattr(x, "consts", ())))
        return tuple(v.aval for v in made), len(x.constvars), own, steps, atoms(x.outvars)
    if isinstance(x, dict):
        return _fingerprint(sorted(x.items()))
    if isinstance(x, list | tuple):
        return tuple(map(_fingerprint, x))
    if isinstance(x, np.ndarray | jax.Array):
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        data = np.asarray(jax.random.key_data(x) if is_key else x)  # type: ignore[arg-type]
        return x.shape, x.dtype, hashlib.sha256(data.tobytes()).digest()
    try:
        hash(x)
    except TypeError:
        return object()  # equal to nothing else
    return x
