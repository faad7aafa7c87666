"""A whole solve in scaled units: run the driver, polish, and try again where that may help."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._derivative.polish import Linearisation, blank_linearisation, polish
from jaxsdp._driver import report, start
from jaxsdp._driver.iteration import Goal, Iteration, State, ray_limits
from jaxsdp._driver.monitor import Figures, figures, ray_residuals, relative_errors, worst
from jaxsdp._driver.restarts import Findings, Tried, next_attempt
from jaxsdp._driver.sizes import Sizes
from jaxsdp._driver.status import INACCURATE_TOL, Status
from jaxsdp._linalg.blocks import select
from jaxsdp._model.equilibrate import Scales, rescaled, unit_scales
from jaxsdp._model.sdp import Point

_TIGHTENING = 1e-3
_LIKE_A_SOLUTION = 1e-4


class Candidate(NamedTuple):
    """A point with tau = 1, as a solution."""

    point: Point
    errors: Array  # (6, lanes): the DIMACS errors on the user's data
    score: Array  # the largest error, on the user's and on the scaled data
    all_rows: Array  # the same, counting rows that were set aside as rounded copies
    own_error: Array  # against each row's own terms
    wanting: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.score, self.own_error)


class Polish(NamedTuple):
    linearisation: Linearisation
    scales: Scales  # its units
    trusted: Array


class Ray(NamedTuple):
    point: Point
    of_dual: Array  # it is (y, S), and proves the primal infeasible
    plausible: Array  # it holds against its own terms
    proven: Array  # down to their rounding, or it came back after a change of scale


class Result(NamedTuple):
    point: Point
    status: Array
    iterations: Array
    errors: Array
    history: report.History | None
    polish: Polish | None


class _Attempt(NamedTuple):
    point: Point
    goal: Goal
    pending: Array
    abandoned: Array
    tried: Tried
    tests_ray: Array
    iterations: Array
    history: report.History | None
    solution: Candidate
    polish: Polish | None
    ray: Ray


def solve_scaled(
    driver: Iteration,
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
    sdp, monitor, never = driver.sdp, driver.monitor, jnp.zeros_like(valid)
    cold, ones = start.cold(sdp), unit_scales(sdp)

    def judged(point: Point, sizes: Sizes, refined: Array) -> tuple[Candidate, Figures]:
        residuals = sdp.residuals(point)
        f = figures(sdp, point, residuals._replace(primal=sdp.masked(residuals.primal)))
        score = all_rows = worst(relative_errors(f, monitor.both))
        every_row = monitor.every_row(f, residuals)
        if sdp.kept is not monitor.bounded:
            all_rows = worst(relative_errors(every_row, monitor.both))
        own = sizes.judged(f, tol, refined & (score <= tol))
        return Candidate(point, monitor.dimacs(every_row), score, all_rows, *own), f

    def review(a: _Attempt, end: State) -> _Attempt:
        best, ended = end.best, a.pending & ~end.active
        point = best.point.times(1 / best.point.tau)
        sizes, refined = Sizes(sdp, point), a.tried.counts.refine > 0
        solution, f = judged(point, sizes, refined)

        counts, exact = ray_limits(tol)
        is_ray, of_dual = ended & best.is_ray, best.ratios[0] <= best.ratios[1]
        ray_error = sizes.ray_error(ray_residuals(sdp, point, f.residuals), of_dual)
        plausible, proven = ray_error <= counts, a.tests_ray | (ray_error <= 10 * exact)
        ray = select(is_ray, Ray(point, of_dual, plausible, proven), a.ray)

        boost = jnp.where(is_ray & plausible, 1 / ray_error, 1)
        suggested, off_scale = sizes.scales(never, boost), sizes.outgrows(a.goal.scales)
        polished, converged = a.polish, ~never
        if linearise:
            usable = ended & ~is_ray & (best.score <= INACCURATE_TOL)
            scales = select(usable & off_scale, suggested, a.goal.scales)
            first = select(usable, scales.from_user(point), cold)
            outcome = polish(rescaled(sdp, scales), first, usable, move)
            rival, _ = judged(scales.to_user(outcome.point), sizes, refined)
            better = usable & move & (rival.error <= solution.error)
            solution = select(better, rival, solution)
            converged = ~usable | outcome.converged | (not move)
            trusted = usable & move & outcome.converged & outcome.regular
            polished = Polish(outcome.linearisation, scales, trusted)
        # A refined point knows more of the value than one that could not tell it from zero.
        error = jnp.where(refined & (solution.score <= tol), solution.score, solution.error)
        keep = ended & (error <= jnp.maximum(a.solution.error, tol))
        wanting = solution.wanting
        solution, polished = select(keep, (solution, polished), (a.solution, a.polish))

        limited = sizes.attainable(a.goal.weights, tol)
        found = Findings(
            reached=best.score <= a.goal.tol,
            outgrown=end.growth.outgrown,
            error=solution.error,
            own_error=solution.own_error,
            wanting=wanting,
            at_rounding=10 * worst(relative_errors(f, limited)[:2]) < best.score,
            unpolished=~converged,
            open_ray=is_ray,
            off_scale=off_scale,
            is_spread=sizes.is_spread,
            has_shrunk=sizes.has_shrunk,
        )
        survived = a.tests_ray & ray.plausible & ~(solution.own_error <= _LIKE_A_SOLUTION)
        undecided = ended & ~ray.proven & ~survived & (end.iterations < driver.max_iter)
        chosen = next_attempt(found, a.tried, tol, undecided)
        tried = a.tried.after(found, chosen)

        scales = select(chosen.refine | chosen.rescale, suggested, a.goal.scales)
        scales = select(chosen.least, sizes.scales(~never, jnp.ones_like(boost)), scales)
        scales = select(chosen.cold, ones, scales)
        weights = select(chosen.rescale, limited, a.goal.weights)
        weights = select(chosen.refine, sizes.weights(a.goal.weights, f, tol), weights)
        goal = Goal(
            jnp.where(chosen.tighten, _TIGHTENING * best.score, tol),
            weights,
            scales,
            chosen.cold & (tried.counts.large == 0),
        )
        restart = scales.to_user(start.cold(rescaled(sdp, scales), chosen.large))
        return _Attempt(
            select(chosen.goes_on, best.point, restart),
            goal,
            chosen.any,
            a.abandoned | end.active,
            tried,
            chosen.rescale & is_ray,
            end.iterations,
            end.history,
            solution,
            polished,
            ray,
        )

    def attempt(a: _Attempt) -> _Attempt:
        state = driver.begin(a.point, a.pending, a.iterations, a.history)
        return review(a, driver.run(state, a.goal))

    infinite = jnp.full_like(tol, jnp.inf)
    weights = jax.tree.map(
        lambda x, like: jnp.broadcast_to(x, like.shape),
        monitor.both,
        type(monitor.both)(sdp.b, sdp.C, sdp.c, tol),
    )
    first = _Attempt(
        cold if initial is None else start.warm(sdp, initial),
        Goal(tol, weights, ones, valid & (initial is None)),
        valid,
        never,
        Tried.nothing(valid, initial is not None),
        never,
        jnp.zeros(valid.shape, jnp.int32),
        report.blank_history(driver.max_iter, tol) if history else None,
        Candidate(cold, jnp.stack([infinite] * 6), infinite, infinite, infinite, never),
        Polish(blank_linearisation(sdp), ones, never) if linearise else None,
        Ray(cold, never, never, never),
    )
    last = lax.while_loop(
        lambda a: driver.is_busy(a.pending & (a.iterations <= driver.max_iter)), attempt, first
    )

    solution, ray = last.solution, last.ray
    error = jnp.maximum(solution.all_rows, solution.own_error)
    exhausted = last.iterations >= driver.max_iter
    infeasible = ray.proven | (ray.plausible & ~(solution.own_error <= _LIKE_A_SOLUTION))
    status = jnp.full(valid.shape, Status.STALLED, jnp.int32)
    for outcome, lanes in (  # later ones prevail
        (Status.INACCURATE, error <= INACCURATE_TOL),
        (Status.ITERATION_LIMIT, exhausted),
        (Status.OPTIMAL, error <= tol),
        (Status.DUAL_INFEASIBLE, infeasible),
        (Status.PRIMAL_INFEASIBLE, infeasible & ray.of_dual),
        (Status.INVALID_INPUT, ~valid),
    ):
        status = jnp.where(lanes, jnp.int32(outcome), status)
    point = select(infeasible, ray.point, solution.point)
    result = Result(point, status, last.iterations, solution.errors, last.history, last.polish)
    return result, last.abandoned | last.pending
