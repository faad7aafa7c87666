"""Choose how a batch is cut outside `jit`, where each new way would compile again."""

from __future__ import annotations

import math
from typing import NamedTuple

from jaxsdp._runtime.function import Mask, Workload

_MOST_CHUNKS = 64  # of one call
# In seconds: Python's work for one call of each stage, the longest call, what nobody notices, and
# a compilation.
_DISPATCH, _LONGEST, _UNNOTICED, _COMPILING = 2e-3, 1.0, 8e-3, 10.0
_BRIEF_CHUNK = 30 * _DISPATCH
_UNUSED = 0.03  # the cost of a member that a call has room for, over that of one that it solves


def dispatch_lanes(workload: Workload) -> float:
    """How many members take as long as Python's work for one more call."""
    return _DISPATCH / workload.solve_time


class Cut(NamedTuple):
    width: int  # the members of a chunk
    length: int  # the most that one call takes: a whole number of chunks
    own: Mask  # the operands that differ from member to member


class Cuts:
    """The first batch sets the cut. Others use it too, unless they would lose many seconds by it.

    A batch's length keeps the cut that it first got, so it never stalls later or rounds otherwise.
    """

    def __init__(self, workload: Workload, widest: float) -> None:
        self._member, self._widest = workload.solve_time, widest
        self._chosen: dict[tuple[int, Mask], Cut] = {}

    def _cost(self, size: int, cut: Cut) -> float:
        chunks = math.ceil(size / cut.width)
        each_call = _DISPATCH + _UNUSED * cut.length * self._member
        return math.ceil(size / cut.length) * each_call + chunks * cut.width * self._member

    def choose(self, size: int, own: Mask, threads: int) -> Cut:
        if (size, own) not in self._chosen:
            self._chosen[size, own] = self._best(size, own, threads)
        return self._chosen[size, own]

    def _best(self, size: int, own: Mask, threads: int) -> Cut:
        """A lone member can do with any cut."""
        cheap = 2 ** max(math.floor(math.log2(_UNNOTICED / self._member)), 0)
        width = int(min(max(size, cheap), self._widest)) if size > 1 else 1
        chunks = min(size / (width * threads), _LONGEST / (width * self._member), _MOST_CHUNKS)
        is_long = width > 1 and chunks > 2 and width * self._member < _BRIEF_CHUNK
        ideal = Cut(width, width * (math.ceil(chunks) if is_long else 1), own)
        known = [cut for cut in list(self._chosen.values()) if size == 1 or cut.own == own]
        best = min(known or [ideal], key=lambda cut: self._cost(size, cut))
        least = self._cost(size, ideal)
        return best if self._cost(size, best) - least < min(_COMPILING, least + _LONGEST) else ideal
