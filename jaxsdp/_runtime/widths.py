"""Choose the width of the chunks outside `jit`, where each new width would compile again."""

from __future__ import annotations

import collections
import math

from jaxsdp._runtime.function import Mask, Workload

_ITERATIONS = 15  # of a typical solve
# In seconds: what a chunk costs beside its members, what nobody notices, and a compilation.
_DISPATCH, _UNNOTICED, _COMPILING = 1e-3, 8e-3, 10.0


class Widths:
    """The first batch sets the width. Others use it too, until that has cost them a compilation.

    The costs are estimates, so the choice depends on the calls alone, and on no timer.
    """

    def __init__(self, workload: Workload, widest: float) -> None:
        self._member, self._widest = _ITERATIONS * workload.iteration_time, widest
        self._known: list[tuple[int, Mask]] = []
        self._lost: dict[int, float] = collections.defaultdict(float)

    def _cost(self, size: int, width: int) -> float:
        return -(-size // width) * (_DISPATCH + width * self._member)

    def choose(self, size: int, own: Mask) -> tuple[int, Mask]:
        """The width, and the operands that have it. A lone member can do with any."""
        cheap = 2 ** max(math.floor(math.log2(_UNNOTICED / self._member)), 0)
        ideal = int(min(max(size, cheap), self._widest)) if size > 1 else 1
        if fitting := [known for known in self._known if size == 1 or known[1] == own]:
            best = min(fitting, key=lambda known: self._cost(size, known[0]))
            self._lost[ideal] += self._cost(size, best[0]) - self._cost(size, ideal)
            if self._lost[ideal] < _COMPILING:
                return best
        self._known.append((ideal, own))
        self._lost[ideal] = 0
        return ideal, own
