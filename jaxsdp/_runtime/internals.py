"""The parts of JAX and jaxlib that are only there for speed, and may change without notice.

Each is None if it is missing, and its users then take a slower, public way.
"""

from __future__ import annotations

import functools
import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


prepare_lapack_call = _optional("jaxlib.lapack", "prepare_lapack_call")
set_xla_metadata = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
dce_jaxpr = _optional("jax.interpreters.partial_eval", "dce_jaxpr")
dce_rules = _optional("jax.interpreters.partial_eval", "dce_rules")
serialize = _optional("jax.experimental.serialize_executable", "serialize")
deserialize = _optional("jax.experimental.serialize_executable", "deserialize_and_load")
needs_devices = _optional("jax._src.dispatch", "prim_requires_devices_during_lowering")
register_cache = _optional("jax.extend.backend", "register_backend_cache")
has_backend = _optional("jax._src.xla_bridge", "backends_are_initialized")
jaxlib_version = _optional("jaxlib", "__version__")


def bind_potrf(dtype: Any) -> str | None:
    """Load LAPACK, and name its Cholesky factorisation for that type."""
    try:
        return prepare_lapack_call("potrf_ffi", np.dtype(dtype))
    except (TypeError, NotImplementedError):
        return None


def cholesky_in_place(P: Array) -> Array | None:
    """U with P = U'U in the upper triangle, or with NaN as its last entry.

    JAX's wrapper of the same call adds three passes over the matrix, two of them transposing.
    """
    if (name := bind_potrf(P.dtype)) is None:
        return None
    shapes = jax.ShapeDtypeStruct(P.shape, P.dtype), jax.ShapeDtypeStruct((), jnp.int32)
    call = jax.ffi.ffi_call(name, shapes, input_output_aliases={0: 0})
    U, info = call(P, uplo=np.uint8(ord("L")))
    last = jnp.where(info == 0, U[-1:, -1:], jnp.nan)
    return lax.dynamic_update_slice(U, lax.optimization_barrier(last), (len(P) - 1,) * 2)


@functools.cache
def _known(**options: Any) -> dict[str, Any]:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def older_generator() -> dict[str, Any]:
    """XLA's older code generator, if it still has one: it needs half the memory and less time."""
    return _known(xla_cpu_use_fusion_emitters=False)


def quick_options() -> dict[str, Any]:
    """For the shortest time to compile."""
    passes = "simplify-while-loops,while-loop-invariant-code-motion,cpu-parallel-task-assigner"
    level = _known(xla_backend_optimization_level=0, xla_cpu_parallel_codegen_split_count=1)
    return older_generator() | level | _known(xla_disable_hlo_passes=passes)
