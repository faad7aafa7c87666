"""Take the other side: the dual slack becomes the variable, and y becomes free variables.

    minimise -b'y   subject to   s + A'y = c,   s in the dual cones

That has a row for each coordinate, so it pays only once `equations.py` has eliminated y.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.linear import Linear, joined, selection
from jaxsdp._reduce.program import Answer, Data, Program


def onto_dual(kind: str, copies: int, alpha: Any = (), inverse: bool = False) -> Any:
    """The symmetric matrix that takes exponential or power cones onto their duals."""
    if kind == "power":
        weights = np.ravel([[a, 1 - a, 1] for a in alpha])
        return scipy.sparse.diags_array(1 / weights if inverse else weights)
    one = np.array([[0.0, -1, 0], [-1, -1, 0], [0, 0, 1]])
    one = scipy.sparse.coo_array(np.linalg.inv(one) if inverse else one)
    return scipy.sparse.kron(scipy.sparse.eye_array(copies), one, "csr")


def _onto_duals(p: Program, inverse: bool) -> Any:
    parts, done, powers = [], 0, 0
    for block, start in zip(p.blocks, p.offsets, strict=False):
        if block.kind in ("exponential", "power"):
            copies = block.size // 3
            own = onto_dual(block.kind, copies, p.alpha[powers : powers + copies], inverse)
            parts += [scipy.sparse.eye_array(start - done), own]
            done, powers = start + block.size, powers + copies * (block.kind == "power")
    return scipy.sparse.block_diag([*parts, scipy.sparse.eye_array(p.size - done)], "csr")


def triangle(p: Program) -> np.ndarray:
    """The coordinates that get a row: the upper triangles, and all that is no matrix."""
    each = np.arange(len(p.c))
    return each[each <= p.mirrored(each)]


class Swap(Reduction):
    rows: Linear  # the mean of each entry and its mirror image
    counts: np.ndarray  # of the coordinates in each of those means
    onto_dual: Linear
    from_dual: Linear

    swaps_sides: ClassVar[bool] = True

    def posed(self, given: Data) -> Data:
        costs = joined(np.zeros(self.onto_dual.shape[0]), -given.b)
        return Data(self.rows @ given.c, costs, -given.constant)

    def start(self, given: Data, point: Answer) -> Answer:
        size = self.onto_dual.shape[0]
        x = joined(self.from_dual @ point.s[:size], point.y)
        s = joined(self.onto_dual @ point.x[:size], np.zeros(len(point.y)))
        return Answer(x, -self.counts * (self.rows @ point.x), s)

    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        size = self.onto_dual.shape[0]
        free = len(given.c) - size
        x = joined(self.from_dual @ found.s[:size], -found.y[len(found.y) - free :])
        return Answer(x, found.x[size:], joined(self.onto_dual @ found.x[:size], np.zeros(free)))


def swapped(p: Program) -> Link:
    upper, onto = triangle(p), _onto_duals(p, inverse=False)
    lower = p.mirrored(upper)
    rows = (selection(upper, len(p.c)) + selection(lower, len(p.c))) / 2
    counts, back = 1.0 + (upper != lower), _onto_duals(p, inverse=True)
    swap = Swap(Linear.of(rows), counts, Linear.of(onto), Linear.of(back))
    A = scipy.sparse.hstack([rows[:, : p.size] @ onto, rows @ p.A.T])
    return Link(swap, p.posed(p.blocks, A, swap.posed(p.data)), "Took the other side.")
