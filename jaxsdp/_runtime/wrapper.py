"""Cut a function around the solve in it, so that outside `jit` the solve is a call of its own.

Only such a call gets threads, stages and the cache on disk.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from jaxsdp._runtime import cache
from jaxsdp._runtime.compiler import Family, compiling
from jaxsdp._runtime.eager import is_unplaced
from jaxsdp._runtime.function import BatchFunction, batch_size
from jaxsdp._runtime.primitive import call
from jaxsdp._runtime.recipe import Recipe
from jaxsdp._runtime.resident import resident
from jaxsdp._runtime.threads import thread_count
from jaxsdp._runtime.traced import uses_x64

_BRIEF = 0.005  # seconds an iteration
_REPAYING_CALLS = 300


class _Seam(NamedTuple):
    function: BatchFunction
    passed: int  # so many values go from before the solve to after it
    results: Any  # their tree


class _Traced(NamedTuple):
    seam: _Seam
    before: Any
    after: Any


def _cut(traced: Any) -> _Traced:
    closed, jaxpr = traced.jaxpr, traced.jaxpr.jaxpr
    index = next(k for k, e in enumerate(jaxpr.eqns) if e.primitive.name == "jaxsdp")
    early, solve, late = jaxpr.eqns[:index], jaxpr.eqns[index], jaxpr.eqns[index + 1 :]
    read = {v for e in late for v in e.invars if isinstance(v, Var)}
    read.update(v for v in jaxpr.outvars if isinstance(v, Var))
    passed = [v for v in (*jaxpr.invars, *(v for e in early for v in e.outvars)) if v in read]

    def part(**fields: object) -> Any:
        run = jaxpr_as_fun(ClosedJaxpr(jaxpr.replace(**fields), closed.consts))
        return jax.jit(lambda *arrays: run(*arrays))

    return _Traced(
        _Seam(solve.params["function"], len(passed), jax.tree.structure(traced.out_info)),
        part(eqns=early, outvars=[*passed, *solve.invars]),
        part(eqns=late, invars=[*passed, *solve.outvars]),
    )


def _shapes(types: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]


def _is_traced(arrays: Sequence[Array]) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in arrays)


class _Parts:
    """A wrapper for one kind of arguments. It is traced only if the cache lacks something."""

    def __init__(self, trace: Callable[[], Any], key: Any) -> None:
        self._traced = functools.cache(lambda: _cut(trace()))
        self._family = Family(cache.stem(key))
        self.slowed_calls = 0  # under `grad`, JAX spends some milliseconds more on parts
        with compiling():
            self._seam = cache.remembered(self._family.stem, "seam", lambda: self._traced().seam)

    def _run(self, name: str, arrays: Sequence[Array]) -> list[Array]:
        if _is_traced(arrays) or not is_unplaced(arrays):
            return getattr(self._traced(), name)(*arrays)
        shapes = tuple(_shapes(list(map(jax.typeof, arrays))))
        return self._family.program(
            name,
            lambda: Recipe(
                getattr(self._traced(), name).__wrapped__, shapes, {}, may_be_quick=True
            ),
        )(*arrays)

    def __call__(self, arrays: Sequence[Array]) -> Any:
        function, passed, tree = self._seam
        self._family.begin_call()
        values = self._run("before", arrays)
        results = call(function, *values[passed:])
        if _is_traced(arrays):
            size = batch_size(values[passed:])
            is_brief = size * function.iteration_time < _BRIEF
            self.slowed_calls += is_brief and thread_count(function, size) == 1
        return tree.unflatten(self._run("after", [*values[:passed], *results]))


class Wrapper:
    """Like `jax.jit(f)`, for an `f` with one solve, that takes a list of arrays and a static value.

    `state` is all else that its program depends on.
    """

    def __init__(self, f: Callable[..., Any], state: Any) -> None:
        jitted = self._jitted = jax.jit(f, static_argnums=1)

        @resident
        def parts(types: Sequence[Any], static: Any, x64: bool) -> _Parts:
            return _Parts(lambda: jitted.trace(_shapes(types), static), (state, types, static))

        self._parts = parts

    def __call__(self, arrays: Sequence[Array], static: Any) -> Any:
        types = tuple(map(jax.typeof, arrays))
        meshes = jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)
        if not all(mesh.empty for mesh in meshes):
            return self._jitted(arrays, static)
        with jax.disable_jit(False):
            parts = self._parts(types, static, uses_x64())
            if parts.slowed_calls >= _REPAYING_CALLS and _is_traced(arrays):
                return self._jitted(arrays, static)
            return parts(arrays)
