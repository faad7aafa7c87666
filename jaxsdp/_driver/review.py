"""What an attempt has found: a solution, polished if that is wanted, or a ray."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._derivative.linearisation import Linearisation, blank_linearisation
from jaxsdp._derivative.polish import Purpose
from jaxsdp._derivative.verify import Trust, polished_and_verified
from jaxsdp._driver import rays, start
from jaxsdp._driver.iteration import Attempt, Goal
from jaxsdp._driver.monitor import (
    Figures,
    Monitor,
    figures,
    relative_errors,
    residual_errors,
    worst,
)
from jaxsdp._driver.restarts import Findings
from jaxsdp._driver.sizes import Sizes
from jaxsdp._driver.status import INACCURATE_TOL, Status
from jaxsdp._linalg.blocks import Tree, select, select_once
from jaxsdp._model.equilibrate import Scales, rescaled, unit_scales, with_unit_data
from jaxsdp._model.kernels import is_small
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._runtime.target import unfused


class Candidate(NamedTuple):
    """A point with tau = 1, as a solution."""

    point: Point
    errors: Array  # (6, lanes): the DIMACS errors on the user's data
    score: Array  # the largest error, on the user's and on the scaled data
    own_error: Array  # against each row's own terms
    wanting: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.score, self.own_error)


class Polish(NamedTuple):
    linearisation: Linearisation
    scales: Scales  # its units
    trust: Trust


class Ray(NamedTuple):
    point: Point
    of_dual: Array  # it is (y, S), and shows the primal to be infeasible
    error: Array  # against its own terms
    came_back: Array  # after a change of scale


class Record(NamedTuple):
    """The best of all attempts so far."""

    solution: Candidate
    polish: Polish | None
    ray: Ray

    @classmethod
    def blank(cls, sdp: Sdp, linearise: bool) -> Record:
        point = start.cold(sdp)
        inf, no = jnp.full_like(point.tau, jnp.inf), jnp.zeros(point.tau.shape, bool)
        return cls(
            Candidate(point, jnp.stack([inf] * 6), inf, inf, no),
            Polish(blank_linearisation(sdp), unit_scales(sdp), Trust(no, no))
            if linearise
            else None,
            Ray(point, no, inf, no),
        )

    @property
    def ray_holds(self) -> Array:
        return self.ray.error <= rays.error_limits(self.ray.error)[0]

    @property
    def is_proven(self) -> Array:
        """A ray that is exact up to rounding, or has survived a change of scale."""
        return self.ray.came_back | (self.ray.error <= rays.error_limits(self.ray.error)[1])

    @property
    def is_unrefuted(self) -> Array:
        """A ray that holds against its own terms, and no likely solution to set against it."""
        return self.ray_holds & ~(self.solution.own_error <= INACCURATE_TOL)

    def status(self, tol: Array, exhausted: Array) -> Array:
        error = self.solution.error
        infeasible = self.is_proven | self.is_unrefuted
        status = jnp.full(tol.shape, Status.STALLED, jnp.int32)
        for outcome, lanes in (  # later ones prevail
            (Status.INACCURATE, error <= INACCURATE_TOL),
            (Status.ITERATION_LIMIT, exhausted),
            (Status.OPTIMAL, error <= tol),
            (Status.DUAL_INFEASIBLE, infeasible),
            (Status.PRIMAL_INFEASIBLE, infeasible & self.ray.of_dual),
        ):
            status = jnp.where(lanes, jnp.int32(outcome), status)
        return status


def _with_one_multiplier(sdp: Sdp, point: Point) -> Point:
    """An inequality's multiplier is in both y and S. The user gets that of S, so it is judged."""
    if not sdp.layout.structure.inequalities:
        return point
    marks = sdp.layout.per_piece(lambda group: 1.0 * (group.slack & ~group.padding))
    entries, wanted = sdp.A.apply(marks + point.S.zeros()), sdp.A.apply(-point.S * marks)
    y = jnp.where(sdp.layout.structure.is_bound, sdp.masked(wanted / entries**2), point.y)
    return point._replace(y=y)


