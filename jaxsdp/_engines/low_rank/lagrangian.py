"""The augmented Lagrangian in (R, u), and trust-region Newton steps on it. Both are halved."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one, select
from jaxsdp._linalg.slots import row_sums
from jaxsdp._linalg.symmetric import inner, within_region
from jaxsdp._model.products import Factored, Products
from jaxsdp._model.tangent import TangentSpace, retracted

Pair = tuple[Array, Array]  # like R and u
_CUT = 0.1  # of the gradient, in one minimisation
_NOISE = 1e3  # roundings of the value


class Trial(NamedTuple):
    point: Factored  # with the multipliers that make its gradient that of the plain Lagrangian
    value: Array
    gradient: Pair


class Search(NamedTuple):
    trial: Trial
    radius: Array
    products: Array


class Lagrangian(NamedTuple):
    p: Products
    y: Array
    penalty: Array

    def at(self, R: Array, u: Array) -> Trial:
        p, CR = self.p, self.p.slack() @ R
        move = self.penalty * (p.b - p.rows(R, R, u))
        move = jnp.where(p.is_bound, jnp.minimum(move, -self.y), move)
        y, tangent = self.y + move, TangentSpace(p, R)
        z = tangent.multipliers(SR := CR - p.combined(y=y) @ R)
        value = inner((CR, p.c), (R, u)) + inner(move, y + self.y) / (2 * self.penalty)
        gradient = SR - tangent.normal(z), (p.c - p.on_free(y)) / 2
        return Trial(Factored(R, u, z, y), value / 2, gradient)

    def _stiffness(self, x: Factored) -> Array:
        return jnp.where(self.p.is_bound & (x.y == 0), 0, self.penalty)

    def weights(self, x: Factored) -> Pair:
        """Roughly the Hessian's diagonal."""
        p, stiffness = self.p, self._stiffness(x)
        rows = abs(p.slack(y=x.y)) @ jnp.ones_like(x.R[:, 0])
        if p.A:
            rows += 2 * p.A.stiffness(stiffness, row_sums(x.R**2) / x.R.shape[1])
        free = or_one(p.B[1].squared() @ stiffness / 2) if p.B else jnp.ones_like(x.u)
        return (rows + 1e-3 * or_one(rows.mean()))[:, None], free

    def _newton(self, s: Search, weights: Pair, enough: Array, budget: Array) -> Search:
        p, (x, value, gradient) = self.p, s.trial
        S, tangent, stiffness = p.slack(x.z, x.y), TangentSpace(p, x.R), self._stiffness(x)

        def hessian(d: Pair) -> Pair:
            dy = stiffness * p.rows(x.R, d[0], d[1] / 2)
            return tangent.project(S @ d[0] + p.combined(y=2 * dy) @ x.R), p.on_free(dy)

        def precondition(r: Pair) -> Pair:
            return tangent.divided(r[0], weights[0]), r[1] / weights[1]

        d = within_region(hessian, precondition, gradient, (s.radius, enough / 2, budget))
        trial = self.at(retracted(p, x.R + d.step[0]), x.u + d.step[1])
        noise = _NOISE * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
        ratio = (value - trial.value + noise) / (d.gain + noise)
        radius = jnp.where(d.is_cut & (ratio > 0.75), 2 * s.radius, s.radius)
        radius = jnp.where(ratio >= 0.25, radius, or_one(d.length) / 3)
        return Search(select(ratio > 0.1, trial, s.trial), radius, s.products + d.products + 2)

    def minimised(self, R: Array, u: Array, radius: Array, budget: Array) -> Search:
        """Until the gradient has fallen tenfold, or so many products are spent."""
        start = self.at(R, u)
        weights = self.weights(start.point)

        def size(trial: Trial) -> Array:
            (G, g), (rows, free) = trial.gradient, weights
            return inner((G, g), (G / rows, g / free))

        enough = _CUT**2 * size(start)
        return lax.while_loop(
            lambda s: (size(s.trial) > enough) & (s.products < budget),
            lambda s: self._newton(s, weights, enough, budget),
            Search(start, radius, jnp.int32(0)),
        )
