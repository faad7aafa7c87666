"""Newton's method on the optimality conditions, in the frame of X - S.

There the linearised complementarity equation is entrywise. The last factorisation is the one that
derivatives use: an interior-point system is only right for them on the central path.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.product import Frames
from jaxsdp._cones.scalings import Framed
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import dot
from jaxsdp._model.assembly import probe
from jaxsdp._model.sdp import Point, Residuals, Sdp
from jaxsdp._newton.schur import Schur, blank_schur, factor_schur, least_shift
from jaxsdp._newton.system import NewtonSystem

_MAX_STEPS = 10
_CHEAP_RANK = 32


def _ridge(like: Array) -> float:
    """Added to both diagonal blocks. Its square must stay well above the rounding error."""
    return 7 * float(jnp.finfo(like.dtype).eps) ** 0.5


class Linearisation(NamedTuple):
    """The factored conditions at a `Split`."""

    V: Frames
    x: Blocks
    s: Blocks
    schur: Schur

    def system(self, sdp: Sdp) -> NewtonSystem:
        ridge, tiny = _ridge(sdp.b), float(jnp.finfo(sdp.b.dtype).eps) ** 2
        shift = ridge if sdp.curvature is None else sdp.curvature + ridge
        x, s = sdp.cone.pairs(self.x, jnp.add), sdp.cone.pairs(self.s, jnp.add)
        return NewtonSystem(sdp, Framed(self.V, x / (s + x * shift + tiny)), self.schur, shift)

    def solve(
        self, sdp: Sdp, F: Blocks, f: Array, g: Array, accuracy: Array | float
    ) -> tuple[Blocks, Array, Array, Array]:
        """dX, dy and du from the Newton system, and its relative residual."""
        size = Residuals(F, f, g).norm()
        solved, left = self.system(sdp).refined(F, f, g, accuracy * size)
        return solved.dX, solved.dy, solved.du, left / size


def blank_linearisation(sdp: Sdp) -> Linearisation:
    zero = Blocks(
        jnp.zeros((cone.rank, *C.shape[-2:]), C.dtype)
        for cone, C in zip(sdp.cone.cones, sdp.C, strict=True)
    )
    return Linearisation(
        sdp.cone.unit_frame(sdp.C), zero, zero, blank_schur(sdp.layout.structure, sdp.b[0])
    )


class Purpose(NamedTuple):
    moves: bool  # the point is polished, and not only linearised
    differentiates: bool  # a derivative will use the last linearisation

    @property
    def linearises(self) -> bool:
        return self.moves or self.differentiates

    @property
    def may_smooth(self) -> bool:
        """A derivative needs a stand-in if the polish fails."""
        return self.moves and self.differentiates


class Polished(NamedTuple):
    point: Point
    linearisation: Linearisation
    converged: Array  # the residual is at rounding level
    regular: Array  # X has a derivative there


class _State(NamedTuple):
    trial: Point
    best: Point
    least: Array
    active: Array
    steps: Array
    result: Polished
    finished: Array


def _crosses_a_kink(sdp: Sdp, at: Linearisation, kinks: Blocks, dZ: Blocks) -> Array:
    """For the change dZ of X - S along the `_test_direction`."""
    if sdp.change is None:
        return kinks.sum() > 0
    moved = at.V.weighted(sdp.cone.pairs(kinks, jnp.maximum), at.V.into(dZ))
    return moved.norm() > jnp.finfo(sdp.b.dtype).eps ** 0.4 * dZ.norm()


def _test_direction(sdp: Sdp, kinks: Blocks, point: Point) -> Residuals:
    """A generic change of C, which has a solution exactly when X is unique.

    At a kink X has no derivative in C. It may still have one along the data that can `change`.
    """
    generic = Residuals(probe(sdp.layout, sdp.b), 0 * sdp.b, 0 * sdp.c)
    if sdp.change is None:
        return generic
    own = sdp.change.residuals(point._replace(S=point.S.zeros()))
    return select(kinks.sum() > 0, own, generic)


def polish(sdp: Sdp, start: Point, active: Array, purpose: Purpose) -> Polished:
    """Polish `start`, whose tau is 1, in the active lanes."""
    eps, cone, mu = float(jnp.finfo(sdp.b.dtype).eps), sdp.cone, sdp.centre
    tiny_mu = start.X.inner(start.S) / sdp.cone.degree if purpose.may_smooth else None

    # A step costs up to `rank` Schur matrices, so a large block gets less patience.
    overshoot = 1e6 if cone.rank <= _CHEAP_RANK else 1e3

    def newton_step(state: _State) -> _State:
        trial = state.trial
        X, S, V, x, s, margin = cone.split(trial.X, trial.S, mu, state.result.linearisation.V)
        kinks = margin.map(lambda z: (z < 1e3 * eps**0.75).astype(z.dtype))
        point = trial._replace(X=X, S=S)
        r = sdp.residuals(point)
        size = r.norm()
        rounding = eps * jnp.sqrt(1 + (X - S).inner(X - S) + dot(point.y, point.y))

        improved = size < state.least
        converged = size <= 6 * rounding
        # Newton's first steps may overshoot; once close, no gain means that rounding has won.
        stuck = (size > 0.8 * state.least) & (size < 1e4 * rounding)
        futile = stuck | ~(size < overshoot * state.least)
        active = state.active & ~converged & ~futile & (state.steps < _MAX_STEPS) & purpose.moves
        best, least = select(state.active & improved, (trial, size), (state.best, state.least))
        at_best = ~active & (~state.active | improved)

        # Where Newton's method failed, the rank may be wrong. A smoothed derivative needs none,
        # but its Schur matrix costs as much as one of full rank, so it is made only if it is used.
        exact = size <= 1e4 * rounding
        if tiny_mu is not None:
            x, s = cone.smoothed(x, s, mu, jnp.where(at_best & ~exact, tiny_mu, 0))
        linearisation = state.result.linearisation._replace(V=V, x=x, s=s)
        M = linearisation.system(sdp).scaling.schur(sdp.A)
        linearisation = linearisation._replace(
            schur=factor_schur(sdp, M, least_shift(size), _ridge(size))
        )
        # A finished lane finds out whether it has a derivative.
        r = select(active, r, _test_direction(sdp, kinks, point))
        dX, dy, du, left = linearisation.solve(sdp, -r.dual, r.primal, r.free, eps**0.25)
        dS = r.dual - sdp.A.adjoint(dy)
        dS = dS if sdp.Q is None else dS + sdp.Q(dX)
        moved = trial._replace(X=X + dX, S=S + dS, y=trial.y + dy, u=trial.u + du)

        kink = _crosses_a_kink(sdp, linearisation, kinks, dX - dS)
        result = Polished(point, linearisation, exact, (left <= eps**0.25) & ~kink)
        return _State(
            select(active, moved, best), best, least, active, state.steps + 1, result, at_best.all()
        )

    blank = Polished(start, blank_linearisation(sdp), active, active)
    state = _State(
        start,
        start,
        jnp.full_like(start.tau, jnp.inf),
        active,
        jnp.int32(0),
        blank,
        jnp.array(False),
    )
    result = lax.while_loop(
        lambda s: ~s.finished & (s.steps <= _MAX_STEPS + 1), newton_step, state
    ).result
    V, x, s, _ = result.linearisation
    S = cone.rebuilt(result.point.S, V, x, s, mu)
    return result._replace(point=result.point._replace(S=S))
