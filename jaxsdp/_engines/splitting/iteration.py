"""Douglas and Rachford's splitting, as a fixed point in Z = X / sqrt(h) - sqrt(h) S.

To project Z on the cone gives X and S, which are complementary. To project those on the equations
gives the next Z. Here h is sigma times a fixed number for each piece.
"""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.product import Product
from jaxsdp._engines.base import Budget, Engine, Finishing, Goal, Job, Run, Shown
from jaxsdp._engines.splitting.course import Turn
from jaxsdp._engines.splitting.projected import Projected
from jaxsdp._engines.splitting.state import (
    Alternation,
    Position,
    position_of,
    progression,
    usual_sigma,
)
from jaxsdp._linalg.anderson import Anderson
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._model.added import slacks
from jaxsdp._model.assembly import probe
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._newton import affine
from jaxsdp._newton.schur import blank_schur
from jaxsdp._runtime.loops import rarely
from jaxsdp._verify import report

_JUDGED, _PRINTED = 5, 25  # one iteration in so many
_ITERATIONS, _BRIEF = 20_000, 50
_RELAXATION = 0.1  # the share of S that each iteration of a `RaySearch` takes away


def _curvature_traits(sdp: Sdp) -> tuple[Array, Array]:
    """Whether Q is its `curvature` on each piece, and whether that is nowhere zero too."""
    no = jnp.zeros(sdp.b.shape[1], bool)
    if sdp.Q is None or sdp.curvature is None or sdp.mu is not None:
        return no | (sdp.mu is None), no
    P, eps = probe(sdp.layout, sdp.b), jnp.finfo(sdp.b.dtype).eps
    is_uniform = (sdp.Q(P) - P * sdp.curvature).norm() <= 100 * eps * sdp.Q(P).norm()
    return is_uniform, is_uniform & (sdp.curvature.map(lambda q: 1.0 * (q < eps**0.5)).sum() == 0)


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
        at = position_of(given, metric, usual_sigma(sdp))
        now = progression(at, point, count, count + jnp.iinfo(count.dtype).max)
        schur, mixing = blank_schur(sdp.layout.structure, at.sigma), Anderson.empty(pack(at.Z))
        return Alternation(now, mixing, metric, schur, 0 * at.sigma, *_curvature_traits(sdp), count)

    def restart(
        self, job: Job, state: Alternation, goal: Goal, goes_on: Array, large: Array
    ) -> Alternation:
        """It goes on for at most as long again, since the point that it has will nearly do."""
        old, count = state.now, state.iterations
        is_paused = old.turn.lanes | (count <= old.search.until)
        sigma = jnp.where(is_paused, old.paused.sigma, old.position.sigma)
        at = position_of(old.best, state.metric, sigma)
        now = progression(at, old.best, count, 2 * count + _BRIEF)
        return state._replace(now=now, mixing=state.mixing.cleared(goes_on), factored_for=0 * sigma)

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
        found = Projected(job, goal, state, schur)
        # Accelerate.
        searches, descends = count <= old.search.until, active & old.turn.lanes
        held_back = (found.nearest.X - at.Z) * (_RELAXATION * searches.astype(at.sigma.dtype))
        F = pack(found.step.dX / found.root + held_back)
        mixing, z, is_good = state.mixing.mixed(pack(at.Z), F)
        y, u = select(is_good, (found.moved.y, found.moved.u), (at.y, at.u))
        mixed = Position(unpack(z, at.Z), y, u, at.sigma)
        search = old.search.prolonged(count)
        now = old._replace(position=select(count == search.until, old.paused, mixed), search=search)
        # Judge.
        is_reviewed = active & ~descends & ~searches & is_good & (count >= old.pace.due)
        is_last = (count >= job.max_iter) | (count >= old.last)
        is_due = is_reviewed | (active & (descends | is_last | (count % _JUDGED == 0)))
        blank = report.Row(*[jnp.nan * at.sigma] * len(report.Row._fields))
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
            turn = Turn.begun(count + _BRIEF, now.score, jnp.inf + now.score)
            now = found.turned(now, at_once, turn, jnp.finfo(F.dtype).eps ** -0.75 + 0 * at.sigma)
        mixing = mixing.cleared((now.position.sigma != at.sigma) | old.turn.lanes | now.turn.lanes)
        state = state._replace(now=now, mixing=mixing, schur=schur, factored_for=at.sigma)
        run = run._replace(state=state, active=active & ~now.has_ended & ~is_last)
        is_printed = is_due & ((count % _PRINTED == 0) | ~run.active)
        return run.reported(job, row, active, is_printed)

    def iteration_limit(self, degree: int) -> int:
        return _ITERATIONS

    def finishing(self, cone: Product, rows: int, *traits: bool) -> Finishing:
        return Finishing.IF_EXACT
