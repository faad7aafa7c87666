"""The one loop: move, factor, judge, and ask the method for the next step."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._core import report
from jaxsdp._core.method import Iterate, Method, Step, paired
from jaxsdp._core.monitor import Assessment, Monitor
from jaxsdp._core.progress import Growth, Progress
from jaxsdp._core.schur import blank_factor, least_shift
from jaxsdp._core.sdp import Point, Sdp
from jaxsdp._core.status import INACCURATE_TOL, Status
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import Cholesky, cholesky, norm
from jaxsdp._linalg.target import fenced

_BACKTRACK = 0.8
_MAX_BACKTRACKS = 11


class Record(NamedTuple):
    """What outlasts one attempt. `best` holds the certificate of an infeasible problem."""

    best: Point
    assessment: Assessment
    status: Array
    iterations: Array
    history: report.History | None


class State(NamedTuple):
    point: Point
    step: Step  # not yet taken
    active: Array
    progress: Progress
    growth: Growth
    record: Record


class _Trial(NamedTuple):
    point: Point
    factors: list[list[Cholesky]]
    shares: Array  # (2, lanes): of the primal and the dual step
    failed: Array
    tries: Array


def _advance(point: Point, step: Step, active: Array) -> _Trial:
    """Take the step, shortened until both Cholesky factorisations succeed."""
    moving = active & (step.primal + step.dual > 0)

    def attempt(t: _Trial) -> _Trial:
        moved = point.moved(step.direction, t.shares[0] * step.primal, t.shares[1] * step.dual)
        factors = [list(map(cholesky, pair)) for pair in map(paired, moved.X, moved.S)]
        inside = [jnp.concatenate([f.succeeded for f in pair]).all(1) for pair in factors]
        failed = ~functools.reduce(jnp.logical_and, inside)
        # The embedding needs one step length for both sides.
        shorten = failed | (failed.any(0) & (step.direction.tau != 0))
        shares = jnp.where(shorten, _BACKTRACK ** (1 + t.tries // 2) * t.shares, t.shares)
        return _Trial(moved, factors, shares, failed.any(0), t.tries + 1)

    def unfinished(t: _Trial) -> Array:
        return (t.tries == 0) | ((t.failed & moving).any() & (t.tries < _MAX_BACKTRACKS))

    blank = [list(map(blank_factor, pair)) for pair in map(paired, point.X, point.S)]
    first = _Trial(point, blank, jnp.ones((2, len(active)), point.y.dtype), active, jnp.int32(0))
    return lax.while_loop(unfinished, attempt, first)


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    sdp: Sdp
    monitor: Monitor
    method: Method
    max_iter: int
    warm: bool
    table: report.Table | None
    spare: Array  # so many lanes may be left unfinished

    def blank_record(self, point: Point, valid: Array, history: bool) -> Record:
        infinite = jnp.full_like(point.tau, jnp.inf)
        rows = [jnp.stack([infinite] * count) for count in (6, 3, 2)]
        return Record(
            point,
            Assessment(rows[0], rows[1], infinite, infinite, rows[2], infinite),
            jnp.where(valid, Status.STALLED, Status.INVALID_INPUT).astype(jnp.int32),
            jnp.zeros(valid.shape, jnp.int32),
            report.blank_history(self.max_iter, infinite) if history else None,
        )

    def begin(self, point: Point, record: Record, active: Array) -> State:
        zero = jnp.zeros_like(point.tau)
        memory = self.method.blank_memory(self.sdp)
        step = Step(
            jax.tree.map(jnp.zeros_like, point), zero, zero, zero, least_shift(zero), memory
        )
        growth = Growth.since(point, self.sdp.layout.order)
        return State(point, step, active, Progress.none(zero), growth, record)

    def iterate(self, state: State, tol: Array, tentative: Array) -> State:
        sdp, monitor, record = self.sdp, self.monitor, state.record
        trial = _advance(state.point, state.step, state.active)
        point, sound = trial.point, state.active & ~trial.failed
        residuals = sdp.residuals(point)
        assessment = monitor.assess(point, residuals)
        certificates = monitor.certificates(point, residuals)

        optimal = sound & (assessment.score <= tol)
        proof = 1e-9 if point.y.dtype == jnp.float64 else 1e-4
        proven = (
            sound & ~optimal & (certificates.min(0) <= proof) & (record.status != Status.OPTIMAL)
        )
        keep = fenced(lambda: proven | (sound & (assessment.score < record.assessment.score)))
        best, best_assessment = select(keep, (point, assessment), (record.best, record.assessment))

        patience = min(self.method.patience(sdp.layout.order), 10**8)
        progress, stuck = state.progress.judged(assessment, certificates, tol, patience)
        stalled = ~sound | ~jnp.isfinite(assessment.score) | stuck
        taken = trial.shares * jnp.stack([state.step.primal, state.step.dual])
        growth = state.growth
        if not self.method.embeds:
            watched = tentative & sound & ~optimal
            growth = growth.judged(taken, point, assessment.gap, sdp.layout.order, watched)
            stalled |= growth.outgrown
        exhausted = record.iterations >= self.max_iter
        active = state.active & ~(optimal | proven | stalled | exhausted)
        infeasible = jnp.where(
            certificates[0] <= certificates[1], Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE
        )
        status = jnp.where(
            state.active & exhausted & ~optimal, Status.ITERATION_LIMIT, record.status
        )
        status = jnp.where(proven, infeasible, status).astype(jnp.int32)

        size = jnp.minimum(monitor.unit, 1) + jnp.abs(assessment.values).sum(0)
        wanted = jnp.maximum(tol, 1e-3 * jnp.minimum(assessment.score, 1e-2))
        accuracy = 0.05 * wanted * point.tau / (1 + norm(point.y) / (point.tau * size))
        iterate = Iterate(
            sdp,
            point,
            residuals._replace(primal=sdp.masked(residuals.primal)),
            trial.factors,
            assessment.gap,
            state.step.shift,
            tol,
            jnp.where(active, accuracy, jnp.inf),
            jnp.maximum(monitor.row_weights, 1),
            self.warm,
        )
        step = lax.cond(
            self.is_busy(active),
            lambda: self.method.step(iterate, state.step.memory),
            lambda: jax.tree.map(jnp.zeros_like, state.step),
        )

        history = record.history
        if history is not None or self.table:
            row = report.row(
                point, assessment, monitor.unit, taken, jnp.where(active, step.measure, jnp.nan)
            )
            if self.table:
                self.table.show(row, record.iterations, sound)
            if history is not None:
                history = report.stored(history, row, record.iterations, sound)
        record = Record(best, best_assessment, status, record.iterations + active, history)
        return State(point, step, active, progress, growth, record)

    def is_busy(self, lanes: Array) -> Array:
        return lanes.sum(dtype=jnp.int32) > self.spare

    def run(
        self, point: Point, record: Record, active: Array, tol: Array, tentative: Array
    ) -> State:
        """One attempt, from `point`, in the active lanes. Tentative ones may outgrow it."""
        return lax.while_loop(
            # Two parts of the state: given one, XLA spends seconds testing it for a counter.
            lambda state: self.is_busy(state.active & (state.record.iterations <= self.max_iter)),
            lambda state: self.iterate(state, tol, tentative),
            self.begin(point, record, active),
        )


def settled(record: Record, tol: Array) -> Record:
    """Name the outcome by the best point's errors."""
    error, status = record.assessment.with_copies, record.status
    final = (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)
    status = jnp.where(
        (status == Status.STALLED) & (error <= INACCURATE_TOL), Status.INACCURATE, status
    )
    status = jnp.where(~final & (error <= tol), Status.OPTIMAL, status)
    return record._replace(status=status.astype(jnp.int32))
