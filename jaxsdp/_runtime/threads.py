"""Split a batch over the CPU's cores. One compiled program uses only one of them."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from jaxsdp._runtime.function import BatchFunction, batch_size
from jaxsdp._runtime.traced import uses_x64

_LONGEST_PART = 64  # in chunks: it bounds the memory of a call, and the wait after Ctrl-C
_all_cores = threading.Lock()
_blas = functools.cache(ThreadpoolController)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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

    # BLAS's own threads would fight ours for the cores. Its limit is the process's, hence the lock.
    with _all_cores, _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
        list(pool.map(solve_part, range(0, size, length)))
    return jax.device_put(results)
