"""One iteration: move, factor, judge, and ask the method for the next step."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.product import Product
from jaxsdp._driver import rays, report
from jaxsdp._driver.growth import Growth
from jaxsdp._driver.method import Iterate, Method, Step
from jaxsdp._driver.monitor import Figures, Monitor, Weights, figures, relative_errors, worst
from jaxsdp._driver.progress import Progress
from jaxsdp._driver.status import INACCURATE_TOL
from jaxsdp._linalg.blocks import select, select_once
from jaxsdp._linalg.dense import norm
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._newton.schur import least_shift
from jaxsdp._runtime.target import count_of, zeros_like_result

_BACKTRACK = 0.8
_MAX_BACKTRACKS = 11


class Goal(NamedTuple):
    """What one attempt aims at."""

    tol: Array
    weights: Weights
    scales: Scales  # in which a solution is expected to have size one
    may_restart: Array  # it may end early, once it outgrows its start
    paced: Array  # its residuals fall no faster than its gap


class BestIterate(NamedTuple):
    """An attempt's best iterate: as a ray if `ratios` are finite, and otherwise as a solution."""

    point: Point
    score: Array
    ratios: Array  # (2, lanes): of (y, S) and of (X, u)

    @property
    def is_ray(self) -> Array:
        return jnp.isfinite(self.ratios).any(0)


class Attempt(NamedTuple):
    point: Point
    step: Step  # not yet taken
    active: Array
    progress: Progress
    growth: Growth
    best: BestIterate
    iterations: Array
    history: report.History | None
    latest: report.History | None = None  # a ring of rows, for the host to print


class _Trial(NamedTuple):
    point: Point
    factors: Any
    shares: Array  # (2, lanes): of the primal and the dual step
    failed: Array
    tries: Array


