"""One iteration: move, factor, judge, and ask the method for the next step."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.product import Product
from jaxsdp._engines.base import Budget, Engine, Finishing, Goal, Job, Run, Shown
from jaxsdp._engines.interior import finish, start
from jaxsdp._engines.interior.finish import Finish
from jaxsdp._engines.interior.growth import Growth
from jaxsdp._engines.interior.method import FinishedMethod, Iterate, Method, Step
from jaxsdp._engines.interior.progress import Progress
from jaxsdp._engines.interior.projection import Projection
from jaxsdp._linalg.blocks import select, select_once
from jaxsdp._linalg.dense import norm
from jaxsdp._linalg.entrywise import worst
from jaxsdp._model.equilibrate import rescaled
from jaxsdp._model.sdp import Point
from jaxsdp._newton.schur import least_shift
from jaxsdp._problem.solution import Phase
from jaxsdp._problem.status import INACCURATE_TOL
from jaxsdp._runtime.target import zeros_like_result
from jaxsdp._verify import rays, report
from jaxsdp._verify.errors import Figures, figures, relative_errors

_BACKTRACK = 0.8
_MAX_BACKTRACKS = 11
_LIFT_GROWTH = 8
_FINISHED_ORDERS = range(7, 65)  # in which the finish can cost less than the iterations it saves
_FEW_ROWS = 16  # a factorisation then costs too little to be worth saving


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
    progress: Progress
    growth: Growth
    best: BestIterate
    finish: Finish | None
    projection: Projection | None


class _Trial(NamedTuple):
    point: Point
    factors: Any
    shares: Array  # (2, lanes): of the primal and the dual step
    lift: Array | None  # likewise, of X and of S
    failed: Array
    tries: Array


def _advance(cone: Product, point: Point, step: Step, active: Array, lift: Array | None) -> _Trial:
    """Take the step, shortened until X and S are both inside the cone.

    A step of the finish ends on the boundary. It is not shortened, but lifted by a multiple of I.
    """
    moving = active & (step.primal + step.dual > 0)

    def shortened(t: _Trial) -> _Trial:
        moved = point.moved(step.direction, t.shares[0] * step.primal, t.shares[1] * step.dual)
        if t.lift is not None:
            unit = cone.identity(point.X)
            moved = moved._replace(X=moved.X + unit * t.lift[0], S=moved.S + unit * t.lift[1])
        factors = cone.factor(moved.X, moved.S)
        failed, lift = ~cone.inside(factors), t.lift
        # The embedding needs one step length for both sides.
        shorten = failed | (failed.any(0) & (step.direction.tau != 0))
        if lift is not None:
            shorten, lift = shorten & (lift == 0), jnp.where(failed, _LIFT_GROWTH, 1) * lift
        shares = jnp.where(shorten, _BACKTRACK ** (1 + t.tries // 2) * t.shares, t.shares)
        return _Trial(moved, factors, shares, lift, failed.any(0), t.tries + 1)

    def unfinished(t: _Trial) -> Array:
        return (t.tries == 0) | ((t.failed & moving).any() & (t.tries < _MAX_BACKTRACKS))

    blank = zeros_like_result(cone.factor, point.X, point.S)
    shares = jnp.ones((2, len(active)), point.y.dtype)
    first = _Trial(point, blank, shares, lift, active, jnp.int32(0))
    return lax.while_loop(unfinished, shortened, first)


def _improved(
    best: BestIterate, now: BestIterate, sound: Array, solved: Array, embeds: Any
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


def _attempt(job: Job, method: Method, point: Point, is_fresh: Any, is_given: bool) -> Attempt:
    sdp, zero = job.sdp, jnp.zeros_like(point.tau)
    memory = method.blank_memory(job.sdp)
    step = Step(jax.tree.map(jnp.zeros_like, point), zero, zero, zero, least_shift(zero), memory)
    best = BestIterate(point, zero + jnp.inf, jnp.stack([zero + jnp.inf] * 2))
    is_early = is_fresh & (is_given or sdp.cone.rank < _FINISHED_ORDERS.stop)
    finishes = job.finishing and isinstance(method, FinishedMethod)
    end = Finish.untried(point, is_early, is_given) if finishes else None
    projection = None if method.embeds or sdp.is_quadratic else Projection.untried(zero)
    growth = Growth.since(point, sdp.cone)
    return Attempt(point, step, Progress.none(zero), growth, best, end, projection)


def _reported(
    job: Job, run: Run, now: Figures, sound: Array, taken: Array, end: Finish | None
) -> Run:
    """`end` is the finish as it was before the step that led here."""
    if not (run.history or run.latest or job.table):
        return run
    row = report.row(job.gauge, now, taken, jnp.where(run.active, run.state.step.measure, jnp.nan))
    return run.reported(job, row.in_phase(Phase.FINISH, end.has_left) if end else row, sound, sound)


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Engine):
    method: Method
    centres: bool = False  # the method may have to centre a start that the user gave

    def start(self, job: Job, initial: Point | None) -> Attempt:
        given = start.feasible if self.is_verbatim else start.warm
        point = start.cold(job.sdp) if initial is None else given(job.sdp, initial)
        return _attempt(job, self.method, point, True, is_given=initial is not None)

    def completed(self, job: Job, initial: Point) -> Point:
        return start.completed(job.sdp, initial)

    def restart(
        self, job: Job, state: Attempt, goal: Goal, goes_on: Array, large: Array
    ) -> Attempt:
        if self.is_verbatim:  # the algorithm goes on where it stopped
            attempt = _attempt(job, self.method, state.best.point, False, is_given=False)
            return attempt._replace(step=attempt.step._replace(memory=state.step.memory))
        anew = goal.scales.restore(job.sdp.cone, start.cold(rescaled(job.sdp, goal.scales), large))
        point = state.best.point
        if state.finish:
            point = select(state.finish.has_solved, state.finish.anchor, point)
        return _attempt(job, self.method, select(goes_on, point, anew), large, is_given=False)

    def show(self, job: Job, state: Attempt) -> Shown:
        is_exact = state.finish.is_exact & state.finish.has_solved if state.finish else False
        *_, outgrown, jammed, drifted = state.growth
        return Shown(*state.best, outgrown | jammed, drifted & ~jammed, is_exact)

    def current(self, job: Job, state: Attempt) -> Point:
        return state.point

    def iterate(self, job: Job, run: Run, goal: Goal, budget: Budget) -> Run:
        sdp, last = job.sdp, run.state.step
        end = arrived_by = run.state.finish
        # Move.
        trial = _advance(sdp.cone, run.state.point, last, run.active, end and end.lift)
        point, sound = trial.point, run.active & ~trial.failed
        taken = trial.shares * jnp.stack([last.primal, last.dual])
        # Judge.
        now = figures(sdp, point, sdp.residuals(point))
        errors = relative_errors(now, goal.weights)
        attempt = run.state._replace(point=point)
        attempt, ended = self._judged(job, attempt, goal, now, errors, sound, taken)
        able = sound & (run.iterations < job.max_iter)
        active = able & ~ended
        if end:
            is_given = end.is_warm & (run.iterations == 0)
            pace = jnp.where(is_given, 0, 1 - taken.min(0) * (1 - last.measure))
            is_wanted = goal.wants_exact | end.is_warm | (job.finishing == Finishing.ALWAYS)
            end, active = end.judged(point, worst(errors), pace, goal, able & is_wanted, active)
        run = run._replace(state=attempt._replace(finish=end), active=active)
        # Plan the next step.
        iterate = self._iterate(job, run, goal, now, errors, trial.factors)
        blank = jax.tree.map(jnp.zeros_like, last)

        def planned() -> tuple[Step, Finish | None]:
            if end and isinstance(self.method, FinishedMethod):
                return finish.planned(self.method, iterate, end, goal, run.active, blank)
            return self.method.step(iterate, last.memory), None

        step, end = lax.cond(budget.is_busy(run), planned, lambda: (blank, end))
        # A lane that has ended remembers how, whatever the others go on to do.
        memory = select(run.active, step.memory, last.memory)
        step = step._replace(memory=memory)
        if attempt.projection:
            step = attempt.projection.confirmed(iterate, now.gains, step)
        active = run.active & jnp.logical_not(self.method.has_finished(memory))
        run = run._replace(state=attempt._replace(step=step, finish=end), active=active)
        return _reported(job, run, now, sound, taken, arrived_by)

    def _judged(
        self,
        job: Job,
        attempt: Attempt,
        goal: Goal,
        now: Figures,
        errors: Array,
        sound: Array,
        taken: Array,
    ) -> tuple[Attempt, Array]:
        """Keep the best iterate, and tell the lanes that are solved, infeasible or stuck."""
        sdp, point, score = job.sdp, attempt.point, worst(errors)
        solved = sound & (score <= goal.tol)
        ratios = rays.ratios(sdp, point, now, goal.scales, job.gauge.rounding)
        if self.is_verbatim:  # its start proves that there is no ray
            ratios = jnp.full_like(ratios, jnp.inf)
        latest = BestIterate(point, score, ratios)
        on_path = ~attempt.finish.has_left if attempt.finish else jnp.ones_like(sound)
        if attempt.projection:  # a try that has failed has not moved
            on_path &= ~attempt.projection.lanes | (taken > 0).any(0)
        counts, embeds = solved | (sound & on_path), self._embeds(attempt, goal, score)
        best, proven = _improved(attempt.best, latest, counts, solved, embeds)
        patience = self.method.patience(sdp.cone.degree, self.centres)
        progress, stuck = attempt.progress.judged(score, now.gap, ratios, patience)
        growth = attempt.growth
        if not self.method.embeds:
            watched = goal.may_restart & sound & ~solved & ~best.is_ray
            growth = growth.judged(taken, point, now.gap, sdp.cone, watched)
        progress, growth = select(on_path, (progress, growth), (attempt.progress, attempt.growth))
        is_decided = (best.score <= goal.tol) | (on_path & proven) | ~jnp.isfinite(score)
        gives_up, projection = (on_path & stuck) | growth.outgrown, attempt.projection
        if projection:
            able = sound & on_path & ~is_decided & ~goal.embeds
            projection = projection.judged(ratios, taken, growth.jammed, able)
            gives_up &= ~projection.lanes
        found = attempt._replace(progress=progress, growth=growth, best=best, projection=projection)
        return found, is_decided | gives_up

    def _embeds(self, attempt: Attempt, goal: Goal, score: Array) -> Any:
        """Near a solution a jam is over, and separate steps can remove a residual exactly."""
        is_jammed = attempt.growth.jammed & (score > INACCURATE_TOL)
        return self.method.embeds or goal.embeds | is_jammed

    def _iterate(
        self, job: Job, run: Run, goal: Goal, now: Figures, errors: Array, factors: Any
    ) -> Iterate:
        """What the method sees. Its Newton solves must spoil neither the rows nor the value."""
        attempt, p, weights = run.state, run.state.point, jnp.maximum(goal.weights.rows, 1)
        size = goal.weights.unit + jnp.abs(now.values).sum(0)
        wanted = jnp.maximum(goal.tol, 1e-3 * jnp.minimum(jnp.abs(errors).max(0), 1e-2))
        accuracy = 0.05 * wanted * p.tau / (1 + norm(p.y / weights) / (p.tau * size))
        # No inner loop waits for a finished lane.
        accuracy = jnp.where(run.active, accuracy, jnp.inf)
        shift = jnp.where(run.active, attempt.step.shift, 1)
        iterate = Iterate(
            job.sdp,
            p,
            now.residuals,
            factors,
            now.gap,
            shift,
            goal.tol,
            accuracy,
            weights,
            goal.scales,
            self.centres,
            run.active & self._embeds(attempt, goal, worst(errors)),
        )
        return attempt.projection.posed(iterate) if attempt.projection else iterate

    def iteration_limit(self, degree: int) -> Any:
        return self.method.iteration_limit(degree, self.centres)

    def suited_to(self, cone: Product, is_quadratic: bool, is_warm: bool) -> Engine:
        if is_quadratic:
            self.method.check_quadratic()
        if self.is_verbatim and not is_warm:
            raise ValueError("embed=False needs a strictly feasible start, as initial=(X, y, S).")
        method = self.method.suited_to(cone)
        return InteriorPoint(method, is_warm and method.needs_centring)

    def finishing(
        self, cone: Product, rows: int, polishes: bool, is_warm: bool, expects_derivative: bool
    ) -> Finishing:
        if not isinstance(self.method, FinishedMethod):
            return Finishing.NEVER
        # The passes trade factorisations for products, so the Schur matrix must outweigh a block.
        saves_time = cone.rank in _FINISHED_ORDERS and rows > _FEW_ROWS and rows >= 2 * cone.rank
        if saves_time:
            return Finishing.ALWAYS
        beats_polish = rows > _FEW_ROWS if cone.rank < _FINISHED_ORDERS.start else polishes
        # Without matrix blocks the polish needs no eigenvectors, and a derivative has it anyway.
        beats_polish &= cone.rank > 2 or not expects_derivative
        return Finishing.IF_EXACT if beats_polish or is_warm else Finishing.NEVER

    @property
    def stops_early(self) -> bool:
        return self.method.leaves_path

    @property
    def orders_weights(self) -> bool:
        return not self.method.embeds

    @property
    def is_verbatim(self) -> bool:
        return self.method.is_verbatim

    @property
    def depends_on_start(self) -> bool:
        return not self.is_verbatim

    @property
    def operands(self) -> tuple[Any, ...]:
        return tuple(self.method.operands.values())

    def with_operands(self, values: Sequence[Any]) -> Engine:
        return dataclasses.replace(self, method=self.method.with_operands(values))

    def has_valid_operands(self) -> Any:
        return self.method.has_valid_operands()
