"""Use the CPU's cores: split a batch over threads, and keep BLAS from starting its own."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from jaxsdp._runtime import internals
from jaxsdp._runtime.function import BatchFunction, batch_size
from jaxsdp._runtime.limits import cores
from jaxsdp._runtime.traced import uses_x64

_LONGEST_PART = 64  # in chunks: it bounds the memory of a call, and the wait after Ctrl-C
_THREADED_BLAS = 0.8  # seconds an iteration times cores, from which BLAS's threads pay


@functools.cache
def _blas() -> Any:
    internals.bind_potrf(np.float64)  # only a library that is loaded can be found
    return ThreadpoolController().select(user_api="blas")


def _set_threads(library: Any, count: int) -> None:
    # The public method of newer versions ignores all threads but the first that has called it.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _may_be_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


class _BlasThreads:
    """BLAS's threads spin while they wait: against XLA's, and for ages on a busy machine.

    Most limits are the process's, so the first call in notes them, and the last out restores them.
    """

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0

    @contextmanager
    def at_most(self, count: int) -> Iterator[None]:
        with self._lock:
            if not self._calls:
                self._before = [(x, x.num_threads) for x in _blas().lib_controllers]
            self._calls += 1
        try:
            for library, before in self._before:
                _set_threads(library, min(before or count, count))
            yield
        finally:
            with self._lock:
                self._calls -= 1
                for library, before in self._before:
                    if before and (not self._calls or _may_be_per_thread(library)):
                        _set_threads(library, before)


_blas_threads = _BlasThreads()


def blas_for(function: BatchFunction) -> AbstractContextManager[None]:
    """Around a call of the function, which must wait for its results inside."""
    if jax.default_backend() != "cpu":
        return nullcontext()
    is_large = function.iteration_time * cores() > _THREADED_BLAS
    return _blas_threads.at_most(cores() if is_large else 1)


def thread_count(function: BatchFunction, size: int) -> int:
    """How many threads a batch of that size can keep busy."""
    if function.prints or size == 1 or jax.default_backend() != "cpu":
        return 1
    return max(min(cores(), size // function.lanes), 1)


def part_length(function: BatchFunction, size: int) -> int:
    """How many members one call of the program gets."""
    if (threads := thread_count(function, size)) == 1:
        return size
    count = threads * -(-size // (threads * _LONGEST_PART * function.lanes))
    return -(-size // count)


def in_threads(function: BatchFunction, run: Any, operands: Sequence[Any]) -> list[Array]:
    """Run the function's program on parts of one size, of which two may overlap."""
    size, x64, arrays = batch_size(operands), uses_x64(), list(map(np.asarray, operands))
    threads, length = thread_count(function, size), part_length(function, size)
    results = [np.empty((size, *shape), dtype) for shape, dtype in function.outputs]

    def solve_part(first: int) -> None:
        start = min(first, size - length)
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            parts = run(*(x if len(x) == 1 else x[start : start + length] for x in arrays))
        for whole, part in zip(results, parts, strict=True):
            whole[first : first + length] = np.asarray(part)[first - start :]

    with _blas_threads.at_most(1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(solve_part, range(0, size, length)))
    return jax.device_put(results)
