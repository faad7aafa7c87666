"""Keep compiled solves on disk. JAX's own cache would still have to trace and lower them."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jaxlib import lapack

from jaxsdp._batch.primitive import standalone
from jaxsdp._files.text import replacing
from jaxsdp._front.plan import Plan

_KEPT_BYTES = 2**29
_DIGEST = 32


def _processor() -> str:
    """Machine code may use any feature of the processor that it was compiled on."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.processor() + platform.node()


def _key(planned: Plan) -> str:
    task, digest = planned.function.task, hashlib.sha256()
    structure = task.structure
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    machine = _processor(), os.cpu_count(), str(jax.devices()), os.environ.get("XLA_FLAGS")
    shapes = structure.blocks, structure.equations, [(x.shape, x.dtype) for x in planned.operands]
    digest.update(repr((versions, machine, task, shapes, [k for k, _ in structure.parts])).encode())
    for indices in (structure.pattern, *(label for _, label in structure.parts)):
        for array in indices.arrays:
            digest.update(array.tobytes())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _load(path: Path) -> Callable[..., Any]:
    data = path.read_bytes()
    if hashlib.sha256(data[_DIGEST:]).digest() != data[:_DIGEST]:
        raise ValueError("damaged")
    # This binds the library, which the stored program takes for granted.
    lapack.prepare_lapack_call("potrf_ffi", np.dtype(np.float64))
    program, inputs, outputs = pickle.loads(data[_DIGEST:])
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, execution_devices=jax.devices()[:1]
    )


def _store(path: Path, compiled: Any) -> None:
    data = pickle.dumps(serialize_executable.serialize(compiled))
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with replacing(path) as file:
        file.write(hashlib.sha256(data).digest() + data)
    size = 0
    for entry in sorted(path.parent.glob("*.solve"), key=lambda entry: -entry.stat().st_mtime):
        size += entry.stat().st_size
        if size > _KEPT_BYTES:
            entry.unlink()


def compiled(planned: Plan, use_cache: bool) -> Callable[..., Any]:
    """The planned program. Whatever goes wrong with the cache only costs a compilation."""
    path = platformdirs.user_cache_path("jaxsdp") / f"{_key(planned)}.solve" if use_cache else None
    if path:
        with contextlib.suppress(Exception):
            return _load(path)
    program = standalone(planned.function).lower(*planned.operands).compile()
    if path:
        with contextlib.suppress(Exception):
            _store(path, program)
    return program
