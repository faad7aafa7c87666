"""The one loop: `init`, then `step` until it is done.

A solve is a few attempts, and nearly always one. Each iterates towards a goal. When it ends it is
reviewed, and the next may go on from its point or start again on another scale.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._derivative.polish import Purpose
from jaxsdp._driver import report, start
from jaxsdp._driver.iteration import Attempt, Goal, Iteration
from jaxsdp._driver.monitor import Weights, figures
from jaxsdp._driver.restarts import Next, Tried, next_attempt
from jaxsdp._driver.review import Polish, Record, Review
from jaxsdp._driver.status import Status
from jaxsdp._linalg.blocks import select
from jaxsdp._model.equilibrate import rescaled, unit_scales
from jaxsdp._model.sdp import Point
from jaxsdp._runtime.target import unfused

_TIGHTENING = 1e-3


class State(NamedTuple):
    attempt: Attempt
    goal: Goal
    pending: Array  # the attempt has yet to be reviewed
    tests_ray: Array  # it began because the last one ended on a ray
    tried: Tried
    record: Record
    unfinished: Array  # the others did not wait for this lane


class Verdict(NamedTuple):
    """On an attempt that has ended."""

    record: Record
    chosen: Array  # a member of Next
    tried: Tried


class Result(NamedTuple):
    point: Point  # the best solution, or the certificate
    status: Array
    iterations: Array
    errors: Array
    history: report.History | None
    polish: Polish | None
    unfinished: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    iteration: Iteration
    valid: Array
    tol: Array
    initial: Point | None
    history: int  # how many iterates to record
    purpose: Purpose  # of factoring the optimality conditions at the end, if there is any

    def init(self) -> State:
        sdp, valid, cold = self.iteration.sdp, self.valid, self.initial is None
        point = start.cold(sdp) if self.initial is None else start.warm(sdp, self.initial)
        history = report.blank_history(self.history, self.tol) if self.history else None
        weights = jax.tree.map(
            lambda x, like: jnp.broadcast_to(x, like.shape),
            self.iteration.monitor.both,
            Weights(sdp.b, sdp.C, sdp.c, self.tol),
        )
        no = jnp.zeros_like(valid)
        return State(
            self.iteration.begin(point, valid, jnp.zeros(valid.shape, jnp.int32), history),
            Goal(self.tol, weights, unit_scales(sdp), valid & cold, no),
            valid,
            no,
            Tried.nothing(valid, warm=not cold),
            Record.blank(sdp, self.purpose.linearises),
            no,
        )

    def step(self, state: State) -> State:
        """The rest of the attempt, and its review."""
        return self._reviewed(state._replace(attempt=self.iteration.run(*state[:2])))

    def next_iterate(self, state: State) -> State:
        """Go on until each lane has counted one more iteration, or is done."""
        counted = state.attempt.iterations

        def is_due(s: State) -> Array:
            return s.attempt.active & (s.attempt.iterations <= counted)

        def advance(s: State) -> State:
            new = s._replace(attempt=self.iteration.iterate(*s[:2]))
            ended = is_due(s) & ~new.attempt.active
            new = lax.cond(
                ended.any(), lambda: select(ended, self._reviewed(new), new), lambda: new
            )
            return select(is_due(s), new, s)

        return lax.while_loop(lambda s: is_due(s).any(), advance, state)

    def done(self, state: State) -> Array:
        return ~self.iteration.is_busy(state.attempt)

    def solve(self) -> Result:
        return self.result(lax.while_loop(lambda s: ~self.done(s), self.step, self.init()))

    def result(self, state: State) -> Result:
        attempt, record = state.attempt, state.record
        status = record.status(self.tol, attempt.iterations >= self.iteration.max_iter)
        is_ray = (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)
        return Result(
            select(is_ray, record.ray.point, record.solution.point),
            jnp.where(self.valid, status, jnp.int32(Status.INVALID_INPUT)),
            attempt.iterations,
            record.solution.errors,
            attempt.history,
            record.polish,
            state.unfinished | attempt.active,
        )

    def current(self, state: State) -> Result:
        """The `result` in the lanes that are done, and in the others the iterate as it stands."""
        attempt, final, sdp = state.attempt, self.result(state), self.iteration.sdp
        errors = self.iteration.monitor.dimacs(
            figures(sdp, attempt.point, sdp.residuals(attempt.point))
        )
        status = jnp.full_like(final.status, Status.ITERATION_LIMIT)
        now = attempt.point, status, attempt.iterations - 1, errors
        return Result(*select(attempt.active, now, final[:4]), *final[4:])

    def review(self, state: State, is_usual: bool = False) -> Review:
        ended, refined = state.pending & ~state.attempt.active, state.tried.counts[Next.REFINE] > 0
        monitor = self.iteration.monitor
        return Review(monitor, self.tol, state.attempt, state.goal, ended, refined, is_usual)

    def verdict(self, state: State, review: Review) -> Verdict:
        record, found = review.recorded(state.record, state.tests_ray, self.purpose)
        settled = record.is_proven | (state.tests_ray & record.is_unrefuted)
        undecided = review.ended & ~settled & (state.attempt.iterations < self.iteration.max_iter)
        chosen = unfused(next_attempt, found, state.tried, self.tol, undecided)
        return Verdict(record, chosen, state.tried.after(found, chosen))

    def resumed(self, state: State, verdict: Verdict, review: Review | None) -> State:
        """With the next attempt begun, if there is one. Only those `BY_SIZES` need the review."""
        attempt, again = state.attempt, verdict.chosen != Next.STOP
        point, goal = lax.cond(
            again.any(),
            lambda: self._planned(state, verdict, review),
            lambda: (attempt.point, state.goal),
        )
        return State(
            self.iteration.begin(point, again, attempt.iterations, attempt.history),
            goal,
            again,
            (verdict.chosen == Next.RESCALE) & attempt.best.is_ray,
            verdict.tried,
            verdict.record,
            state.unfinished | attempt.active,
        )

    def _reviewed(self, state: State) -> State:
        review = self.review(state)
        return self.resumed(state, self.verdict(state, review), review)

    def _planned(self, state: State, verdict: Verdict, review: Review | None) -> tuple[Point, Goal]:
        """Where the next attempt starts, and what it aims at."""
        sdp, best, (record, chosen, tried) = self.iteration.sdp, state.attempt.best, verdict
        _, refine, tighten, cold, large, least, rescale, paced = (chosen == kind for kind in Next)
        scales, weights = (
            select(cold | paced, unit_scales(sdp), state.goal.scales),
            state.goal.weights,
        )
        if review is not None:
            # If a ray is no proof, the solution is as much larger as the ray is accurate.
            boost = jnp.where(review.is_ray & record.ray_holds, 1 / record.ray.error, 1)
            sizes = review.sizes
            scales = select(refine | rescale | least, sizes.scales(least, boost), scales)
            weights = select(refine, sizes.tightened(weights, review.figures, self.tol), weights)
            weights = select(refine | rescale, sizes.attainable(weights, self.tol), weights)
        tol = jnp.where(tighten, _TIGHTENING * best.score, self.tol)
        restart = scales.restore(sdp.cone, start.cold(rescaled(sdp, scales), large))
        goes_on, may_restart = refine | tighten, cold & (tried.counts[Next.LARGE] == 0)
        goal = Goal(tol, weights, scales, may_restart, paced | (goes_on & state.goal.paced))
        return select(goes_on, best.point, restart), goal
