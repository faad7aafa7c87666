"""Douglas and Rachford's splitting, as a fixed point in Z = X / sqrt(h) - sqrt(h) S.

To project Z on the cone gives X and S, which are complementary. To project those on the equations
gives the next Z. Here h is sigma times a fixed number for each piece.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Product
from jaxsdp._engines.base import Budget, Engine, Finishing, Goal, Job, Run, Shown
from jaxsdp._engines.splitting.course import Pace, Turn, sigma_change
from jaxsdp._engines.splitting.multipliers import Descending, descended
from jaxsdp._linalg.anderson import Anderson
from jaxsdp._linalg.blocks import Blocks, or_one, select
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.entrywise import worst
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._model.added import slacks
from jaxsdp._model.assembly import probe
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._newton import affine
from jaxsdp._newton.schur import Schur, blank_schur
from jaxsdp._newton.system import NewtonStep
from jaxsdp._runtime.loops import rarely
from jaxsdp._verify import rays, report
from jaxsdp._verify.errors import figures, relative_errors

_JUDGED, _PRINTED = 5, 25  # one iteration in so many
_ITERATIONS = 20_000
_INNER_ACCURACY = 1e-3  # of the projection, under a quadratic term
_ENOUGH = 0.4  # times the dual residual, for the primal one before an anchor moves
_CLOSING = 0.1
_ROUNDINGS = 10
_TRIAL_SHARE = 8  # of `max_iter`, from which an engine that `hands_over` trusts its forecast


class Position(NamedTuple):
    Z: Blocks
    y: Array
    u: Array
    sigma: Array


class Progression(NamedTuple):
    """All of the state that a review or Newton's method may change."""

    position: Position
    best: Point
    score: Array
    ratios: Array  # see `Shown`
    pace: Pace
    turn: Turn
    descending: Descending
    paused: Position  # for Newton's turn
    last: Array  # the attempt's last iteration
    has_ended: Array


class Alternation(NamedTuple):
    now: Progression
    mixing: Anderson
    metric: Blocks
    schur: Schur
    factored_for: Array  # that sigma
    may_descend: Array  # Newton's method applies
    is_projection: Array  # and needs no anchor
    iterations: Array


def _usual_sigma(sdp: Sdp) -> Array:
    return or_one(norm(sdp.b)) / or_one(jnp.sqrt(sdp.C.inner(sdp.C) + dot(sdp.c, sdp.c)))


def _position(p: Point, metric: Blocks, sigma: Array) -> Position:
    root = (metric * sigma).map(jnp.sqrt)
    return Position(p.X / root - p.S * root, p.y, p.u, sigma)


def _anchored(sdp: Sdp, anchor: Blocks, at: Position, metric: Blocks) -> Position:
    root = (metric * at.sigma).map(jnp.sqrt)
    return at._replace(Z=anchor / root + (sdp.A.adjoint(at.y) - sdp.C) * root)


def _curvature_traits(sdp: Sdp) -> tuple[Array, Array]:
    """Whether Q is its `curvature` on each piece, and whether that is nowhere zero too."""
    no = jnp.zeros(sdp.b.shape[1], bool)
    if sdp.Q is None or sdp.curvature is None or sdp.mu is not None:
        return no | (sdp.mu is None), no
    P, eps = probe(sdp.layout, sdp.b), jnp.finfo(sdp.b.dtype).eps
    is_uniform = (sdp.Q(P) - P * sdp.curvature).norm() <= 100 * eps * sdp.Q(P).norm()
    return is_uniform, is_uniform & (sdp.curvature.map(lambda q: 1.0 * (q < eps**0.5)).sum() == 0)


