"""Keep compiled solves on disk. JAX's own cache would still have to trace and lower them."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxsdp._runtime import internals
from jaxsdp._runtime.function import BatchFunction
from jaxsdp._runtime.primitive import standalone

_KEPT_BYTES = 2**29
_DIGEST = 32


def _processor() -> str:
    """Machine code may use any feature of the processor that it was compiled on."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.processor() + platform.node()


def _key(identity: bytes, operands: Sequence[Any]) -> str:
    digest = hashlib.sha256(identity)
    versions = sys.version, jax.__version__, internals.jaxlib_version, np.__version__
    machine = _processor(), os.cpu_count(), str(jax.devices()), os.environ.get("XLA_FLAGS")
    digest.update(repr((versions, machine, [(x.shape, x.dtype) for x in operands])).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _load(path: Path) -> Callable[..., Any]:
    data = path.read_bytes()
    if hashlib.sha256(data[_DIGEST:]).digest() != data[:_DIGEST]:
        raise ValueError("damaged")
    internals.bind_potrf(np.float64)  # the stored program takes LAPACK for granted
    return internals.deserialize(*pickle.loads(data[_DIGEST:]), execution_devices=jax.devices()[:1])


def _store(path: Path, compiled: Any) -> None:
    data = pickle.dumps(internals.serialize(compiled))
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        Path(folder, path.name).write_bytes(hashlib.sha256(data).digest() + data)
        Path(folder, path.name).replace(path)
    size = 0
    for entry in sorted(path.parent.glob("*.solve"), key=lambda entry: -entry.stat().st_mtime):
        size += entry.stat().st_size
        if size > _KEPT_BYTES:
            entry.unlink()


def compiled(
    function: BatchFunction, operands: Sequence[Any], identity: bytes | None
) -> Callable[..., Any]:
    """The function's program, kept on disk if it has an `identity` that tells it from all others.

    Whatever goes wrong with the cache only costs a compilation.
    """
    path = None
    if identity is not None:
        path = platformdirs.user_cache_path("jaxsdp") / f"{_key(identity, operands)}.solve"
    if path:
        with contextlib.suppress(Exception):
            return _load(path)
    program = standalone(function).lower(*operands).compile()
    if path:
        with contextlib.suppress(Exception):
            _store(path, program)
    return program
