"""Tell a person at a terminal why a call is taking long: that it compiles, or how far it is."""

from __future__ import annotations

import collections
import sys
import time
from concurrent.futures import Future, wait
from typing import Any

from jaxsdp._runtime.function import BatchFunction

_PATIENCE, _BETWEEN_LINES = 2.0, 10.0  # seconds
_earlier: collections.deque[dict[str, int]] = collections.deque(maxlen=256)


def _say(cause: str = "") -> None:
    print(f"jaxsdp: compiling {cause}".rstrip(), file=sys.stderr, flush=True)


def _is_watched() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _cause(traits: dict[str, int]) -> str:
    """What sets a call apart from the most similar one that has compiled before."""
    if not _earlier:
        return "for the first solve of this process"
    changes = ([x for x in traits if old.get(x) != traits[x]] for old in list(_earlier))
    if new := min(changes, key=len):
        return "for a new " + " and a new ".join(new)
    return "a stage or a derivative that no earlier call needed"


class Notice:
    """Of one call of a function, on a `batch` of some shape. Without a function, it is silent."""

    def __init__(self, function: BatchFunction | None = None, batch: Any = None) -> None:
        self._function, self._batch, self._cause = function, batch, ""
        self._due: float | None = None
        self._reported = 0.0

    def begin(self) -> None:
        """Before each program that has to be compiled."""
        if self._function and not self._cause:
            traits = self._function.traits | {"shape of the batch": self._batch}
            hashes = {name: hash(x) for name, x in traits.items()}
            self._cause = _cause(hashes)
            _earlier.append(hashes)
            if self._function.prints:
                _say()
            elif _is_watched():
                self._due = time.monotonic() + _PATIENCE
        if self._due is not None and time.monotonic() >= self._due:
            self.give()

    def watch(self, compiled: Future[Any]) -> None:
        if self._due is not None and wait([compiled], self._due - time.monotonic()).not_done:
            self.give()

    def progress(self, iterations: int, seconds: float) -> None:
        if seconds >= self._reported + _BETWEEN_LINES and _is_watched():
            self._reported = seconds
            print(
                f"jaxsdp: iteration {iterations} after {seconds:.0f} s", file=sys.stderr, flush=True
            )

    def give(self) -> None:
        if self._due is not None:
            self._due = None
            _say(self._cause)