class _Projected:
    """One iteration's two projections, and what may follow from them."""

    def __init__(self, job: Job, goal: Goal, state: Alternation, schur: Schur) -> None:
        self.job, self.goal, self.state, self.sdp = job, goal, state, job.sdp
        sdp, at, descends = job.sdp, state.now.position, state.now.turn.lanes
        h, one = state.metric * at.sigma, jnp.ones_like(at.sigma)
        self.root, self.system = h.map(jnp.sqrt), affine.system(sdp, h, schur)
        self.nearest = sdp.cone.nearest(at.Z, sdp.centre)
        inside = self.nearest.X
        shrunk = select(descends, self.root * affine.damping(sdp, h), self.root)
        self.point = Point(inside * shrunk, at.y, (inside - at.Z) / self.root, at.u, one, one)
        self.r = r = sdp.residuals(self.point)
        dual = r.dual * jnp.where(descends, 0, -one)
        self.step = self.system.with_Q(dual, r.primal, r.free, _INNER_ACCURACY * r.norm())
        y = jnp.where(descends, at.y, at.y + self.step.dy)
        self.moved = self.point._replace(y=y, u=at.u + self.step.du)

    def _for_rows(self) -> NewtonStep:
        """The part of the step that is due to the primal residual."""
        return self.system.once(None, self.r.primal, 0 * self.r.free)

    def judged(self, now: Progression, lanes: Array) -> tuple[Progression, Any]:
        """With the y that fits S best. Without a solution, the point grows along a ray."""
        sdp, old = self.sdp, self.state.now
        p = self.moved._replace(y=self.moved.y - jnp.where(old.turn.lanes, 0, self._for_rows().dy))
        f = figures(sdp, p, sdp.residuals(p))
        score = worst(relative_errors(f, self.goal.weights))
        ratios = rays.ratios(sdp, p, f, self.goal.scales, self.job.gauge.rounding)
        counts = lanes & (score > self.goal.tol) & (ratios <= rays.limits(score)[0])
        ratios, is_ray = jnp.where(counts, ratios, jnp.inf), counts.any(0)
        # While Newton's steps gain digits, they are a cheaper way to an exact point than a polish.
        is_closing = self.goal.wants_exact & old.turn.lanes & (score < _CLOSING * now.score)
        is_closing &= score > jnp.finfo(score.dtype).eps ** 0.875
        is_better = is_ray | (lanes & (score < now.score))
        best, score, ratios = select(
            is_better, (p, score, ratios), (now.best, now.score, now.ratios)
        )
        has_ended = now.has_ended | is_ray | (lanes & (score <= self.goal.tol) & ~is_closing)
        row = report.row(self.job.gauge, f, jnp.nan * f.values, old.position.sigma)
        return now._replace(best=best, score=score, ratios=ratios, has_ended=has_ended), row

    def _sigma(self) -> Array:
        sigma, dX = self.state.now.position.sigma, self._for_rows().dX
        primal, dual = ((x / self.root).norm() for x in (dX, self.step.dX - dX))
        return sigma * sigma_change(primal * sigma, dual * _usual_sigma(self.sdp))

    def reviewed(self, now: Progression, lanes: Array, hands_over: bool) -> Progression:
        count, state, limit = self.state.iterations, self.state, self.job.max_iter
        price = now.pace.work_per_digit(count, now.score)
        remaining = price * jnp.log(now.score / self.goal.tol)
        is_hopeless = hands_over & (count > limit / _TRIAL_SHARE) & (remaining > 2 * limit)
        eps, at = jnp.finfo(price.dtype).eps, state.now.position
        is_stuck = ~((self.step.dX / self.root).norm() > _ROUNDINGS * eps * at.Z.norm())
        descends = state.may_descend & now.turn.is_worth_it(count, price, remaining)
        sigma = self._sigma()
        rebalanced = _position(self.moved, state.metric, sigma)
        new = now._replace(
            position=select(sigma != at.sigma, rebalanced, now.position),
            pace=now.pace.reviewed(count, now.score),
            has_ended=is_stuck | (is_hopeless & ~descends),
        )
        turn = Turn.begun(count, now.score, price)
        if hands_over:
            turn = turn._replace(credit=jnp.minimum(turn.credit, limit * 2 / _TRIAL_SHARE))
        new = self.turned(new, descends, turn, sigma)
        return select(lanes, new, now)

    def turned(self, now: Progression, lanes: Array, turn: Turn, sigma: Array) -> Progression:
        """To Newton's method."""
        p = self.moved
        at = _anchored(self.sdp, p.X, Position(p.X, p.y, p.u, sigma), self.state.metric)
        new = now._replace(position=at, turn=turn, descending=Descending.at(p), paused=now.position)
        return select(lanes, new, now)

    def descended(self, now: Progression, lanes: Array) -> Progression:
        p, sigma, metric = self.point, self.state.now.position.sigma, self.state.metric
        gradient = jnp.sqrt(jnp.abs(dot(self.step.dy, self.r.primal)))
        moved = ((p.X - now.descending.anchor) / self.root).norm()
        enough = _ENOUGH * moved * jnp.minimum(now.paused.sigma / sigma, 0.5)
        arguments = self.system, self.nearest, p, self.r, gradient, enough, lanes
        found = descended(now.descending, *arguments)
        at = Position(p.X, found.y, found.u, sigma * found.growth)
        turn = now.turn.after(found.work, now.score)
        resumed = _position(now.best, metric, now.paused.sigma)
        resumed = select(now.score < turn.score, resumed, now.paused)
        at = select(turn.lanes, _anchored(self.sdp, found.state.anchor, at, metric), resumed)
        return select(lanes, now._replace(position=at, turn=turn, descending=found.state), now)


