"""Newton's method on the optimality conditions, in the frame of X - S.

After an engine's own finish, it usually finds the point exact and takes no step. Where an engine
has none, it takes over early, and is the finish.
The last factorisation is the one that derivatives use: an interior-point system is only right for
them on the central path.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._derivative.linearisation import (
    Linearisation,
    Triple,
    blank_linearisation,
    blank_workspace,
)
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._linalg.flat import unpack
from jaxsdp._linalg.krylov import SearchDirection
from jaxsdp._model.sdp import Point, Sdp

_MAX_STEPS, _FEW_STEPS = 10, 4
CHEAP_RANK = 32  # above it, a step's eigenvectors and products cost several iterations
_EARLY_GAIN = 0.2  # a step leaves a quarter of the residual at a degenerate solution
_DRIFT = 100
_ROUNDINGS = 25  # what is left once an exact point has been split


class Purpose(NamedTuple):
    moves: bool  # the point is polished, and not only linearised
    differentiates: Any  # a derivative will use the last linearisation. It may be traced.
    returns_X: bool  # somebody will read whether X has a derivative
    is_needed: Any  # by a derivative or a flag. Otherwise it only adds digits. It may be traced.
    is_early: Any = False  # in these lanes the engine can still go on, so it soon gives up


class Polished(NamedTuple):
    point: Point
    linearisation: Linearisation
    converged: Array  # the residual is at rounding level
    margin: Blocks  # see `Split`
    residual: Array  # or the rounding of X - S, if that is more


def blank_polished(sdp: Sdp, point: Point) -> Polished:
    linearisation = blank_linearisation(sdp)
    return Polished(point, linearisation, point.tau < 0, linearisation.x, point.tau)


class _State(NamedTuple):
    trial: Point
    best: Point
    least: Array
    active: Array
    steps: Array
    result: Polished
    finished: Array
    room: SearchDirection


def _has_drifted(sdp: Sdp, y: Array) -> Array:
    """Whether y lies far along a combination of rows that cancels, where it only adds rounding."""
    image = sdp.A.adjoint(y).norm() + norm(sdp.free_map(y, 0 * sdp.c))
    return norm(y) > _DRIFT * (1 + image)


def polish(sdp: Sdp, start: Point, active: Array, purpose: Purpose, anew: Array) -> Polished:
    """Polish `start`, whose tau is 1, in the active lanes. If `anew`, it is left even if exact."""
    eps, cone, mu = float(jnp.finfo(sdp.b.dtype).eps), sdp.cone, sdp.centre
    tiny_mu = None
    if purpose.moves and purpose.differentiates is not False:  # it needs a stand-in if this fails
        tiny_mu = jnp.where(purpose.differentiates, start.X.inner(start.S) / sdp.cone.degree, 0)
        tiny_mu = jnp.maximum(tiny_mu, 0)

    is_early = purpose.is_early & ~anew
    overshoot = 1e6 if cone.rank <= CHEAP_RANK else 1e3
    most = jnp.where(purpose.is_needed | is_early, _MAX_STEPS, _FEW_STEPS)

    def newton_step(state: _State) -> _State:
        trial = state.trial
        X, S, V, x, s, margin = cone.split(trial.X, trial.S, mu, state.result.linearisation.V)
        leaves, point = anew & (state.steps == 0), trial._replace(X=X, S=S)
        r = sdp.residuals(point)
        size, square = r.norm(), 1 + (X - S).inner(X - S)
        rounding = eps * jnp.sqrt(square + dot(point.y, point.y))

        improved = (size < state.least) & ~leaves
        converged = (size <= _ROUNDINGS * rounding) & ~leaves
        # Newton's first steps may overshoot; once close, no gain means that rounding has won.
        stuck = (size > 0.8 * state.least) & (size < 1e4 * rounding)
        is_slow = is_early & (state.steps > 1) & ~(size < _EARLY_GAIN * state.least)
        futile = stuck | is_slow | ~(size < overshoot * state.least)
        active = state.active & ~converged & ~futile & (state.steps < most) & purpose.moves
        best, least = select(state.active & improved, (trial, size), (state.best, state.least))
        exact = size <= 1e4 * rounding
        at_best = ~active & (~state.active | improved | (is_early & ~exact))

        # Where Newton's method failed, the rank may be wrong. A smoothed derivative needs none.
        if tiny_mu is not None:
            x, s = cone.smoothed(x, s, mu, jnp.where(at_best & ~exact, tiny_mu, 0))
        linearisation = state.result.linearisation._replace(V=V, x=x, s=s)
        if purpose.is_needed is True:
            linearisation = linearisation.factored(sdp)
        else:  # a factor then serves only the next step
            is_used = active.any() | purpose.is_needed
            linearisation = lax.cond(is_used, lambda x: x.factored(sdp), lambda x: x, linearisation)
        wanted = Triple(-r.dual, r.primal, r.free)
        noise = eps * jnp.sqrt(square)
        accuracy = jnp.where(leaves, eps**0.875, jnp.maximum(eps**0.25, noise / (size + noise)))
        given = jnp.where(active, wanted.packed(sdp), 0)
        solved, room = linearisation.solve(sdp, given, accuracy, state.room)
        dX, dy, du = unpack(solved.z, wanted)
        dS = r.dual - sdp.A.adjoint(dy)
        dS = dS if sdp.Q is None else dS + sdp.Q(dX)
        moved = trial._replace(X=X + dX, S=S + dS, y=trial.y + dy, u=trial.u + du)

        result = Polished(point, linearisation, exact, margin, size + noise)
        trial = select(active, moved, best)
        return _State(trial, best, least, active, state.steps + 1, result, at_best.all(), room)

    # The first step then finds the least y.
    start = start._replace(y=jnp.where(anew & _has_drifted(sdp, start.y), 0, start.y))
    blank = blank_polished(sdp, start)
    state = _State(
        start,
        start,
        jnp.full_like(start.tau, jnp.inf),
        active,
        jnp.int32(0),
        blank,
        jnp.array(False),
        blank_workspace(sdp),
    )
    result = lax.while_loop(
        lambda s: ~s.finished & (s.steps <= _MAX_STEPS + 1), newton_step, state
    ).result
    V, x, s, _ = result.linearisation
    S = cone.rebuilt(result.point.S, V, x, s, mu)
    return result._replace(point=result.point._replace(S=S))
