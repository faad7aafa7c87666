"""The default on nonsymmetric cones: Mehrotra's predictor-corrector in the self-dual embedding.

From an infeasible start such cones jam. Here the residuals fall as the gap does, and both sides
take one step (Dahl and Andersen, Math. Program. 194, 2022).
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._engines.interior.method import Iterate, Method, Step
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import norm
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._newton.schur import least_shift

_SHORT_STEP = 0.1  # after it, the next step centres
_RAY_SHARE = 1e-4  # of tau in kappa
_FRACTION = 0.99


def _reach(it: Iterate, d: Point, careful: bool) -> Array:
    p = it.point
    scalars = jnp.maximum(-d.tau / p.tau, -d.kappa / p.kappa)
    return jnp.minimum(
        it.sdp.cone.reach(it.factors, d.X, d.S, careful).min(0), 1 / jnp.maximum(scalars, 0.5)
    )


def _is_spoilt(it: Iterate, d: Point) -> Array:
    """Whether rounding has ruined the factor, so that it must be made again with a larger shift."""
    change = it.sdp.masked(it.sdp.b * d.tau - it.sdp.primal_map(d.X, d.u))
    before, added = (norm(r * it.row_weights) for r in (it.residuals.primal, change))
    # A ray is not measured against tau, and a larger shift would only blunt it.
    seeks_ray = it.point.tau < it.point.kappa * _RAY_SHARE
    return (added > 10 * jnp.maximum(before, it.tol * it.point.tau)) & ~seeks_ray


@dataclasses.dataclass(frozen=True)
class SelfDual(Method):
    name: ClassVar[str] = "mehrotra"
    measure: ClassVar[str] = "centring parameter"
    leaves_path: ClassVar[bool] = True

    def blank_memory(self, sdp: Sdp) -> Any:
        return jnp.zeros(sdp.b.shape[-1], bool)

    def step(self, it: Iterate, was_short: Any) -> Step:
        sdp, p = it.sdp, it.point
        product = p.tau * p.kappa
        mu = (it.gap + product) / (sdp.cone.degree + 1)
        # Factor.
        terms = it.linearised()
        system = it.system(terms.scaling)
        scaling_step = it.direction(system, p.X * -2, 1.0, terms.of_residual)
        aim, centre = -p.X, sdp.centre
        if centre is not None:  # the last steps to a smoothed solution leave tau as it is
            arrived = it.has_arrived(mu)
            centre, mu = (
                centre * (arrived * p.tau**2),
                jnp.where(arrived, sdp.excess(p) / sdp.cone.degree, mu),
            )
            aim += terms.inverse * centre

        def direction(G: Blocks, wanted: Array, rate: Any, refine: bool) -> Point:
            fixed = it.direction(system, G, rate, terms.of_residual, refine)
            surplus = G.inner(p.S) + wanted + rate * (it.gap + product)
            d = it.embedded(fixed, scaling_step, wanted, surplus)
            return d if centre is None else select(arrived, fixed, d)

        # Predict.
        affine = direction(aim, -product, 1.0, refine=False)
        # Centre.
        left = 1 - jnp.minimum(_reach(it, affine, careful=False), 1)
        sigma = jnp.where(was_short, jnp.maximum(left, 0.5), left * jnp.minimum(left, 0.25))
        # Correct.
        trust = jnp.where(was_short, 0.0, 1.0)
        second_order, _ = terms.second_order(affine.X, None, affine.S, centre)
        G = aim + terms.inverse * (sigma * mu) - second_order * trust
        wanted = sigma * mu - product - affine.tau * affine.kappa * trust
        d = direction(G, wanted, 1 - sigma, refine=True)
        alpha = jnp.minimum(_FRACTION * _reach(it, d, careful=True), 1)
        spoilt = _is_spoilt(it, d) & (system.schur.shift < 1e3 * least_shift(alpha))
        taken, shift = jnp.where(spoilt, 0, alpha), jnp.where(spoilt, 100, 1) * system.schur.shift
        step = Step(d, taken, taken, sigma, shift, ~spoilt & (alpha < _SHORT_STEP))
        return it.unless_contradicted(step, scaling_step)