def _progression(at: Position, best: Point, count: Array, last: Array) -> Progression:
    inf = jnp.full_like(at.sigma, jnp.inf)
    rest = Pace.since(count, inf), Turn.none(inf), Descending.at(best), at, last, inf < 0
    return Progression(at, best, inf, jnp.stack([inf, inf]), *rest)


@dataclasses.dataclass(frozen=True)
class DouglasRachford(Engine):
    hands_over: bool = False  # so it ends as soon as it will clearly not finish within `max_iter`
    title: ClassVar[str] = "splitting"
    forms_schur: ClassVar[bool] = False

    def start(self, job: Job, initial: Point | None) -> Alternation:
        sdp, point = job.sdp, job.sdp.placeholder
        given = point.times(0.0) if initial is None else initial
        given = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), given)
        given = given._replace(y=sdp.masked(given.y))
        if initial is not None and sdp.layout.structure.inequalities:
            given = given._replace(X=given.X + slacks(sdp, given))
        metric, count = affine.metric(sdp), jnp.zeros(len(point.tau), jnp.int32)
        at = _position(given, metric, _usual_sigma(sdp))
        now = _progression(at, point, count, count + jnp.iinfo(count.dtype).max)
        schur, mixing = blank_schur(sdp.layout.structure, at.sigma), Anderson.empty(pack(at.Z))
        return Alternation(now, mixing, metric, schur, 0 * at.sigma, *_curvature_traits(sdp), count)

    def restart(
        self, job: Job, state: Alternation, goal: Goal, goes_on: Array, large: Array
    ) -> Alternation:
        """It goes on for at most as long again, since the point that it has will nearly do."""
        old, count = state.now, state.iterations
        at = _position(
            old.best, state.metric, jnp.where(old.turn.lanes, old.paused.sigma, old.position.sigma)
        )
        now = _progression(at, old.best, count, 2 * count + 100)
        return state._replace(now=now, mixing=state.mixing.cleared(goes_on))

    def show(self, job: Job, state: Alternation) -> Shown:
        return Shown(state.now.best, state.now.score, state.now.ratios)

    def iterate(self, job: Job, run: Run, goal: Goal, budget: Budget) -> Run:
        state, sdp, active = run.state._replace(iterations=run.iterations), job.sdp, run.active
        old, count, at = state.now, run.iterations, state.now.position
        schur = rarely(
            (active & (at.sigma != state.factored_for)).any(),
            lambda _: affine.factored(sdp, state.metric * at.sigma),
            state.schur,
        )
        found = _Projected(job, goal, state, schur)
        # Accelerate.
        F, descends = pack(found.step.dX / found.root), active & old.turn.lanes
        mixing, z, is_good = state.mixing.mixed(pack(at.Z), F)
        y, u = select(is_good, (found.moved.y, found.moved.u), (at.y, at.u))
        now = old._replace(position=Position(unpack(z, at.Z), y, u, at.sigma))
        # Judge.
        is_reviewed = active & ~descends & is_good & (count >= old.pace.due)
        is_last = (count >= job.max_iter) | (count >= old.last)
        is_due = is_reviewed | (active & (descends | is_last | (count % _JUDGED == 0)))
        blank = report.History(*[jnp.nan * at.sigma] * len(report.History._fields))
        now, row = rarely(
            is_due.any() | bool(run.history), lambda x: found.judged(x[0], is_due), (now, blank)
        )
        # Decide.
        goes_on = ~now.has_ended
        is_reviewed, descends = is_reviewed & goes_on, descends & goes_on
        now = rarely(
            is_reviewed.any(), lambda x: found.reviewed(x, is_reviewed, self.hands_over), now
        )
        if sdp.mu is None:
            now = rarely(descends.any(), lambda x: found.descended(x, descends), now)
        if sdp.Q is not None:
            at_once = state.is_projection & (count == 0)
            turn = Turn.begun(count + _JUDGED**2, now.score, jnp.inf + now.score)
            now = found.turned(now, at_once, turn, jnp.finfo(F.dtype).eps ** -0.75 + 0 * at.sigma)
        mixing = mixing.cleared((now.position.sigma != at.sigma) | old.turn.lanes | now.turn.lanes)
        state = state._replace(now=now, mixing=mixing, schur=schur, factored_for=at.sigma)
        run = run._replace(state=state, active=active & ~now.has_ended & ~is_last)
        is_printed = is_due & ((count % _PRINTED == 0) | ~run.active)
        return run.reported(job, row, active, is_printed)

    def iteration_limit(self, degree: int) -> int:
        return _ITERATIONS

    def finishing(self, cone: Product, rows: int, polishes: bool, is_warm: bool) -> Finishing:
        return Finishing.IF_EXACT
