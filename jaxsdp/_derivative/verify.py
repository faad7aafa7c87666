"""Verify a derivative: find the gradient, in all of the data, of a generic function of the outputs.

That linear system has a solution exactly if the outputs are unique. What is not unique, but does
not reach them, does no harm. The solve is the one that derivatives use.

In an ill-conditioned system, the point's own rounding may spoil a gradient that solves it well.
Where a bound on that error is too weak, the point is polished again, and the gradients must agree.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._derivative.linearisation import Linearisation, Triple, blank_workspace, usual_accuracy
from jaxsdp._derivative.polish import Polished, Purpose, blank_polished, polish
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import norm
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._linalg.krylov import SearchDirection, Solved
from jaxsdp._model.assembly import probe
from jaxsdp._model.sdp import Point, Sdp

_FLAT = 1e-5
_AMPLIFIED = 0.1
_MAX_ROUNDS = 4
_AGREEMENTS = 2  # in a row, since one may be chance


class Trust(NamedTuple):
    """Where there is a derivative."""

    X: Array
    watched: Array  # of the outputs that `Sdp.watched` stands for


class _Probe:
    """A right-hand side, and what the solve made of it."""

    def __init__(self, sdp: Sdp, given: Triple, solved: Solved) -> None:
        z, left, noise, self.error = solved
        self.sdp, self.given, self.size = sdp, given, norm(pack(given))
        self.z, self.left = unpack(z, given), unpack(left, given)
        self.eps = float(jnp.finfo(z.dtype).eps)
        is_solved = norm(left) <= 2 * usual_accuracy(z) * self.size + 10 * noise
        # A second derivative solves again with the first, which amplifies that one's error.
        is_stable = self.error * norm(z) <= _AMPLIFIED * self.size
        self.is_accurate = is_solved & is_stable & (self.error <= _tolerance(z))

    @property
    def holds_in_every_row(self) -> Array:
        """Also in the equations that the solve leaves out, since others imply them."""
        sdp, (dX, _, du) = self.sdp, self.z
        rows = self.given.rows - sdp.primal_map(dX, du)
        rows = jnp.where(sdp.layout.structure.is_bound, 0, rows - sdp.posed(rows))
        return norm(rows) <= self.eps**0.25 * (self.size + norm(pack(self.z)))

    @property
    def moves_no_cone_freely(self) -> Array:
        """What the solve leaves is a null vector, along which the solution jumps.

        If neither X nor S is part of it, the data have only made redundant rows contradict.
        """
        jump = self.left.blocks.norm() + self.sdp.A.adjoint(self.left.rows).norm()
        return jump <= self.eps**0.25 * self.size

    def meets(self, at: Linearisation, kinks: Blocks) -> Array:
        """Whether X - S changes where the projection on the cone has a kink."""
        sdp, (dX, dy, _) = self.sdp, self.z
        dZ = self.given.blocks + dX + sdp.A.adjoint(dy)
        dZ = dZ if sdp.Q is None else dZ - sdp.Q(dX)
        moved = at.V.weighted(sdp.cone.pairs(kinks, jnp.maximum), at.V.into(dZ))
        return moved.norm() > self.eps**0.4 * dZ.norm()


def _tolerance(like: Array) -> float:
    """On the relative error of a derivative. It is about 1e-6 in float64."""
    return float(jnp.finfo(like.dtype).eps) ** 0.375


def _probed(
    sdp: Sdp, at: Linearisation, sides: dict[str, Triple], lanes: Array
) -> dict[str, _Probe]:
    def solved(room: SearchDirection, given: Array) -> tuple[SearchDirection, Solved]:
        found, room = at.solve(sdp, jnp.where(lanes, given, 0), usual_accuracy(given), room)
        return room, found

    # In a loop, so that the solve is compiled once.
    flats = jnp.stack([side.packed(sdp) for side in sides.values()])
    found = zip(*lax.scan(solved, blank_workspace(sdp), flats)[1], strict=True)
    return {
        name: _Probe(sdp, sides[name], Solved(*own)) for name, own in zip(sides, found, strict=True)
    }


class _Gradient(NamedTuple):
    z: Array
    exists: Array
    error: Array  # a bound, relative to z, that is often far too large


def _sensitivity(sdp: Sdp, margin: Blocks, kinks: Blocks) -> Array:
    """How an error in the point shows in the linearisation's weights.

    A linear cone's weights are zero or infinite, so they only ask that the error stay well within
    the margin.
    """
    shares = [_FLAT if cone.rank == 1 and sdp.mu is None else 1 for cone in sdp.cone.cones]
    each = margin.map(lambda z, kink, share: jnp.where(kink > 0, 0, share / z), kinks, shares)
    return jnp.maximum(each.largest(), 1)


def _gradients(sdp: Sdp, at: Polished, lanes: Array, of_X: bool) -> dict[str, _Gradient]:
    """Under the names of the fields of `Trust`, for those that are asked for."""
    sides, point, eps = {}, at.point, float(jnp.finfo(sdp.b.dtype).eps)
    if of_X:
        sides["X"] = Triple(probe(sdp.layout, sdp.b), 0 * sdp.b, 0 * sdp.c)
    if (w := sdp.watched) is not None:
        sides["watched"] = Triple(w.X, -w.y, -w.u)
    if sdp.change is not None:
        r = sdp.change.residuals(point._replace(S=point.S.zeros(), u=sdp.tied(point.y, point.u)))
        sides["change"] = Triple(-r.dual, r.primal, r.free)
    probes, exists = _probed(sdp, at.linearisation, sides, lanes), {}
    kinks = at.margin.map(lambda z: (z < 1e3 * eps**0.75).astype(z.dtype))
    if of_X:
        exists["X"] = kinks.sum() == 0
    if watched := probes.get("watched"):
        sound, kink = watched.holds_in_every_row, watched.meets(at.linearisation, kinks)
        if change := probes.get("change"):
            sound &= change.moves_no_cone_freely
            kink &= change.meets(at.linearisation, kinks)
        exists["watched"] = sound & ~kink
    # The point is off by its residual over a singular value.
    doubt = at.residual / eps * _sensitivity(sdp, at.margin, kinks)
    return {
        name: _Gradient(pack(p.z), lanes & p.is_accurate & exists[name], doubt * p.error)
        for name, p in probes.items()
        if name in exists
    }


class _Round(NamedTuple):
    polished: Polished
    gradients: dict[str, Array]
    agreements: dict[str, Array]
    doubtful: Array
    number: Array


def polished_and_verified(
    sdp: Sdp, start: Point, active: Array, purpose: Purpose
) -> tuple[Polished, Trust]:
    no, tol = jnp.zeros_like(active), _tolerance(sdp.b)
    asked = ["X"] * purpose.returns_X + ["watched"] * (sdp.watched is not None)
    if not (purpose.moves and asked):
        return polish(sdp, start, active, purpose, jnp.array(False)), Trust(no, no)

    def once_more(last: _Round) -> _Round:
        anew = last.number > 0
        now = polish(sdp, last.polished.point, last.doubtful, purpose, anew)
        lanes, agreements, doubtful = last.doubtful & now.converged, {}, no
        found = _gradients(sdp, now, lanes, purpose.returns_X)
        for name, (z, exists, error) in found.items():
            agrees = anew & exists & (norm(z - last.gradients[name]) <= tol * norm(z))
            count = last.agreements[name]
            is_settled = (count >= _AGREEMENTS) | (exists & (error <= tol))
            agreements[name] = jnp.where(is_settled, _AGREEMENTS, jnp.where(agrees, count + 1, 0))
            doubtful |= exists & (agreements[name] < _AGREEMENTS)
        gradients = {name: gradient.z for name, gradient in found.items()}
        polished = select(lanes | ~anew, now, last.polished)
        return _Round(polished, gradients, agreements, doubtful, last.number + 1)

    zeros = dict.fromkeys(asked, pack(Triple(sdp.C.zeros(), 0 * sdp.b, 0 * sdp.c)))
    never = dict.fromkeys(asked, no.astype(jnp.int32))
    first = _Round(blank_polished(sdp, start), zeros, never, active, jnp.int32(0))
    last = lax.while_loop(
        lambda s: (s.number == 0) | (s.doubtful.any() & (s.number < _MAX_ROUNDS)), once_more, first
    )
    trusted = {name: count >= _AGREEMENTS for name, count in last.agreements.items()}
    return last.polished, Trust(no, no)._replace(**trusted)
