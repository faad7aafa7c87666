"""Drop the rows that others imply. Their multipliers are zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxsdp._reduce import null_spaces
from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.linear import Linear, scattered, vanishes
from jaxsdp._reduce.program import Answer, Data, Program


class Implied(Reduction):
    kept: np.ndarray
    dropped: np.ndarray
    combinations: Linear  # of the rows, that vanish. Each has one of the dropped.

    def cancels(self, v: Any) -> Any:
        return vanishes(self.combinations.T @ v, abs(self.combinations).T @ abs(v))

    def posed(self, given: Data) -> Data:
        return given._replace(b=given.b[self.kept])

    def start(self, given: Data, point: Answer) -> Answer:
        return point._replace(y=(point.y - self.combinations @ point.y[self.dropped])[self.kept])

    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        return found._replace(y=scattered(found.y, self.kept, len(given.b)))

    def determines(self, gradient: Answer, found: Answer) -> Any:
        return self.cancels(gradient.y)


def implied_in(p: Program) -> Implied | None:
    """None if the rank is in doubt, or the rows contradict each other."""
    if (space := null_spaces.of_equations(p.A.T)) is None:
        return None
    found = Implied(space.pivots, space.free, Linear.of(space.basis))
    return found if found.cancels(p.b) else None


def without_implied(p: Program) -> Link | None:
    if (found := implied_in(p)) is None or not len(found.dropped):
        return None
    program = p.posed(p.blocks, p.A[found.kept], found.posed(p.data))
    return Link(found, program, f"Dropped {len(found.dropped)} rows that others imply.")
