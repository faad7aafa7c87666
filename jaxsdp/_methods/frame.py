"""The Nesterov-Todd frame, in which all five papers' directions are entrywise.

There X = S = diag(v). The products `lam` are v^2 for every cone, then tau kappa, so each paper's
n counts one more than the cones' total degree. A direction is named by r, the first-order change
of `lam` that it asks for, and by the weights E in dX + E * dS = diag(r / v).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._cones.scalings import Framed
from jaxsdp._driver.method import Iterate
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._model.sdp import Point

# E as a function of t = min(v_i, v_j) / max(v_i, v_j).
WEIGHTS: dict[str, Callable[[Array], Array] | None] = {
    "nt": None,
    "hkm": lambda t: (t + 1 / t) / 2,
    "dual-hkm": lambda t: 2 / (t + 1 / t),
    "cholesky": lambda t: t,
}


class Direction(NamedTuple):
    step: Point
    dX: Blocks  # in the frame
    dS: Blocks

    def plus(self, other: Direction, share: Array | float) -> Direction:
        return jax.tree.map(lambda a, b: a + b * share, self, other)


def _vector(diagonals: Blocks, *last: Array) -> Array:
    rows = [d.reshape(-1, d.shape[-1]) for d in diagonals]
    return jnp.concatenate([*rows, *(x[None] for x in last)])


class Frame:
    def __init__(self, it: Iterate, direction: str) -> None:
        self.it, self.cone = it, it.sdp.cone
        self.frame, self.v = self.cone.nesterov_todd(it.factors)
        weights, curvature = WEIGHTS[direction], it.sdp.curvature
        ratio = self.cone.pairs(self.v, lambda a, b: jnp.minimum(a, b) / jnp.maximum(a, b))
        self.scaling = Framed(self.frame, None if weights is None else ratio.map(weights))
        self.system = it.system(
            self.scaling if curvature is None else Framed(*self.cone.damped(self.frame, curvature))
        )
        self.lam = _vector(self.v * self.v, it.point.tau * it.point.kappa)
        self.n = len(self.lam)
        self.gap = self.lam.sum(0)
        self.mu = self.gap / self.n
        self._residual = self.scaling.apply(it.residuals.dual) if curvature is None else None
        self._scaling_step = it.direction(self.system, it.point.X * -2, 1.0, self._residual)

    def _diagonals(self, r: Array) -> Blocks:
        pieces = jnp.split(r, np.cumsum([v.shape[0] * v.shape[1] for v in self.v]))
        return self.v.map(lambda v, piece: piece.reshape(v.shape), pieces[:-1])

    def _in_frame(self, step: Point, G: Blocks) -> Direction:
        dS, E = self.cone.symmetric(self.frame.into(step.S)), self.scaling.E
        return Direction(step, G - (dS if E is None else self.frame.weighted(E, dS)), dS)

    def _fixed(self, wanted: Blocks, rate: Array | float) -> tuple[Point, Blocks]:
        values = wanted / self.v
        step = self.it.direction(self.system, self.frame.compose(values), rate, self._residual)
        return step, self.frame.diagonal(values)

    def direction(self, r: Array) -> Direction:
        """The step in the embedding. It shrinks the residuals as it does the gap."""
        fixed, G = self._fixed(self._diagonals(r), -r.sum(0) / self.gap)
        return self._in_frame(self.it.embedded(fixed, self._scaling_step, r[-1]), G)

    def newton_to(self, centre: Blocks) -> Direction:
        """The step at fixed tau to the feasible point with X S = centre."""
        return self._in_frame(*self._fixed(centre * self.it.point.tau**2 - self.v * self.v, 1.0))

    def trial(self, d: Direction, alpha: Array | float) -> Array:
        """`lam` after the step, or NaN outside the cone."""
        p, V = self.it.point, self.frame.diagonal(self.v)
        values = self.cone.products(V + d.dX * alpha, V + d.dS * alpha)
        tau = p.tau + alpha * d.step.tau
        lam = _vector(values, tau * (p.kappa + alpha * d.step.kappa))
        return jnp.where((tau > 0) & (lam > 0).all(0), lam, jnp.nan)

    def relative_steps(self, d: Direction) -> Array:
        """The eigenvalues of inv(X) dX and of inv(S) dS. The cone ends at -1 over the least."""
        p, E = self.it.point, self.cone.pairs(self.v, lambda a, b: 1 / jnp.sqrt(a * b))
        primal, dual = (self.cone.eigen(self.frame.weighted(E, Z))[0] for Z in (d.dX, d.dS))
        return jnp.concatenate(
            [_vector(primal, d.step.tau / p.tau), _vector(dual, d.step.kappa / p.kappa)]
        )

    def cross_term(self, d: Direction) -> Array:
        """The gap's second-order change, which is zero without a quadratic term."""
        return d.dX.inner(d.dS) + d.step.tau * d.step.kappa


def longest_step(relative: Array) -> Array:
    return 1 / jnp.maximum(-relative.min(0), 1e-30)
