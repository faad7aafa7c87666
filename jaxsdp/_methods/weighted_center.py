"""Chua's weighted centre, as the maximum of the weighted dual barrier.

With W = O diag(w) O', w descending, and L the Cholesky factor of O'S O, that barrier is
b'y + sum w_i log L_ii^2. It is concave, and its Hessian is the Schur matrix for the frame
R = O inv(L)' with E_ij = min(w_i, w_j). So the shared Newton system finds its maximum.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._cones.nonnegative import Stretch
from jaxsdp._cones.product import Frames
from jaxsdp._cones.scalings import Framed
from jaxsdp._cones.semidefinite import Basis, sym
from jaxsdp._linalg import lanes
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import cholesky, dot, product
from jaxsdp._methods.search import bisect
from jaxsdp._model.assembly import assemble, spread
from jaxsdp._model.equilibrate import penalise_padding
from jaxsdp._model.layout import Layout
from jaxsdp._model.sdp import Sdp
from jaxsdp._newton.schur import factor_schur, least_shift
from jaxsdp._newton.system import NewtonStep, NewtonSystem
from jaxsdp._programs.task import Program
from jaxsdp._runtime.function import Spec, batch_size

_MAX_STEPS = 200
_CONVERGED = 1e-9  # the Newton decrement
_FULL_STEP = 0.25


class _State(NamedTuple):
    y: Array
    X: Blocks
    u: Array
    decrement: Array
    steps: Array


def _descending(values: Array, frame: Any) -> tuple[Array, Any]:
    if len(values) == 1:
        return values, frame
    order = jnp.argsort(-values, 0)
    return jnp.take_along_axis(values, order, 0), Basis(
        jnp.take_along_axis(frame.R, order[None], 1)
    )


def _triangular(basis: Any, S: Array) -> tuple[Array, Any]:
    """The squares of L's diagonal, and the frame R. A nonnegative number is its own L^2."""
    if len(S) == 1:
        return S, Stretch(1 / S)
    factor = cholesky(sym(basis.into(S)))
    inverse = factor.backward(jnp.broadcast_to(lanes.identity_like(S), S.shape))
    return lanes.diagonal(factor.upper) ** 2, Basis(product(basis.R, inverse))


def _maximise(sdp: Sdp, W: Blocks, y: Array) -> _State:
    values, frames = sdp.cone.eigen(W)
    weights, bases = zip(*map(_descending, values, frames.parts), strict=True)
    w = Blocks(weights)
    least = -jnp.max(jnp.stack([(-x).max((0, 1)) for x in w]), 0)

    def factored(y: Array) -> tuple[Blocks, Frames]:
        pivots, parts = zip(*map(_triangular, bases, sdp.C - sdp.A.adjoint(y)), strict=True)
        return Blocks(pivots), Frames(parts)

    def barrier(y: Array) -> Array:
        return dot(sdp.b, y) + w.inner(factored(y)[0].map(jnp.log))

    def newton_step(s: _State) -> _State:
        R = factored(s.y)[1]
        scaling, X = Framed(R, sdp.cone.pairs(w, jnp.minimum)), R.compose(w)
        system = NewtonSystem(
            sdp, scaling, factor_schur(sdp, scaling.schur(sdp.A), least_shift(least))
        )
        g = sdp.c - sdp.free_map(s.y, s.u)
        first = system.once(None, sdp.b - sdp.A.apply(X), g)
        start = NewtonStep(X + first.dX, first.dy, first.du, None)
        d = system.corrected(start, sdp.b, g, 0 * least, jnp.ones_like(sdp.b))
        gain = jnp.abs((d.dX - X).inner(sdp.A.adjoint(d.dy)))
        decrement, before = jnp.sqrt(gain / least), barrier(s.y)
        alpha = bisect(
            lambda a: barrier(s.y + a * d.dy) >= before + a * gain / 2, 1 / (1 + decrement), 1.0
        )
        alpha = jnp.where(decrement < _FULL_STEP, 1, alpha)
        return select(
            s.decrement > _CONVERGED,
            _State(s.y + alpha * d.dy, d.dX, d.du, decrement, s.steps + 1),
            s,
        )

    def unfinished(s: _State) -> Array:
        return ((s.decrement > _CONVERGED) & (s.steps < _MAX_STEPS)).any()

    start = _State(
        y, W.zeros(), 0 * sdp.c, jnp.full_like(least, jnp.inf), jnp.zeros(least.shape, jnp.int32)
    )
    return lax.while_loop(unfinished, newton_step, start)


@dataclasses.dataclass(frozen=True)
class WeightedCenter(Program):
    """The start's S holds W, and its y is strictly feasible. Returns X, y, S, u and convergence."""

    @property
    def outputs(self) -> Sequence[Spec]:
        return [*self.task.answer_specs[:4], ((), np.dtype(bool))]

    def __call__(self, *leaves: Array) -> list[Array]:
        layout, lane_count = Layout(self.task.structure), batch_size(leaves)
        inputs, _, given, _ = self.task.read(leaves)
        assert given is not None
        sdp = penalise_padding(assemble(layout, inputs, None, lane_count))
        W = layout.pack(spread(given[2], lane_count))
        W = W + sdp.identity * layout.per_piece(lambda group: group.padding) * W.largest()
        s = _maximise(sdp, W, spread(given[1], lane_count))
        X, S = layout.unpack(s.X), layout.unpack(sdp.C - sdp.A.adjoint(s.y))
        arrays = [jnp.nan_to_num(x) for x in (X, s.y, S, s.u)]
        return [self.task.written(x) for x in (*arrays, s.decrement <= 1e3 * _CONVERGED)]

    @property
    def has_differentiable_form(self) -> bool:
        return True

    def differentiable_form(self, *leaves: Array) -> list[Array]:
        raise NotImplementedError("weighted_center has no derivative. solve(problem, mu=...) has.")
