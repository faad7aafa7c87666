"""The time of a solve, and what ends one early. Only a solve outside `jit` has either."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar


class _Pauses:
    """The time in which some thread has been compiling."""

    def __init__(self) -> None:
        self.lock, self.depth, self.since, self.total = threading.Lock(), 0, 0.0, 0.0


_pauses = _Pauses()


def solving_time() -> float:
    """A clock that stops while a program compiles or loads."""
    with _pauses.lock:
        return (_pauses.since if _pauses.depth else time.perf_counter()) - _pauses.total


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    with _pauses.lock:
        _pauses.since = _pauses.since if _pauses.depth else time.perf_counter()
        _pauses.depth += 1
    try:
        yield
    finally:
        with _pauses.lock:
            _pauses.depth -= 1
            _pauses.total += 0 if _pauses.depth else time.perf_counter() - _pauses.since


class Deadline:
    """Of one call of a public function, through all of its attempts."""

    def __init__(self, seconds: float = math.inf, keeps_point: bool = False) -> None:
        self.seconds, self.began = seconds, solving_time()
        self.keeps_point = keeps_point  # Ctrl-C ends the solve at its best point
        self.has_point = self.is_interrupted = False

    @property
    def is_set(self) -> bool:
        return self.seconds < math.inf

    @property
    def left(self) -> float:
        return 0.0 if self.is_interrupted else self.began + self.seconds - solving_time()

    @contextlib.contextmanager
    def noting_interrupt(self) -> Iterator[None]:
        """Around a wait for iterations. A second Ctrl-C is not held back."""
        try:
            yield
        except KeyboardInterrupt:
            if self.is_interrupted or not (self.keeps_point and self.has_point):
                raise
            self.is_interrupted = True

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        token = _deadline.set(self)
        try:
            yield
        finally:
            _deadline.reset(token)


_deadline: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def current_deadline() -> Deadline:
    return _deadline.get() or Deadline()
