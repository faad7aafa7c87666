"""A whole solve in scaled units: run the driver, polish, and try again where that may help."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._core import start
from jaxsdp._core.driver import Driver, Record, settled
from jaxsdp._core.polish import Linearisation, blank_linearisation, polish
from jaxsdp._core.sdp import Point
from jaxsdp._core.status import INACCURATE_TOL, Status
from jaxsdp._linalg.blocks import select

_TIGHTENING = 1e-3
_MAX_TIGHTENINGS = 2
_CLEAR_MISS, _FAILURE = 1e-6, 1e-2


class Result(NamedTuple):
    record: Record
    linearisation: Linearisation | None
    trusted: Array


class _Attempt(NamedTuple):
    point: Point
    pending: Array
    abandoned: Array
    tol: Array
    colds: Array  # how many attempts began at the cold start
    tightenings: Array
    interior: Record  # the driver's own, before any polish
    result: Result


def _polished(driver: Driver, record: Record, move: bool) -> tuple[Result, Array]:
    """The better of the polished and the interior point, and whether the polish converged."""
    sdp, usable = driver.sdp, record.assessment.score <= INACCURATE_TOL
    usable &= record.status == Status.STALLED
    point = select(usable, record.best.times(1 / record.best.tau), start.cold(sdp))
    outcome = polish(sdp, point, usable, move)
    assessment = driver.monitor.assess(outcome.point, sdp.residuals(outcome.point))
    better = usable & move & (assessment.score <= record.assessment.score)
    best, assessment = select(better, (outcome.point, assessment), (record.best, record.assessment))
    record = record._replace(best=best, assessment=assessment)
    trusted = usable & move & outcome.converged & outcome.regular
    return Result(record, outcome.linearisation, trusted), ~usable | outcome.converged


def solve_scaled(
    driver: Driver,
    valid: Array,
    tol: Array,
    initial: Point | None,
    history: bool,
    linearise: bool,
    move: bool,
) -> tuple[Result, Array]:
    """The result, and the lanes that the driver left unfinished.

    `linearise` factors the optimality conditions at the end, and `move` polishes the point.
    """
    sdp, cold = driver.sdp, start.cold(driver.sdp)
    never, most_colds = jnp.zeros_like(valid), 2 if driver.method.embeds else 3

    def attempt(a: _Attempt) -> _Attempt:
        end = driver.run(
            a.point, a.interior, a.pending, a.tol, (a.colds == 1) & (a.tightenings == 0)
        )
        record = end.record
        result, exact = (
            _polished(driver, record, move) if linearise else (Result(record, None, never), ~never)
        )
        open_ended = a.pending & ~end.active & (record.status == Status.STALLED)
        score = result.record.assessment.score
        # A warm start must not change the outcome. A cold one is repeated from a large point after
        # a clear miss, and seen through to its end if that fails too.
        bound = jnp.where(a.colds == 1, _CLEAR_MISS, _FAILURE)
        missed = score > jnp.where(a.colds == 0, tol, jnp.maximum(100 * tol, bound))
        restart = open_ended & (missed | end.growth.outgrown) & (a.colds < most_colds)
        # The polish fails while the rank is not yet visible; more iterations reveal it.
        reached = record.assessment.score <= a.tol
        tighten = open_ended & move & ~exact & reached & (a.tightenings < _MAX_TIGHTENINGS)
        return _Attempt(
            select(restart, select(a.colds == 1, start.cold(sdp, large=True), cold), record.best),
            restart | tighten,
            a.abandoned | end.active,
            jnp.where(tighten, _TIGHTENING * record.assessment.score, a.tol),
            a.colds + restart,
            a.tightenings + tighten,
            record,
            result,
        )

    point, zero = cold if initial is None else start.warm(sdp, initial), valid.astype(jnp.int32) * 0
    record = driver.blank_record(cold, valid, history)
    blank = Result(record, blank_linearisation(sdp) if linearise else None, never)
    first = _Attempt(point, valid, never, tol, zero + (initial is None), zero, record, blank)
    last = lax.while_loop(
        lambda a: driver.is_busy(a.pending & (a.colds <= most_colds)), attempt, first
    )
    result = last.result._replace(record=settled(last.result.record, tol))
    return result, last.abandoned | last.pending
