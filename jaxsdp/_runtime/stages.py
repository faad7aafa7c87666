"""Compile a function in stages, so that outside `jit` its solve is a call of its own.

Only such a call can be split over threads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from jaxsdp._runtime.function import batch_size
from jaxsdp._runtime.primitive import call
from jaxsdp._runtime.threads import thread_count
from jaxsdp._runtime.traced import uses_x64


def _around(closed: ClosedJaxpr, index: int) -> Callable[..., list[Array]]:
    jaxpr, solve = closed.jaxpr, closed.jaxpr.eqns[index]
    early, late = jaxpr.eqns[:index], jaxpr.eqns[index + 1 :]
    read = {v for e in late for v in e.invars if isinstance(v, Var)}
    read.update(v for v in jaxpr.outvars if isinstance(v, Var))
    passed = [v for v in (*jaxpr.invars, *(v for e in early for v in e.outvars)) if v in read]

    def stage(**fields: object) -> Callable[..., list[Array]]:
        run = jaxpr_as_fun(ClosedJaxpr(jaxpr.replace(**fields), closed.consts))
        return jax.jit(lambda *arrays: run(*arrays))

    before = stage(eqns=early, outvars=[*passed, *solve.invars])
    after = stage(eqns=late, invars=[*passed, *solve.outvars])

    def run(*arrays: Array) -> list[Array]:
        values = before(*arrays)
        results = call(solve.params["function"], *values[len(passed) :])
        return after(*values[: len(passed)], *results)

    return run


def staged(jitted: Any) -> Callable[..., Any]:
    """Like `jitted`, which takes a list of arrays and then static arguments."""
    known: dict[Any, Callable[..., Any] | None] = {}

    def stages(types: Sequence[Any], *static: Any) -> Callable[..., Any] | None:
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        traced = jitted.trace(shapes, *static)
        for index, e in enumerate(traced.jaxpr.eqns):
            if e.primitive.name == "jaxsdp":
                size = batch_size([v.aval for v in e.invars])
                if thread_count(e.params["function"], size) > 1:
                    run, tree = _around(traced.jaxpr, index), jax.tree.structure(traced.out_info)
                    return lambda arrays: jax.tree.unflatten(tree, run(*arrays))
        return None

    def run(arrays: Sequence[Array], *static: Any) -> Any:
        types = tuple(map(jax.typeof, arrays))
        meshes = jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)
        if not all(mesh.empty for mesh in meshes):
            return jitted(arrays, *static)
        if (key := (types, static, uses_x64())) not in known:
            known[key] = stages(types, *static)
        return in_stages(arrays) if (in_stages := known[key]) else jitted(arrays, *static)

    return run