def _advance(cone: Product, point: Point, step: Step, active: Array) -> _Trial:
    """Take the step, shortened until X and S are both inside the cone."""
    moving = active & (step.primal + step.dual > 0)

    def shortened(t: _Trial) -> _Trial:
        moved = point.moved(step.direction, t.shares[0] * step.primal, t.shares[1] * step.dual)
        factors = cone.factor(moved.X, moved.S)
        failed = ~cone.inside(factors)
        # The embedding needs one step length for both sides.
        shorten = failed | (failed.any(0) & (step.direction.tau != 0))
        shares = jnp.where(shorten, _BACKTRACK ** (1 + t.tries // 2) * t.shares, t.shares)
        return _Trial(moved, factors, shares, failed.any(0), t.tries + 1)

    def unfinished(t: _Trial) -> Array:
        return (t.tries == 0) | ((t.failed & moving).any() & (t.tries < _MAX_BACKTRACKS))

    blank = zeros_like_result(cone.factor, point.X, point.S)
    first = _Trial(point, blank, jnp.ones((2, len(active)), point.y.dtype), active, jnp.int32(0))
    return lax.while_loop(unfinished, shortened, first)


def _improved(
    best: BestIterate, now: BestIterate, sound: Array, solved: Array, embeds: bool
) -> tuple[BestIterate, Array]:
    """The better iterate, and whether a ray has become as good as it will get."""
    firm, exact = rays.limits(now.score)
    old = best.ratios.min(0)
    score = jnp.where(best.is_ray, jnp.inf, best.score)
    is_far = (jnp.minimum(score, now.score) > INACCURATE_TOL) & embeds
    counts = jnp.where(is_far, rays.fallback_limit(old), firm)
    ratios = jnp.where((now.ratios <= counts) & ~solved, now.ratios, jnp.inf)
    new = ratios.min(0)
    better = sound & (solved | (new < old) | ((old > counts) & (now.score < score)))
    settled = (new <= exact) | ((old <= firm) & (2 * new > old))
    return select_once(better, now._replace(ratios=ratios), best), settled


@dataclasses.dataclass(frozen=True, eq=False)
class Iteration:
    sdp: Sdp
    monitor: Monitor
    method: Method
    max_iter: int
    warm: bool
    table: report.Table | None
    max_unfinished: Array | int  # so many lanes may be left unfinished

    def begin(
        self, point: Point, active: Array, iterations: Array, history: report.History | None
    ) -> Attempt:
        zero = jnp.zeros_like(point.tau)
        memory = self.method.blank_memory(self.sdp)
        step = Step(
            jax.tree.map(jnp.zeros_like, point), zero, zero, zero, least_shift(zero), memory
        )
        growth = Growth.since(point, self.sdp.cone)
        best = BestIterate(point, zero + jnp.inf, jnp.stack([zero + jnp.inf] * 2))
        return Attempt(point, step, active, Progress.none(zero), growth, best, iterations, history)

    def iterate(self, attempt: Attempt, goal: Goal) -> Attempt:
        # Move.
        trial = _advance(self.sdp.cone, attempt.point, attempt.step, attempt.active)
        point, sound = trial.point, attempt.active & ~trial.failed
        taken = trial.shares * jnp.stack([attempt.step.primal, attempt.step.dual])
        # Judge.
        now = figures(self.sdp, point, self.sdp.residuals(point))
        errors = relative_errors(now, goal.weights)
        attempt = self._judged(attempt._replace(point=point), goal, now, errors, sound, taken)
        # Plan the next step.
        iterate = self._iterate(attempt, goal, now, errors, trial.factors)
        step = lax.cond(
            self.is_busy(attempt),
            lambda: self.method.step(iterate, attempt.step.memory),
            lambda: jax.tree.map(jnp.zeros_like, attempt.step),
        )
        # A lane that has ended remembers how, whatever the others go on to do.
        memory = select(attempt.active, step.memory, attempt.step.memory)
        step = step.evened(goal.paced)._replace(memory=memory)
        active = attempt.active & jnp.logical_not(self.method.has_finished(step.memory))
        attempt = self._reported(attempt._replace(step=step, active=active), now, sound, taken)
        return attempt._replace(iterations=attempt.iterations + attempt.active)

    def _judged(
        self, attempt: Attempt, goal: Goal, now: Figures, errors: Array, sound: Array, taken: Array
    ) -> Attempt:
        """Keep the best iterate, and end the lanes that are solved, infeasible or stuck."""
        cone, point, score = self.sdp.cone, attempt.point, worst(errors)
        solved = sound & (score <= goal.tol)
        ratios = rays.ratios(self.sdp, point, now, goal.scales, self.monitor.rounding)
        latest = BestIterate(point, score, ratios)
        best, proven = _improved(attempt.best, latest, sound, solved, self.method.embeds)
        patience = min(self.method.patience(cone.degree, self.warm), 10**8)
        progress, stuck = attempt.progress.judged(
            score, errors, now.gap, ratios, goal.tol, patience
        )
        stuck |= goal.paced & (progress.idle >= patience)  # where pacing helps, it does so at once
        growth = attempt.growth
        if not self.method.embeds:
            watched = goal.may_restart & sound & ~solved & ~best.is_ray
            paced = goal.paced & (self.sdp.mu is None or self.sdp.mu.max(0) <= 0)
            growth = growth.judged(taken, point, now.gap, cone, watched, paced)
        ended = solved | proven | stuck | growth.outgrown | ~jnp.isfinite(score)
        active = sound & ~ended & (attempt.iterations < self.max_iter)
        return attempt._replace(active=active, progress=progress, growth=growth, best=best)

    def _iterate(
        self, attempt: Attempt, goal: Goal, now: Figures, errors: Array, factors: Any
    ) -> Iterate:
        """What the method sees. Its Newton solves must spoil neither the rows nor the value."""
        p, weights = attempt.point, jnp.maximum(goal.weights.rows, 1)
        size = goal.weights.unit + jnp.abs(now.values).sum(0)
        wanted = jnp.maximum(goal.tol, 1e-3 * jnp.minimum(jnp.abs(errors).max(0), 1e-2))
        accuracy = 0.05 * wanted * p.tau / (1 + norm(p.y / weights) / (p.tau * size))
        # No inner loop waits for a finished lane.
        accuracy = jnp.where(attempt.active, accuracy, jnp.inf)
        shift = jnp.where(attempt.active, attempt.step.shift, 1)
        return Iterate(
            self.sdp,
            p,
            now.residuals if self.method.embeds else attempt.growth.to_remove(now.residuals),
            factors,
            now.gap,
            shift,
            goal.tol,
            accuracy,
            weights,
            goal.scales,
            self.warm,
        )

    def _reported(self, attempt: Attempt, now: Figures, sound: Array, taken: Array) -> Attempt:
        history, latest, index = attempt.history, attempt.latest, attempt.iterations
        if not (history or latest or self.table):
            return attempt
        measure = jnp.where(attempt.active, attempt.step.measure, jnp.nan)
        row = report.row(self.monitor, now, taken, measure)
        if self.table:
            self.table.show(row, index, sound)
        return attempt._replace(
            history=history and report.stored(history, row, index, sound),
            latest=latest and report.stored(latest, row, index % len(latest.value), sound),
        )

    def is_busy(self, attempt: Attempt) -> Array:
        return count_of(attempt.active, attempt.iterations <= self.max_iter) > self.max_unfinished

    def run(self, attempt: Attempt, goal: Goal, until: Array | None = None) -> Attempt:
        """To the attempt's end, or `until` so many iterations have been counted."""

        def goes_on(a: Attempt) -> Array:
            return self.is_busy(a) & (until is None or (a.iterations < until).all())

        return lax.while_loop(goes_on, lambda a: self.iterate(a, goal), attempt)
