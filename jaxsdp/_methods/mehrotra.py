"""The default: Mehrotra's predictor-corrector from an infeasible start.

Each cone gives its own direction, and the primal and the dual take separate steps. A quadratic term
needs one step for both sides, and on the cones the Nesterov-Todd direction, which can absorb it.
"""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.base import DualStep, Linearised
from jaxsdp._cones.product import Product
from jaxsdp._engines.interior.method import FinishedMethod, Iterate, Method, Step
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import dot
from jaxsdp._methods.embedding import Embedding
from jaxsdp._methods.self_dual import SelfDual
from jaxsdp._model.sdp import Point
from jaxsdp._newton.system import NewtonSystem

_ROUNDING = 20


def _sparing_rounding(it: Iterate) -> Iterate:
    """Leave each row a residual just above rounding, if the tolerance and the gap allow it.

    Without a strictly feasible X, that residual is all that keeps X inside the cone.
    """
    r = it.residuals.primal
    allowed = 0.3 * it.tol / (it.row_weights * math.sqrt(len(r)))
    allowed = allowed / jnp.maximum(allowed * jnp.abs(it.point.y) / (10 * it.gap), 1)
    spared = jnp.minimum(_ROUNDING * jnp.finfo(r.dtype).eps * it.point.X.norm(), allowed)
    spared = jnp.where(it.projects | it.embeds, 0, spared)
    rest = it.residuals._replace(primal=r - jnp.clip(r, -spared, spared))
    return dataclasses.replace(it, residuals=rest)


def _reach(it: Iterate, embedding: Embedding, d: Point, careful: bool) -> tuple[Array, Array]:
    """How far the primal and the dual step can go."""
    primal, dual = embedding.reach(d, *it.sdp.cone.reach(it.factors, d.X, d.S, careful))
    return (jnp.minimum(primal, dual),) * 2 if it.sdp.is_quadratic else (primal, dual)


def _centring(it: Iterate, embedding: Embedding, affine: Point) -> tuple[Array, Array]:
    """The share of the gap that the corrector keeps, and the products X S that it aims at."""
    sdp, p = it.sdp, it.point
    primal, dual = (jnp.minimum(x, 1) for x in _reach(it, embedding, affine, careful=False))
    shorter = jnp.minimum(primal, dual)
    left, excess = (p.X + affine.X * primal).inner(p.S + affine.S * dual) / it.gap, it.gap
    if sdp.mu is not None:
        left = jnp.where(sdp.mu.max(0) > 0, 1 - shorter, left)
        excess = jnp.where(embedding.lanes, excess, sdp.excess(p))
    # The square of what is left of the gap, and nearly its cube after a full step.
    left = jnp.clip(left, 0, 1)
    sigma = left * left * (1 - (1 - left) * jnp.maximum(3 * shorter**2 - 2, 0))
    return sigma, sigma * excess / sdp.cone.degree


def _step_lengths(it: Iterate, embedding: Embedding, d: Point) -> tuple[Array, Array]:
    primal, dual = _reach(it, embedding, d, careful=True)
    # Only a step that is nearly full may come close to the boundary.
    short, full = it.sdp.cone.fractions
    fraction = short + (full - short) * jnp.minimum(jnp.minimum(primal, dual), 1) ** 4
    return jnp.minimum(fraction * primal, 1), jnp.minimum(fraction * dual, 1)


@dataclasses.dataclass(frozen=True)
class Mehrotra(FinishedMethod):
    name: ClassVar[str] = "mehrotra"
    measure: ClassVar[str] = "centring parameter"

    def suited_to(self, cone: Product) -> Method:
        return SelfDual() if cone.nonsymmetric else self

    def factored_step(self, it: Iterate, terms: Linearised[Blocks], system: NewtonSystem) -> Step:
        X, it = it.point.X, _sparing_rounding(it)
        embedding = Embedding(it, system, terms.of_residual)
        centre = it.sdp.centre and it.sdp.centre * ~embedding.lanes
        # Predict.
        aim = -X if centre is None else terms.inverse * centre - X
        affine = it.direction(system, aim, 1.0, terms.of_residual, refine=False)
        # Where rows contradict each other, refinement could only turn their certificate round.
        is_ray = it.runs_off(dot(affine.y, it.residuals.primal) - dot(affine.u, it.residuals.free))
        follows = jnp.logical_not(it.projects)
        it = dataclasses.replace(it, accuracy=jnp.where(is_ray & follows, jnp.inf, it.accuracy))
        affine, growth = embedding.freed(affine)
        dual, affine = DualStep(affine.y, growth), embedding.whole(affine, growth, 0.0)
        # Centre.
        sigma, target = _centring(it, embedding, affine)
        # Correct.
        second_order, deferred = terms.second_order(affine.X, dual, affine.S, centre)
        weight = share = jnp.where(follows, 1, jnp.finfo(sigma.dtype).eps ** 2)
        if (mu := it.sdp.mu) is not None:
            # The term takes inv(S + dS) for inv(S) - inv(S) dS inv(S). That is far too large where
            # S grows, as it must to raise a small product to mu.
            rise = jnp.maximum(affine.S.inner(terms.inverse), 0)
            share = weight * jnp.where((mu.max(0) > 0) & ~embedding.lanes, 1 / (1 + rise), 1)
        G = (aim + terms.inverse * target) * weight - second_order * share
        deferred, rate = deferred and deferred.times(share), 1 - sigma * embedding.lanes
        d, growth = embedding.freed(
            it.direction(system, G, rate, terms.of_residual, False, deferred)
        )
        d = it.refined(system, d, rate + growth)
        whole = embedding.whole(d, growth, target - affine.tau * affine.kappa)
        lengths = _step_lengths(it, embedding, whole)
        return Step(d.times(1 / (1 + lengths[0] * growth)), *lengths, sigma, system.schur.shift, ())
