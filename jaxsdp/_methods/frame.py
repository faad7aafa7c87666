"""The Nesterov-Todd frame, in which all five papers' directions are entrywise.

There X = S = diag(v). The products `lam` are v^2 for every block, then tau kappa, so each paper's
n counts one more than the blocks' total order. A direction is named by r, the first-order change
of `lam` that it asks for, and by the weights E in dX + E * dS = diag(r / v).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._cones.scaling import Framed, nesterov_todd, with_curvature
from jaxsdp._driver.method import Iterate
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import cholesky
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
        self.it = it
        R, self.v = nesterov_todd(it.X_factor, it.S_factor)
        weights = WEIGHTS[direction]
        ratio = self.v.pairs(lambda a, b: jnp.minimum(a, b) / jnp.maximum(a, b))
        self.scaling = Framed(R, None if weights is None else ratio.map(weights))
        curvature = it.sdp.curvature
        self.system = it.system(
            self.scaling if curvature is None else with_curvature(self.scaling, curvature)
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
        dS = self.scaling.into(step.S).sym()
        return Direction(step, G - (dS if self.scaling.E is None else self.scaling.E * dS), dS)

    def _fixed(self, wanted: Blocks, rate: Array | float) -> tuple[Point, Blocks]:
        diagonal = wanted / self.v
        G = self.scaling.R.with_eigenvalues(diagonal)
        return self.it.direction(self.system, G, rate, self._residual), G.identity() * diagonal

    def direction(self, r: Array) -> Direction:
        """The step in the embedding. It shrinks the residuals as it does the gap."""
        fixed, G = self._fixed(self._diagonals(r), -r.sum(0) / self.gap)
        return self._in_frame(self.it.embedded(fixed, self._scaling_step, r[-1]), G)

    def newton_to(self, centre: Blocks) -> Direction:
        """The step at fixed tau to the feasible point with X S = centre."""
        return self._in_frame(*self._fixed(centre * self.it.point.tau**2 - self.v * self.v, 1.0))

    def trial(self, d: Direction, alpha: Array | float) -> Array:
        """`lam` after the step, or NaN outside the cone."""
        p, V = self.it.point, d.dX.identity() * self.v
        upper = (V + d.dX * alpha).map(lambda P: cholesky(P).upper)
        inside = functools.reduce(jnp.logical_and, (jnp.isfinite(U).all((0, 1, 2)) for U in upper))
        upper = upper.map(lambda U: jnp.where(inside, U, 0))
        values, _ = (upper @ (V + d.dS * alpha) @ upper.T).sym().eigh()
        tau = p.tau + alpha * d.step.tau
        lam = _vector(values, tau * (p.kappa + alpha * d.step.kappa))
        return jnp.where(inside & (tau > 0) & (lam > 0).all(0), lam, jnp.nan)

    def relative_steps(self, d: Direction) -> Array:
        """The eigenvalues of inv(X) dX and of inv(S) dS. The cone ends at -1 over the least."""
        p, root = self.it.point, self.v.pairs(lambda a, b: jnp.sqrt(a * b))
        primal, dual = ((change / root).eigh()[0] for change in (d.dX, d.dS))
        return jnp.concatenate(
            [_vector(primal, d.step.tau / p.tau), _vector(dual, d.step.kappa / p.kappa)]
        )

    def cross_term(self, d: Direction) -> Array:
        """The gap's second-order change, which is zero without a quadratic term."""
        return d.dX.inner(d.dS) + d.step.tau * d.step.kappa


def longest_step(relative: Array) -> Array:
    return 1 / jnp.maximum(-relative.min(0), 1e-30)
