"""Advance an engine. Where there is a clock, in slices, which have no effect on the iterates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsdp._engines.base import Run
from jaxsdp._runtime.clock import solving_time
from jaxsdp._runtime.flow import Flow
from jaxsdp._verify.report import Row, Table

RING = 64  # rows of the table that one slice can hand to the host
# Seconds between two returns to Python. Each call maps its working memory afresh, which can cost
# half an iteration. Ctrl-C takes effect at the next return.
_SLICE, _PRINTED_SLICE, _BRIEF_SLICE = 3.0, 1.0, 0.5
_WORTHWHILE = 20  # iterations, beside which that cost is small
_SPEEDING = 8  # from one slice to the next, since later iterations may take longer


def print_latest(flow: Flow, table: Table | None, ring: Row | None, first: Any, last: Any) -> None:
    """Those iterations of a lone problem."""
    if table and ring:
        rows = np.array(list(map(flow.read, ring)))[..., 0]
        table.print_ring(rows, flow.read(first).item(), flow.read(last).item())


def in_slices(
    flow: Flow, advance: Callable[[Run, Any], Any], run: Run, table: Table | None, guess: float
) -> Run:
    """`advance` takes at most so many iterations, each of which may take `guess` seconds.

    It also says whether the attempt goes on, and gives the latest rows of the table. A run that
    is cut short comes back active.
    """
    if flow.is_traced:
        return advance(run, None)[0]  # type: ignore[no-any-return]
    longest, most = (_PRINTED_SLICE, RING - 1) if table else (_SLICE, 10**6)
    pace, is_busy, read, deadline = 1 / max(guess, 1e-4), True, flow.read, flow.deadline
    while is_busy and not flow.is_late:
        with deadline.noting_interrupt():
            first, began = run.iterations, solving_time()
            seconds = min(max(_WORTHWHILE / pace, _BRIEF_SLICE), longest, deadline.left / 2)
            count = max(min(int(seconds * pace), most), 1)
            run, goes_on, latest = advance(run, np.int32(count))
            deadline.has_point |= not flow.rehearses
            is_busy = bool(read(goes_on))
            pace = min(count / max(solving_time() - began, 1e-6), _SPEEDING * pace)
            if table and latest:
                print_latest(flow, table, latest, first, read(run.iterations) - is_busy)
            elif is_busy:
                flow.report(int(read(run.iterations).max()))
    return run
