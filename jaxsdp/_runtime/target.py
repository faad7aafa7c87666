"""The platform that a program is being lowered for, and the hints to XLA that depend on it."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import source_info_util

_target: ContextVar[tuple[str, bool]] = ContextVar("target", default=("cpu", False))


@contextmanager
def lowering_for(platform: str, small: bool) -> Iterator[None]:
    token = _target.set((platform, small))
    try:
        yield
    finally:
        _target.reset(token)


def on_cpu() -> bool:
    return _target.get()[0] == "cpu"


def plans_for_cpu() -> bool:
    """A plan fixes shapes before its program has a platform, so it suits the default device."""
    return jax.default_backend() == "cpu"


def without_libraries() -> bool:
    """Whether the problem is so small that the whole solve is best compiled as one CPU kernel."""
    return _target.get() == ("cpu", True)


def always_optimises() -> bool:
    return os.environ.get("JAXSDP_OPTIMISE") == "1"


def compiles_in_haste() -> bool:
    """Whether the user has switched XLA's optimiser off. Our hints to it then only cost time."""
    return bool(jax.config.values.get("jax_disable_most_optimizations")) and not always_optimises()


def traced_once(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Reuse a kernel's trace for operands of the same shapes, which shortens the first call."""

    def decorate(f: Callable[..., Any]) -> Callable[..., Any]:
        numbers = 0, *(k + 1 for k in static)
        cached = jax.jit(lambda _, *args: f(*args), static_argnums=numbers, inline=True)
        return functools.wraps(f)(lambda *args: cached((_target.get(), compiles_in_haste()), *args))

    return decorate


def unfused(f: Callable[..., Any], *args: Any) -> Any:
    """Evaluate `f(*args)` as a loop of its own.

    XLA's CPU backend otherwise fuses it into its consumers, which recompute it for every use.
    It cannot fuse across a branch, and the barrier hides which branch is taken.
    """
    if not on_cpu() or compiles_in_haste():
        return f(*args)
    shapes = []

    def taken(*args: Any) -> Any:
        result = f(*args)
        shapes.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result))
        return result

    def never(*args: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, shapes[0] if shapes else jax.eval_shape(f, *args))

    return lax.switch(lax.optimization_barrier(jnp.int32(0)), [taken, never], *args)


def count_of(lanes: Array, also: Array) -> Array:
    """How many lanes have both, for a loop's condition.

    Given just one part of the loop's state, XLA spends seconds testing it for a counter.
    """
    return (lanes & also).sum(dtype=jnp.int32)


def zeros_like_result(f: Callable[..., Any], *args: Any) -> Any:
    """The first state of a loop that always runs, so that `f` is compiled once and not twice."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(f, *args))


@contextmanager
def _one_traceback() -> Iterator[None]:
    """JAX would record the stack of each operation, at a seventh of the time to trace and lower."""
    context = source_info_util.user_context(source_info_util.current().traceback)
    context.__enter__()
    try:
        yield
    finally:
        context.__exit__(None, None, None)  # given an error, it would rewrite that one's cause


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX's settings as the solver's own code needs them, whatever the user's are."""
    with (
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.check_tracer_leaks(False),  # it collects garbage after each of thousands of traces
        _one_traceback(),
    ):
        yield
