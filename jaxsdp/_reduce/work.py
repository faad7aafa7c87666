"""The estimated time of an iteration, in nanoseconds, by which reductions are chosen."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from jaxsdp._linalg.dense import LANE_ORDER
from jaxsdp._linalg.elimination import TERM_TIME
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.structure import Structure
from jaxsdp._reduce.program import Program
from jaxsdp._runtime.clock import compiling

_GROUP_TIME = 1e7  # each order takes seconds to compile, which count as this much an iteration
_PADDED_ORDER = 64
_ENTRY_TIME = 20.0


def block_time(n: Any) -> Any:
    """Of one matrix among many: entry by entry if it is small, else by calls of LAPACK."""
    return np.where(n <= LANE_ORDER, 8.0 * n**3 + 60.0 * n**2, n**3 / 4 + 120.0 * n**2 + 3e4)


def padded_orders(orders: np.ndarray) -> tuple[tuple[int, ...], float]:
    """The few orders that small matrices are best padded to, and the time of all the matrices."""
    sizes, counts = np.unique(orders[orders > 1], return_counts=True)
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for last, n in enumerate(sizes.tolist()):
        firsts = range(last + 1) if n <= _PADDED_ORDER else [last]
        times = [best[k][0] + counts[k : last + 1].sum() * block_time(n) for k in firsts]
        time, first = min(zip(times, firsts, strict=True))
        best.append((time + _GROUP_TIME, (*best[first][1], n)))
    time, chosen = best[-1]
    small = tuple(itertools.takewhile(lambda n: n <= _PADDED_ORDER, chosen))
    return small, float(time - _GROUP_TIME * len(chosen))


def least_time(p: Program) -> float:
    """Without the Newton system's factorisation, which takes a search to estimate."""
    row, column, _, (m, _) = p.entries
    block, n = p.places(column)[0], p.orders.astype(float)
    entries = np.bincount(block, minlength=len(n)) / 2
    rows = np.bincount(np.unique(block * m + row) // max(m, 1), minlength=len(n))
    schur = np.minimum(entries**2, rows * (n**3 / 12 + entries)) + TERM_TIME * rows**2 / 2
    return padded_orders(p.orders)[1] + schur[n > 1].sum() + _ENTRY_TIME * (len(row) + m)


def iteration_time(p: Program, structure: Structure) -> float:
    with compiling():
        return float(least_time(p) + newton_plan(structure).time)
