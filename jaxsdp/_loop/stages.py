"""The stages of a solve by one engine, as pure functions of a chunk. `outer.py` has their order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._derivative.polish import Purpose
from jaxsdp._derivative.verify import polished_and_verified
from jaxsdp._engines.base import Budget, Goal, Job, Run, Shown
from jaxsdp._linalg.blocks import select, select_once
from jaxsdp._loop import derivative, early, results
from jaxsdp._loop.prepare import Setup, packed_point, prepare
from jaxsdp._loop.restarts import Findings, Next, Tried, next_attempt
from jaxsdp._loop.results import Results
from jaxsdp._loop.slices import RING
from jaxsdp._loop.task import OPERAND, Task
from jaxsdp._model.assembly import spread
from jaxsdp._model.budget import reading_time
from jaxsdp._model.equilibrate import Scales, rescaled, unit_scales, with_unit_data
from jaxsdp._model.sdp import Point
from jaxsdp._problem.solution import Phase
from jaxsdp._problem.status import INACCURATE_TOL, Status
from jaxsdp._runtime.flow import Stages
from jaxsdp._runtime.function import ITERATIONS, batch_size
from jaxsdp._verify import feasibility, report
from jaxsdp._verify.errors import Figures, Gauge, Weights, figures, relative_errors
from jaxsdp._verify.report import Row
from jaxsdp._verify.review import Candidate, Ray, judged, normalised
from jaxsdp._verify.sizes import Sizes
from jaxsdp._verify.verdict import Record

_TIGHTENING = 1e-3


class State(NamedTuple):
    run: Run
    goal: Goal
    pending: Array  # the attempt has yet to be reviewed
    tests_ray: Array  # it began because the last one ended on a ray
    tried: Tried
    record: Record
    abandoned: Array  # the others did not wait for this lane


class Review(NamedTuple):
    """Of the point that the engine shows, in the lanes whose attempt has `ended`."""

    ended: Array
    shown: Candidate
    sizes: Sizes
    figures: Figures
    is_ray: Array
    usable: Array  # it may be reported as solved, so it needs its derivative
    misfit: Array  # and it must be rescaled for that
    is_rough: Array  # it is usable, and a polish may improve it
    is_early: Array  # it is usable only if the polish takes it the rest of the way
    goes_on: Array  # the lanes that are only paused
    abandoned: Array


class Assessment(NamedTuple):
    best: Candidate  # of all attempts
    unresolved: Array
    unpolished: Array
    is_amiss: Array  # another attempt may be called for


class SolveStages(Stages):
    work: ClassVar = {"begin": 1, "advance": ITERATIONS, "polish": 4}
    varying = ("begin",)

    @classmethod
    def seconds(cls, name: str, static: Task, iteration_time: float) -> float:
        if name not in cls.work:  # it factors no Schur matrix
            return reading_time(static.structure)
        longer = static.workload.iterations / ITERATIONS if name != "begin" else 1
        return longer * super().seconds(name, static, iteration_time)

    def __init__(self, task: Task, leaves: Sequence[Array], known: Setup | None = None) -> None:
        self.task, self.engine, self.operands = task, task.engines[0], task.read(leaves)
        self.user, self.sdp, self.setup = prepare(task, self.operands, batch_size(leaves), known)
        self.tol = spread(self.operands.tol, batch_size(leaves))
        gauge = Gauge(self.user, self.sdp, self.setup.scales, task.rounding)
        self.job = Job(self.sdp, gauge, self.operands.max_iter, task.table, task.finishing)
        if OPERAND in self.engine.operands:
            self.engine = self.engine.with_operands(self.operands.constants)
        if not known and (self.operands.constants or task.structure.is_verbatim):
            valid = self.setup.valid & self.engine.has_valid_operands()
            valid &= ~self.start_faults().any(0) if task.structure.is_verbatim else True
            self.setup = self.setup._replace(valid=valid)

    def start_faults(self) -> Array:
        given = self._initial(None, False)
        assert given is not None
        return feasibility.faults(self.sdp, given)

    def _initial(self, start: Any, lacks_multipliers: bool) -> Point | None:
        """`start` is `Operands.initial`, if that is not among this task's operands."""
        if (given := self.task.values(start) or self.operands.initial) is None:
            return None
        point = packed_point(self.sdp.layout, len(self.tol), *given)
        point = self.setup.scales.apply(self.sdp.cone, point)
        is_partial = lacks_multipliers or self.task.lacks_multipliers
        return self.engine.completed(self.job, point) if is_partial else point

    def begin(
        self, differentiates: Any = False, start: Any = None, lacks_multipliers: bool = False
    ) -> tuple[Setup, State]:
        sdp, valid, initial = self.sdp, self.setup.valid, self._initial(start, lacks_multipliers)
        history = report.blank_history(self.task.history, self.tol) if self.task.history else None
        zero, no = jnp.zeros(len(valid), jnp.int32), jnp.zeros_like(valid)
        run = Run(self.engine.start(self.job, initial), valid, zero, history, None, zero - 1)
        like = Weights(sdp.b, sdp.C, sdp.c, self.tol)
        weights = jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape), self.job.gauge.both, like)
        wants_exact = no | differentiates | bool(self.task.polish)
        tol = self.tol
        if self.task.polishes_early:
            is_polished = wants_exact if self.task.expects_derivative else no | differentiates
            tol = early.first_tolerance(sdp, tol, initial is not None, is_polished)
        goal = Goal(tol, weights, unit_scales(sdp), valid & (initial is None), no, wants_exact)
        tried = Tried.nothing(valid, initial is not None)
        record = Record(Candidate.blank(sdp), Ray.blank(sdp))
        return self.setup, State(run, goal, valid, no, tried, record, no)

    def take_over(self, earlier: Results, state: State) -> State:
        """From `begin`, in the lanes that an earlier engine has left undecided."""
        lanes = earlier.undecided
        count = earlier.info.iterations
        run = state.run._replace(active=lanes, iterations=count, restarted_at=count)
        return state._replace(run=run, pending=lanes)

    def advance(
        self, run: Run, goal: Goal, budget: Budget, logs: bool = False
    ) -> tuple[Run, Array, Row | None]:
        """Also whether the attempt goes on, and if it `logs`, the latest rows of the table."""
        latest = report.blank_history(RING, self.tol) if logs else None
        goal = goal if self.task.aim == 1 else goal._replace(tol=self.task.aim * goal.tol)
        run = self.engine.advance(self.job, run._replace(latest=latest), goal, budget)
        return run._replace(latest=None), budget.is_busy(run), run.latest

    def _shown(self, state: State) -> Shown:
        shown = self.engine.show(self.job, state.run.state)
        no_ray = jnp.stack([self.tol + jnp.inf] * 2)
        return shown._replace(ratios=no_ray) if shown.ratios is None else shown

    def _assessed(
        self, state: State, review: Review, found: Candidate, unpolished: Array
    ) -> tuple[Assessment, Array]:
        """And where `found` is the best so far."""
        tol, old = self.tol, state.record.solution
        # A refined point knows more of the value than one that could not tell it from zero.
        error = jnp.where(state.tried.has_refined & (found.score <= tol), found.score, found.error)
        may_go_on = state.run.iterations < self.job.max_iter
        better = review.ended & (error <= jnp.maximum(old.error, tol))
        if self.task.polishes_early:  # a point on the way is not put on record
            better &= ~(review.is_early & may_go_on) | (error <= tol)
        best, reached = select_once(better, found, old), self._shown(state).error <= state.goal.tol
        is_amiss = ~reached | (best.error > tol) | found.unresolved | unpolished | review.is_ray
        is_amiss &= review.ended & may_go_on
        return Assessment(best, found.unresolved, unpolished, is_amiss), better

    def _is_early(self, state: State, error: Array, ended: Array) -> Array:
        """Where an attempt was only to come near enough for the polish, and has."""
        if not self.task.polishes_early:
            return jnp.zeros_like(ended)
        tol, aim, may_go_on = self.tol, state.goal.tol, state.run.iterations < self.job.max_iter
        return ended & may_go_on & (aim > tol) & (self.task.aim * tol < error) & (error <= aim)

    def review(self, state: State, spare: Any) -> tuple[Review, Assessment]:
        sdp, run, shown = self.sdp, state.run, self._shown(state)
        ended, point = state.pending & ~run.active, normalised(sdp, shown.point)
        sizes = Sizes.at(sdp, point)
        found, f = judged(self.job.gauge, sizes, point, self.tol, state.tried.has_refined)
        found = found._replace(point=point.formed())
        is_ray = ended & jnp.isfinite(shown.ratios).any(0)
        is_near = jnp.minimum(shown.error, found.score) <= jnp.maximum(self.tol, INACCURATE_TOL)
        is_early = self._is_early(state, shown.error, ended & ~is_ray)
        usable = (ended & ~is_ray & is_near) | is_early
        misfit = usable & sizes.outgrows(sdp, point, state.goal.scales)
        goes_on = run.active & Budget(None, spare).is_busy(run)
        abandoned = state.abandoned | (run.active & ~goes_on)
        # Where the finish has failed on a large block, a polish is worth its cost only as a rescue.
        is_final = shown.is_exact | bool(self.task.finishing and self.task.has_large_block)
        is_rough = usable & ~(is_final & (found.error <= self.tol))
        findings = is_ray, usable, misfit, is_rough, is_early
        review = Review(ended, found, sizes, f, *findings, goes_on, abandoned)
        return review, self._assessed(state, review, found, jnp.zeros_like(ended))[0]

    def test_ray(self, state: State, review: Review) -> Ray:
        point, ratios = review.shown.point, self._shown(state).ratios
        ray = Ray.tested(self.sdp, point, state.goal.scales, ratios, state.tests_ray)
        ray = ray.against(self.sdp, state.record.solution, self.tol)
        return select(review.is_ray, ray, state.record.ray)

    def rescale(self, state: State, review: Review) -> Scales:
        scales = review.sizes.scales(self.sdp, review.shown.point, jnp.zeros_like(review.ended), 1)
        return select(review.misfit, scales, state.goal.scales)

    def polish(
        self,
        state: State,
        review: Review,
        scales: Scales,
        factor: Any,
        is_used: Any,
        only_early: bool,
    ) -> tuple[Assessment, Any]:
        """A derivative needs the `factor`, if that `is_used`. With `polish=False`, that is all."""
        sdp, found, task, is_early = self.sdp, review.shown, self.task, review.is_early
        moves, is_needed = task.polish is not False, not only_early and (task.has_flags or is_used)
        usable = is_early if only_early else jnp.where(is_needed, review.usable, review.is_rough)
        scales = with_unit_data(sdp, scales)
        first = select(usable, scales.apply(sdp.cone, found.point), sdp.placeholder)
        purpose = Purpose(moves, is_used, task.returns_X and not only_early, is_needed, is_early)
        polished, trust = polished_and_verified(rescaled(sdp, scales), first, usable, purpose)
        if moves:
            point, refined = scales.restore(sdp.cone, polished.point), state.tried.has_refined
            rival, _ = judged(self.job.gauge, review.sizes, point, self.tol, refined)
            allowed = jnp.maximum(found.error, task.aim * self.tol * polished.converged)
            if task.polishes_early:
                allowed = jnp.where(is_early, task.aim * self.tol, allowed)
                usable &= ~is_early | early.has_finished(polished, is_needed)
            rival = rival._replace(trusted=jnp.stack(trust))
            found = select_once(usable & (rival.error <= allowed), rival, found)
        unpolished = usable & moves & is_needed & ~polished.converged
        assessment, better = self._assessed(state, review, found, unpolished)
        if factor is not None:
            saved = scales.apply(sdp.cone, found.point), polished.linearisation, scales
            words = derivative.as_words(*saved, self.setup.independent.filled(sdp))
            factor = jnp.where(better[:, None, None], words, factor)
        return assessment, factor

    def report_finish(
        self, run: Run, review: Review, assessment: Assessment, logs: bool = False
    ) -> tuple[Run, Row | None]:
        """Where an early polish has succeeded, its point takes the place of the last iterate."""
        point, lanes = assessment.best.point, review.is_early & ~assessment.is_amiss
        now, steps = figures(self.sdp, point, self.sdp.residuals(point)), jnp.stack([point.tau] * 2)
        row = report.row(self.job.gauge, now, steps, 0 * point.tau).in_phase(Phase.FINISH, lanes)
        run = run._replace(latest=report.blank_history(1, self.tol) if logs else None)
        run = run.reported(self.job, row, lanes, lanes)
        return run._replace(latest=None), run.latest

    def _next(self, state: State, review: Review, assessment: Assessment) -> tuple[Array, Tried]:
        shown, record, tol = self._shown(state), state.record, self.tol
        found = Findings(
            reached=shown.error <= state.goal.tol,
            outgrown=shown.outgrown,
            drifted=shown.drifted,
            error=record.solution.error,
            unresolved=assessment.unresolved,
            unpolished=assessment.unpolished,
            open_ray=review.is_ray,
            is_spread=review.sizes.is_spread,
        )
        settled = record.ray.is_proven | (state.tests_ray & record.is_unrefuted)
        lanes = assessment.is_amiss & ~settled
        chosen = next_attempt(found, state.tried, tol, lanes, self.engine.depends_on_start)
        tried = state.tried.after(found, chosen)
        if self.task.polishes_early:  # where that has failed, the first attempt is not yet over
            onward = jnp.full_like(chosen, Next.ONWARD), state.tried
            return select(lanes & review.is_early, onward, (chosen, tried))
        return chosen, tried

    def resume(self, state: State, review: Review, assessment: Assessment) -> tuple[Any, ...]:
        """The leading fields of the state, with the next attempt begun where there is one."""
        chosen, tried = self._next(state, review, assessment)
        kinds = (chosen == kind for kind in Next)
        stops, goes_on, cold, large, least, rescale, embedded = kinds
        sdp, run, old, sizes, ray = self.sdp, state.run, state.goal, review.sizes, state.record.ray
        # If a ray is no proof, the solution is as much larger as the ray is accurate.
        boost = jnp.where(review.is_ray & ray.holds, 1 / ray.error, 1)
        wants_more = goes_on & ~review.is_early
        refine, tighten = wants_more & assessment.unresolved, wants_more & ~assessment.unresolved
        found = sizes.scales(sdp, review.shown.point, least, boost)
        scales = select(cold | embedded, unit_scales(sdp), old.scales)
        scales = select(refine | rescale | least, found, scales)
        tightened = sizes.tightened(old.weights, review.figures, self.tol)
        weights = select(refine, tightened, old.weights)
        weights = select(refine | rescale, sizes.attainable(weights, self.tol), weights)
        tol = jnp.where(tighten, _TIGHTENING * self._shown(state).error, self.tol)
        goal = Goal(tol, weights, scales, cold, embedded | (goes_on & old.embeds), old.wants_exact)
        fresh = self.engine.restart(self.job, run.state, goal, goes_on, large)
        again = jnp.ones_like(stops)
        run = run._replace(state=fresh, active=again, restarted_at=run.iterations)
        begun = run, goal, again, rescale, tried
        return select_once(stops, state[: len(begun)], begun)

    def results(self, state: State, is_paused: bool = False) -> Results:
        """If it `is_paused`, the active lanes show their iterate as it stands."""
        sdp, run, (solution, ray) = self.sdp, state.run, state.record
        exhausted = run.iterations >= self.job.max_iter
        status = state.record.status(self.setup.valid, self.tol, exhausted)
        best = results.Best.of(solution, ray, status, run.iterations)
        if is_paused:
            point = self.engine.current(self.job, run.state).formed()
            errors = relative_errors(figures(sdp, point, sdp.residuals(point)), self.job.gauge.user)
            status = jnp.full_like(status, Status.ITERATION_LIMIT)
            now = results.Best(point, status, run.iterations - 1, errors, solution.trusted)
            best = select(run.active, now, best)
        tol = self.setup.independent.tolerance(self.tol, self.task.rounding)
        best = results.in_users_units(self.user, self.setup.scales, best, tol, sdp.idle)
        abandoned = state.abandoned | run.active
        return results.written(self.task, self.user, best, run.history, abandoned)

    def merge(self, earlier: tuple[Results, Any], own: tuple[Results, Any]) -> tuple[Results, Any]:
        return results.better(earlier, own)
