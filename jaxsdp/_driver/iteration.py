"""One iteration: move, factor, judge, and ask the method for the next step."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._driver import report
from jaxsdp._driver.method import Iterate, Method, Step, paired
from jaxsdp._driver.monitor import Monitor, Weights, figures, relative_errors, worst
from jaxsdp._driver.progress import Growth, Progress
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import Cholesky, cholesky, norm
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._newton.schur import blank_factor, least_shift
from jaxsdp._runtime.target import unfused

_BACKTRACK = 0.8
_MAX_BACKTRACKS = 11


def ray_limits(like: Array) -> tuple[float, float]:
    """The ratio at which an iterate counts as a ray, and the one that is down to rounding."""
    return (1e-9, 1e-14) if like.dtype == jnp.float64 else (1e-4, 1e-5)


class Goal(NamedTuple):
    """What one attempt aims at."""

    tol: Array
    weights: Weights
    scales: Scales  # in which a solution is expected to have size one
    may_restart: Array  # it may end early, once it outgrows its start


class BestIterate(NamedTuple):
    """An attempt's best iterate: as a ray if `ratios` are finite, and otherwise as a solution."""

    point: Point
    score: Array
    ratios: Array  # (2, lanes): of (y, S) and of (X, u)

    @property
    def is_ray(self) -> Array:
        return jnp.isfinite(self.ratios).any(0)


class State(NamedTuple):
    point: Point
    step: Step  # not yet taken
    active: Array
    progress: Progress
    growth: Growth
    best: BestIterate
    iterations: Array
    history: report.History | None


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


def _improved(
    best: BestIterate, now: BestIterate, sound: Array, solved: Array
) -> tuple[BestIterate, Array]:
    """The better iterate, and whether a ray has become as good as it will get."""
    counts, exact = ray_limits(now.score)
    ratios = jnp.where((now.ratios <= counts) & ~solved, now.ratios, jnp.inf)
    new, old = ratios.min(0), best.ratios.min(0)
    better = unfused(
        lambda: sound & (solved | (new < old) | (jnp.isinf(old) & (now.score < best.score)))
    )
    settled = (new <= exact) | (jnp.isfinite(old) & (2 * new > old))
    return select(better, now._replace(ratios=ratios), best), settled


@dataclasses.dataclass(frozen=True, eq=False)
class Iteration:
    sdp: Sdp
    monitor: Monitor
    method: Method
    max_iter: int
    warm: bool
    table: report.Table | None
    max_unfinished: Array  # so many lanes may be left unfinished

    def begin(
        self, point: Point, active: Array, iterations: Array, history: report.History | None
    ) -> State:
        zero = jnp.zeros_like(point.tau)
        memory = self.method.blank_memory(self.sdp)
        step = Step(
            jax.tree.map(jnp.zeros_like, point), zero, zero, zero, least_shift(zero), memory
        )
        growth = Growth.since(point, self.sdp.layout.order)
        best = BestIterate(point, zero + jnp.inf, jnp.stack([zero + jnp.inf] * 2))
        return State(point, step, active, Progress.none(zero), growth, best, iterations, history)

    def iterate(self, state: State, goal: Goal) -> State:
        sdp, monitor, tol = self.sdp, self.monitor, goal.tol
        trial = _advance(state.point, state.step, state.active)
        point, sound = trial.point, state.active & ~trial.failed
        residuals = sdp.residuals(point)
        residuals = residuals._replace(primal=sdp.masked(residuals.primal))
        now = figures(sdp, point, residuals)
        errors = relative_errors(now, goal.weights)
        score, ratios = worst(errors), monitor.certificates(point, residuals, goal.scales)
        solved = sound & (score <= tol)
        best, proven = _improved(state.best, BestIterate(point, score, ratios), sound, solved)

        patience = min(self.method.patience(sdp.layout.order), 10**8)
        progress, stuck = state.progress.judged(score, errors, now.gap, ratios, tol, patience)
        stalled = ~sound | ~jnp.isfinite(score) | stuck
        taken = trial.shares * jnp.stack([state.step.primal, state.step.dual])
        growth = state.growth
        if not self.method.embeds:
            watched = goal.may_restart & sound & ~solved & ~best.is_ray
            growth = growth.judged(taken, point, now.gap, sdp.layout.order, watched)
            stalled |= growth.outgrown
        active = state.active & ~(solved | proven | stalled) & (state.iterations < self.max_iter)

        # A Newton solve must keep both the residual and its effect on the value in bounds.
        weights = jnp.maximum(goal.weights.rows, 1)
        size = goal.weights.unit + jnp.abs(now.values).sum(0)
        wanted = jnp.maximum(tol, 1e-3 * jnp.minimum(score, 1e-2))
        accuracy = 0.05 * wanted * point.tau / (1 + norm(point.y / weights) / (point.tau * size))
        iterate = Iterate(
            sdp,
            point,
            residuals,
            trial.factors,
            now.gap,
            state.step.shift,
            tol,
            jnp.where(active, accuracy, jnp.inf),
            weights,
            self.warm,
        )
        step = lax.cond(
            self.is_busy(active),
            lambda: self.method.step(iterate, state.step.memory),
            lambda: jax.tree.map(jnp.zeros_like, state.step),
        )

        history = state.history
        if history is not None or self.table:
            row = report.row(monitor, now, taken, jnp.where(active, step.measure, jnp.nan))
            if self.table:
                self.table.show(row, state.iterations, sound)
            if history is not None:
                history = report.stored(history, row, state.iterations, sound)
        iterations = state.iterations + active
        return State(point, step, active, progress, growth, best, iterations, history)

    def is_busy(self, lanes: Array) -> Array:
        return lanes.sum(dtype=jnp.int32) > self.max_unfinished

    def run(self, state: State, goal: Goal) -> State:
        return lax.while_loop(
            # Two parts of the state: given one, XLA spends seconds testing it for a counter.
            lambda state: self.is_busy(state.active & (state.iterations <= self.max_iter)),
            lambda state: self.iterate(state, goal),
            state,
        )
