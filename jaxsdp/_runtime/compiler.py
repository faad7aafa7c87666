"""Compile programs outside `jit`: side by side, once for all processes, and as well as repays.

XLA's optimiser takes more than half of the time to compile, and makes a lone solve two or three
times faster. So programs may start without it, and get it once they have run for long enough.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp._runtime import cache, internals
from jaxsdp._runtime.collector import without_collections
from jaxsdp._runtime.recipe import Recipe

_REPAID = 0.25  # the time that quick programs have run, over the time that they took to compile
_LEAST_CALLS = 2


class _Clock(threading.local):
    compiling = 0.0


_clock = _Clock()


def solving_time() -> float:
    """A clock that stops while this thread compiles or loads a program."""
    return time.perf_counter() - _clock.compiling


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    began, before = time.perf_counter(), _clock.compiling
    try:
        yield
    finally:
        _clock.compiling = before + time.perf_counter() - began


def announce() -> None:
    print("jaxsdp: compiling", file=sys.stderr, flush=True)


def beside(work: Callable[..., Any], *args: Any) -> Future[Any]:
    """In another thread. XLA holds no lock of Python's, so tracing and Ctrl-C go on meanwhile."""
    pool = ThreadPoolExecutor(1, "jaxsdp")
    try:
        return pool.submit(work, *args)
    except RuntimeError:  # Python is shutting down, and starts no thread
        done: Future[Any] = Future()
        done.set_result(work(*args))
        return done
    finally:
        pool.shutdown(wait=False)


class _Code(NamedTuple):
    executable: Any
    tables: Any
    cost: float  # seconds of compiling
    shapes: Any  # of its results

    def placed(self) -> _Code:
        with jax.enable_x64(True):  # so that each table keeps its type
            return self._replace(tables=jax.device_put(self.tables))


def _compiled(lowered: Any, options: dict[str, Any], code: _Code, stem: Any, entry: str) -> _Code:
    began = time.perf_counter()
    executable, is_fresh = cache.freshly(lambda: lowered.compile(options))
    code = code._replace(executable=executable, cost=time.perf_counter() - began)
    if stem and is_fresh:
        with contextlib.suppress(Exception):
            cache.store(stem, entry, code._replace(executable=internals.serialize(code.executable)))
    return code.placed()


def _loaded(code: _Code) -> _Code | None:
    """None if XLA refuses it."""
    with contextlib.suppress(Exception):
        internals.bind_potrf(np.float64)  # a stored program takes LAPACK for granted
        devices = jax.local_devices()[:1]
        executable = internals.deserialize(*code.executable, execution_devices=devices)
        return code._replace(executable=executable).placed()
    return None


def _entry(name: str, is_quick: bool) -> str:
    return f"{name}-quick" if is_quick else name


class Program:
    """One compiled function. It starts to load or compile at once, and a call waits for that."""

    def __init__(self, family: Family, name: str, recipe: Callable[[], Recipe]) -> None:
        self._family, self._name, self._make = family, name, recipe
        self._recipe: Recipe | None = None
        self._code: _Code | None = None
        self.start()

    def start(self) -> None:
        with compiling():
            for is_quick in (False, True) if self._family.may_be_quick else (False,):
                if stored := cache.load(self._family.stem, _entry(self._name, is_quick)):
                    self._await(beside(_loaded, stored), is_quick, stored.shapes)
                    return
            self._compile()

    def _await(self, future: Future[Any], is_quick: bool, shapes: Any) -> None:
        self._future, self._code, self.is_quick, self.shapes = future, None, is_quick, shapes

    def _compile(self) -> None:
        with without_collections():
            self._recipe = recipe = self._recipe or self._make()
            is_quick = self._family.may_be_quick and bool(recipe.may_be_quick)
            lowered, tables = recipe.lower(is_quick)
        options = recipe.options | (internals.quick_options() if is_quick else {})
        place = self._family.stem, _entry(self._name, is_quick)
        code = _Code(None, tables, 0, recipe.shapes)
        self._await(beside(_compiled, lowered, options, code, *place), is_quick, code.shapes)

    def wait(self) -> _Code:
        while (code := self._code) is None:
            with compiling(), self._family.lock:
                if self._future.exception():  # the next call tries again
                    self._family.programs.pop(self._name, None)
                self._code = self._future.result()
                if self._code is None:
                    self._compile()
                elif not self.is_quick:
                    self._recipe = None
        return code

    def __call__(self, *args: Any) -> Any:
        executable, tables, cost, _ = self.wait()
        if not self.is_quick:
            return executable(tables, *args)
        began = time.perf_counter()
        results = jax.block_until_ready(executable(tables, *args))
        self._family.ran += time.perf_counter() - began
        self._family.costs[self._name] = cost
        return results


class Family:
    """The programs that serve one kind of call."""

    def __init__(self, stem: Path | None) -> None:
        self.stem, self.may_be_quick = stem, jax.default_backend() == "cpu"
        self.programs: dict[str, Program] = {}
        self.lock = threading.RLock()
        self.ran = 0.0  # seconds in quick programs,
        self.costs: dict[str, float] = {}  # and what each took to compile
        self._calls = 0

    def program(self, name: str, recipe: Callable[[], Recipe]) -> Program:
        with self.lock:
            if name not in self.programs:
                self.programs[name] = Program(self, name, recipe)
            return self.programs[name]

    def begin_call(self) -> None:
        """Quick programs give way only here, so that one call runs one kind of code."""
        self._calls += 1
        with self.lock:
            if self._calls > _LEAST_CALLS and self.ran > _REPAID * sum(self.costs.copy().values()):
                self.may_be_quick = False
                for program in list(self.programs.values()):
                    if program.is_quick:
                        program.start()
