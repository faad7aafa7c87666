"""Choose how a batch is cut outside `jit`, where each new way would compile again."""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

from jaxsdp._runtime.function import Mask, Workload

_ITERATIONS, _MOST_CHUNKS = 15, 64  # of a typical solve, and of one call
# In seconds: Python's work for one call of each stage, the longest call, what nobody notices, and
# a compilation.
_DISPATCH, _LONGEST, _UNNOTICED, _COMPILING = 2e-3, 1.0, 8e-3, 10.0
_BRIEF_CHUNK = 30 * _DISPATCH
_UNUSED = 0.03  # the cost of a member that a call has room for, over that of one that it solves


def dispatch_lanes(workload: Workload) -> float:
    """How many members take as long as Python's work for one more call."""
    return _DISPATCH / (_ITERATIONS * workload.iteration_time)


class Cut(NamedTuple):
    width: int  # the members of a chunk
    length: int  # the most that one call takes: a whole number of chunks
    own: Mask  # the operands that differ from member to member


class Cuts:
    """The first batch sets the cut. Others use it too, until that has cost them a compilation.

    The costs are estimates, so the choice depends on the calls alone, and on no timer.
    """

    def __init__(self, workload: Workload, widest: float) -> None:
        self._member, self._widest = _ITERATIONS * workload.iteration_time, widest
        self._known: list[Cut] = []
        self._lost: dict[Cut, float] = collections.defaultdict(float)

    def _cost(self, size: int, cut: Cut) -> float:
        chunks = math.ceil(size / cut.width)
        each_call = _DISPATCH + _UNUSED * cut.length * self._member
        return math.ceil(size / cut.length) * each_call + chunks * cut.width * self._member

    def choose(self, size: int, own: Mask, threads: int) -> Cut:
        """A lone member can do with any cut."""
        cheap = 2 ** max(math.floor(math.log2(_UNNOTICED / self._member)), 0)
        width = int(min(max(size, cheap), self._widest)) if size > 1 else 1
        chunks = min(size / (width * threads), _LONGEST / (width * self._member), _MOST_CHUNKS)
        is_long = width > 1 and chunks > 2 and width * self._member < _BRIEF_CHUNK
        ideal = Cut(width, width * (math.ceil(chunks) if is_long else 1), own)
        if fitting := [cut for cut in self._known if size == 1 or cut.own == own]:
            best = min(fitting, key=lambda cut: self._cost(size, cut))
            self._lost[ideal] += self._cost(size, best) - self._cost(size, ideal)
            if self._lost[ideal] < _COMPILING:
                return best
        self._known.append(ideal)
        self._lost[ideal] = 0
        return ideal
