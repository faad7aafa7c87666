"""The default: Mehrotra's predictor-corrector from an infeasible start.

It uses the HKM direction with separate primal and dual steps. A quadratic term needs the
Nesterov-Todd direction, whose operator can absorb it, and one step for both sides.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.scaling import Deferred, Framed, Hkm, nesterov_todd, with_curvature
from jaxsdp._driver.method import Iterate, Method, Step, paired
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.boundary import step_to_boundary
from jaxsdp._model.sdp import Point

_ROUNDING = 20
_NEGLIGIBLE = 1e-6  # a dual residual this small beside S does not change the primal step


class _HkmTerms:
    def __init__(self, it: Iterate) -> None:
        X, dual = it.point.X, it.residuals.dual
        self.A, self.inverse = it.sdp.A, Blocks(factor.inverse() for factor in it.S_factor)
        self._scaling = Hkm(X, self.inverse)
        self.system = it.system(self._scaling)
        size, rounding = dual.norm(), 4 * jnp.finfo(it.gap.dtype).eps * it.point.S.norm()
        matters = (size * self.inverse.diagonal().sum() > _NEGLIGIBLE) & (size > rounding)

        def products() -> tuple[Blocks, Blocks]:
            half = (dual * matters) @ self.inverse
            return half, (X @ half).sym()

        self._needed = matters.any()
        self._half, self.residual = lax.cond(self._needed, products, lambda: (X.zeros(),) * 2)

    def second_order(self, d: Point) -> tuple[Blocks, Deferred | None]:
        """sym(dX dS inv(S)), as a matrix minus a deferred term."""
        if not self.A.is_thin:
            return (d.X @ (self._half - self.A.adjoint_times(d.y, self.inverse))).sym(), None
        formed = lax.cond(self._needed, lambda: (d.X @ self._half).sym(), d.X.zeros)
        return formed, self._scaling.deferred(self.A, self.A.adjoint_times(d.y, d.X))


class _NtTerms:
    residual = None

    def __init__(self, it: Iterate) -> None:
        assert it.sdp.curvature is not None
        R, self._v = nesterov_todd(it.X_factor, it.S_factor)
        self._frame, self._S = Framed(R, None), it.point.S
        self.inverse = R.with_eigenvalues(self._v.map(jnp.reciprocal))
        self.system = it.system(with_curvature(self._frame, it.sdp.curvature))

    def second_order(self, d: Point) -> tuple[Blocks, None]:
        v, frame = self._v, self._frame
        # inv(R) = inv(V) R'S
        dX = frame.into(self._S @ d.X @ self._S) / v.pairs(jnp.multiply)
        return frame.out_of((dX @ frame.into(d.S)).sym() * 2 / v.pairs(jnp.add)), None


def _sparing_rounding(it: Iterate) -> Iterate:
    """Leave each row a residual just above rounding, if the tolerance and the gap allow it.

    Without a strictly feasible X, that residual is all that keeps X inside the cone.
    """
    r = it.residuals.primal
    allowed = 0.3 * it.tol / (it.row_weights * math.sqrt(len(r)))
    allowed = allowed / jnp.maximum(allowed * jnp.abs(it.point.y) / (10 * it.gap), 1)
    spared = jnp.minimum(_ROUNDING * jnp.finfo(r.dtype).eps * it.point.X.norm(), allowed)
    rest = it.residuals._replace(primal=r - jnp.clip(r, -spared, spared))
    return dataclasses.replace(it, residuals=rest)


def _reach(it: Iterate, d: Point, careful: bool) -> tuple[Array, Array]:
    """How far the primal and the dual step can go."""
    reaches = []
    for pair, dX, dS in zip(it.factors, d.X, d.S, strict=True):
        sides = [
            step_to_boundary(*args, careful) for args in zip(pair, paired(dX, dS), strict=True)
        ]
        reaches.append(jnp.concatenate(sides).min(1))
    primal, dual = functools.reduce(jnp.minimum, reaches)
    return (primal, dual) if it.sdp.Q is None else (jnp.minimum(primal, dual),) * 2


@dataclasses.dataclass(frozen=True)
class Mehrotra(Method):
    name: ClassVar[str] = "mehrotra"
    measure: ClassVar[str] = "centring parameter"
    embeds: ClassVar[bool] = False

    def step(self, it: Iterate, memory: Any) -> Step:
        sdp, p, it = it.sdp, it.point, _sparing_rounding(it)
        terms = _HkmTerms(it) if sdp.Q is None else _NtTerms(it)
        aim = -p.X if sdp.mu is None else terms.inverse * sdp.centre() - p.X

        affine = it.direction(terms.system, aim, 1.0, terms.residual, refine=False)
        primal, dual = (jnp.minimum(x, 1) for x in _reach(it, affine, careful=False))
        shorter = jnp.minimum(primal, dual)
        left, excess = (p.X + affine.X * primal).inner(p.S + affine.S * dual) / it.gap, it.gap
        if sdp.mu is not None:
            left = jnp.where(sdp.mu > 0, 1 - shorter, left)
            excess = jnp.maximum(it.gap - (p.X.identity() * sdp.centre()).sum(), 0)
        # The square of what is left of the gap, and nearly its cube after a full step.
        left = jnp.clip(left, 0, 1)
        sigma = left * left * (1 - (1 - left) * jnp.maximum(3 * shorter**2 - 2, 0))

        target = sigma * excess / sdp.layout.order
        second_order, deferred = terms.second_order(affine)
        G = aim + terms.inverse * target - second_order
        d = it.direction(terms.system, G, 1.0, terms.residual, deferred=deferred)
        primal, dual = _reach(it, d, careful=True)
        # Only a step that is nearly full may come close to the boundary.
        fraction = 0.9 + 0.099 * jnp.minimum(jnp.minimum(primal, dual), 1) ** 4
        primal, dual = jnp.minimum(fraction * primal, 1), jnp.minimum(fraction * dual, 1)
        return Step(d, primal, dual, sigma, terms.system.schur.shift, memory)
