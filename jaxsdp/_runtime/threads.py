"""Keep BLAS from starting threads of its own, where they would not pay."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxsdp._runtime import internals
from jaxsdp._runtime.limits import cores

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


def blas_for(iteration_time: float, threads: int) -> AbstractContextManager[None]:
    """Around work in so many threads of ours, which must wait for its results inside."""
    if jax.default_backend() != "cpu":
        return nullcontext()
    is_large = threads == 1 and iteration_time * cores() > _THREADED_BLAS
    return _blas_threads.at_most(cores() if is_large else 1)
