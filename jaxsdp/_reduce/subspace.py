"""Where the cost and all rows of a block share a null vector, S is singular whatever y is.

Then S = V U V' for a principal submatrix U, and the other indices can go. X is zero there.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._reduce import null_spaces
from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.congruence import Congruence, congruence, gathered, shrinking
from jaxsdp._reduce.linear import ROUNDING, Linear, selection
from jaxsdp._reduce.null_spaces import NullSpace
from jaxsdp._reduce.program import Answer, Data, Program, remembered


class Subspace(Reduction):
    congruence: Congruence

    def posed(self, given: Data) -> Data:
        return given._replace(c=self.congruence.taken(given.c))

    def start(self, given: Data, point: Answer) -> Answer:
        return Answer(self.congruence.restricted(point.x), point.y, self.congruence.taken(point.s))

    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        return Answer(self.congruence.padded(found.x), found.y, self.congruence.lifted(found.s))

    def determines(self, gradient: Answer, found: Answer) -> Any:
        """Only V'X V is determined."""
        own = self.congruence
        outside = gathered(gradient.x - own.lifted(own.taken(gradient.x)), own.outer)
        return abs(outside).max() <= 100 * ROUNDING * abs(gradient.x).max()


def _of_rows(p: Program) -> dict[int, Any]:
    """For each block whose rows have common null vectors, a basis of those."""
    row, column, values, _ = Linear.of(p.A)
    block, i, j = p.places(column)
    at, first = p.orders[block] > 1, np.cumsum([0, *p.orders])
    lines = np.unique(row[at] * first[-1] + (first[block] + i)[at], return_inverse=True)[1]
    shape = lines.max(initial=0) + 1, first[-1]
    stacked = Linear(lines, (first[block] + j)[at], values[at], shape).matrix()
    if (space := null_spaces.of_equations(stacked)) is None:
        return {}
    owner = np.searchsorted(first, space.free, "right") - 1
    return {
        int(k): space.basis[first[k] : first[k + 1]][:, owner == k]
        for k in np.unique(owner)
        if p.orders[k] > 1
    }


def _range(C: np.ndarray, candidates: Any) -> NullSpace | None:
    """V, if C has a null vector among the combinations of the candidates."""
    images, terms = (C + C.T) @ candidates, np.abs(C + C.T) @ abs(candidates)
    images = scipy.sparse.csr_array(np.where(np.abs(images) > ROUNDING * terms, images, 0))
    if (shared := null_spaces.of_equations(images)) is None or not len(shared.free):
        return None
    return null_spaces.of_equations((candidates @ shared.basis).T)


def on_subspace(p: Program) -> Link | None:
    candidates = remembered(("null vectors", p.rows_key), lambda: _of_rows(p))
    spaces = {k: V for k, own in candidates.items() if (V := _range(p.matrix(p.c, k), own))}
    if not spaces or not (found := congruence(p, spaces, np.zeros(0, int))):
        return None
    reduction, A = Subspace(found[0]), p.A @ selection(found[0].kept, len(p.c)).T
    program = p.posed(found[1], A, reduction.posed(p.data))
    return Link(reduction, program, f"All data share a null vector, which {shrinking(p, spaces)}.")