@dataclasses.dataclass(eq=False)
class Review:
    """Of the attempts that have `ended`. `refined` says where own terms were the goal before."""

    monitor: Monitor
    tol: Array
    attempt: Attempt
    goal: Goal
    ended: Array
    refined: Array
    is_usual: bool  # leave out what is seldom needed, and mark where it was as `incomplete`

    def __post_init__(self) -> None:
        best, self.sdp = self.attempt.best, self.monitor.sdp
        self.point = _with_one_multiplier(self.sdp, best.point.times(1 / best.point.tau))
        self.is_ray = self.ended & best.is_ray
        self.sizes = Sizes(self.sdp, self.point)
        terms = unfused(residual_errors, self.sizes.terms, self.monitor.user)
        self.rounding_errors = jnp.finfo(terms.dtype).eps / 2 * terms
        self.interior, self.figures = self._judged(self.point)
        self.off_scale = unfused(self.sizes.outgrows, self.goal.scales)
        self.incomplete = jnp.zeros_like(self.ended)

    def _seldom(self, lanes: Array, needed: Callable[[], Tree], usual: Tree) -> Tree:
        if self.is_usual:
            self.incomplete |= lanes
            return usual
        return lax.cond(lanes.any(), lambda: select(lanes, needed(), usual), lambda: usual)

    def _score(self, f: Figures) -> Array:
        """With a margin, so that the rounding of a residual does not decide whether it meets `tol`.

        One that is far below that rounding shows that its terms cancel exactly.
        """
        residuals = unfused(residual_errors, f.residuals, self.monitor.user)
        margin = jnp.minimum(jnp.minimum(10 * residuals, self.rounding_errors), self.tol)
        return worst(jnp.concatenate([residuals + margin, relative_errors(f, self.monitor.both)]))

    def _judged(self, point: Point) -> tuple[Candidate, Figures]:
        f = figures(self.sdp, point, self.sdp.residuals(point))
        score = self._score(f)
        own = unfused(self.sizes.judged, f, self.tol, self.refined & (score <= self.tol))
        return Candidate(point, self.monitor.dimacs(f), score, *own), f

    def _ray(self, came_back: Array) -> Ray:
        ratios = self.attempt.best.ratios
        of_dual = ratios[0] <= ratios[1]
        error = rays.own_error(self.sdp, self.point, self.goal.scales, of_dual, ratios.min(0))
        return Ray(self.point, of_dual, error, came_back)

    def _polished(self, purpose: Purpose) -> tuple[Candidate, Polish, Array]:
        """The better of the two points, and where a polish that was tried did not converge."""
        sdp, no = self.sdp, jnp.zeros_like(self.ended)
        # Whatever may be reported as solved needs its derivative, whether or not it met its goal.
        score = jnp.minimum(self.attempt.best.score, self.interior.score)
        usable = self.ended & ~self.is_ray & (score <= jnp.maximum(self.tol, INACCURATE_TOL))
        misfit = usable & self.off_scale
        scales = self._seldom(misfit, lambda: self.sizes.scales(no, 1), self.goal.scales)
        scales = with_unit_data(sdp, scales)
        first = select(usable, scales.apply(sdp.cone, self.point), start.cold(sdp))
        outcome, trust = polished_and_verified(rescaled(sdp, scales), first, usable, purpose)
        moved, solution = usable & purpose.moves, self.interior
        if purpose.moves:
            rival, _ = self._judged(scales.restore(sdp.cone, outcome.point))
            allowed = jnp.maximum(solution.error, self.tol * outcome.converged)
            is_taken = unfused(lambda: moved & (rival.error <= allowed))
            solution = select(is_taken, rival, solution)
            trust = Trust(*(flag & is_taken for flag in trust))
        return solution, Polish(outcome.linearisation, scales, trust), moved & ~outcome.converged

    def recorded(self, old: Record, tests_ray: Array, purpose: Purpose) -> tuple[Record, Findings]:
        tol, best = self.tol, self.attempt.best
        solution, kept, unpolished = self.interior, None, jnp.zeros_like(self.ended)
        if purpose.linearises:
            solution, kept, unpolished = self._polished(purpose)
        # A refined point knows more of the value than one that could not tell it from zero.
        error = jnp.where(self.refined & (solution.score <= tol), solution.score, solution.error)
        better = self.ended & (error <= jnp.maximum(old.solution.error, tol))
        ray = self._seldom(self.is_ray, lambda: self._ray(tests_ray), old.ray)
        record = Record(*select_once(better, (solution, kept), old[:2]), ray)
        attainable = self.sizes.attainable(self.goal.weights, tol)
        return record, Findings(
            reached=best.score <= self.goal.tol,
            outgrown=self.attempt.growth.outgrown,
            drifted=self.attempt.growth.drifted,
            error=record.solution.error,
            own_error=record.solution.own_error,
            wanting=solution.wanting,
            at_rounding=10 * worst(relative_errors(self.figures, attainable)[:2]) < best.score,
            unpolished=unpolished,
            open_ray=self.is_ray,
            off_scale=self.off_scale,
            is_spread=self.sizes.is_spread,
            has_shrunk=self.sizes.has_shrunk,
            is_cheap=is_small(self.sdp.layout.structure),
        )
