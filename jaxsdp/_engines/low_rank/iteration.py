"""One iteration: minimise the Lagrangian, move the multipliers, and leave a saddle if at one."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._engines.low_rank.lagrangian import Lagrangian
from jaxsdp._linalg.blocks import or_one, select
from jaxsdp._linalg.symmetric import random_normal
from jaxsdp._model.products import Factored, Products
from jaxsdp._model.tangent import retracted
from jaxsdp._verify.factored import Yardstick, measured
from jaxsdp._verify.spectrum import COLUMNS, Bound, Spectrum

_FEWEST_PRODUCTS, MOST_PRODUCTS = 100, 10**4  # of one iteration
_SPARE = 0.05  # of R's largest singular value, below which a column is not needed
_SADDLES = 3  # in a row, which show that R is too narrow even if it seems to have room
_PATIENCE = 25  # iterations without a better point


class Aim(NamedTuple):
    yardstick: Yardstick
    tol: Array
    exactness: Array  # beyond `tol`, a bound on the residuals and the gradient
    may_widen: Array


class Found(NamedTuple):
    point: Factored
    error: Array  # with the least eigenvalue of S, as far as that is known
    shift: Array  # S + shift I is positive definite. It is infinite if there is no proof yet.
    roughness: Array  # what `Aim.exactness` bounds


class Course(NamedTuple):
    point: Factored
    best: Found
    penalty: Array
    radius: Array
    primal: Array  # the last error of the rows
    latest_error: Array  # of S, as far as it is known
    work: Array  # in products with one column
    products: Array  # of the minimisations
    saddles: Array
    idle: Array  # iterations since the best point
    escape: Array  # directions that wait for more columns
    is_narrow: Array

    def is_done(self, aim: Aim) -> Array:
        best = self.best
        is_met = (
            (best.error <= aim.tol) & (best.roughness <= aim.exactness) & (best.shift < jnp.inf)
        )
        return is_met | (self.idle >= _PATIENCE)


def begun(p: Products, x: Factored) -> Course:
    x, inf = x._replace(R=retracted(p, x.R)), jnp.full((), jnp.inf, x.R.dtype)
    penalty = or_one(p.size_of_cost) / (1 + p.size_of_b)
    zero, escape = jnp.int32(0), jnp.zeros_like(x.R, shape=(len(x.R), COLUMNS))
    sizes = penalty, or_one(jnp.linalg.norm(x.R)), inf, inf, jnp.zeros_like(inf)
    return Course(x, Found(x, inf, inf, inf), *sizes, zero, zero, zero, escape, jnp.array(False))


def _escape(x: Factored, bound: Bound) -> Array:
    """Small columns along the directions of negative curvature, which Newton steps will grow."""
    size = jnp.sqrt(jnp.minimum(bound.refuted, _SPARE**2) * (x.R**2).sum() / x.R.shape[1])
    return bound.direction * size / or_one(jnp.linalg.norm(bound.direction))


def widened(p: Products, s: Course, width: int) -> Course:
    def padded(x: Factored) -> Factored:
        return x._replace(R=jnp.pad(x.R, ((0, 0), (0, width - x.R.shape[1]))))

    new = width - s.point.R.shape[1]
    columns = s.escape @ random_normal((s.escape.shape[1], new), s.escape.dtype, seed=2) / new**0.5
    point = s.point._replace(R=retracted(p, jnp.concatenate([s.point.R, columns], 1)))
    best, zero = s.best._replace(point=padded(s.best.point)), jnp.int32(0)
    return s._replace(point=point, best=best, saddles=zero, idle=zero, is_narrow=jnp.array(False))


def iterated(p: Products, s: Course, aim: Aim) -> Course:
    budget = jnp.minimum(_FEWEST_PRODUCTS + s.products // 4, MOST_PRODUCTS)
    search = Lagrangian(p, s.point.y, s.penalty).minimised(*s.point[:2], s.radius, budget)
    x, weight = search.trial.point, aim.yardstick.strictest_dual
    m, spectrum = (
        measured(p, aim.yardstick, x),
        Spectrum(p, x, seed=4 + s.products + search.products),
    )
    squares, axes = jnp.linalg.eigh(x.R.T @ x.R)
    is_full = squares[0] > _SPARE**2 * squares[-1]
    # A test of S is made where it can end the solve, or can show a saddle.
    level = jnp.maximum(m.score, -1.5 * weight * spectrum.estimate)
    roughness = jnp.maximum(m.primal, m.gradient)
    may_end = (level <= aim.tol) & ((roughness <= aim.exactness) | (s.idle > 0))
    unsettled = 3 * weight * m.gradient
    shift = (
        jnp.where(may_end, 0.99 * aim.tol, jnp.maximum(jnp.maximum(m.score, unsettled), aim.tol))
        / weight
    )
    is_suspect = (
        is_full | (s.idle > 0) | (s.saddles > 0) | (level > jnp.maximum(m.score, unsettled))
    )
    bound = spectrum.bound(shift, jnp.where(may_end, 10 * MOST_PRODUCTS, is_suspect * budget // 2))
    error = jnp.maximum(level, weight * bound.shift)
    found = Found(x, error, jnp.where(bound.is_proved, bound.shift, jnp.inf), roughness)
    is_saddle = weight * bound.refuted >= unsettled
    is_saddle &= bound.refuted > 0
    saddles = jnp.where(is_saddle, s.saddles + 1, 0)
    is_narrow = is_saddle & (is_full | (saddles >= _SADDLES)) & aim.may_widen
    escape = _escape(x, bound)
    count = min(len(axes), escape.shape[1])

    def moved() -> Array:
        is_spare = (squares <= _SPARE**2 * squares[-1]) | (jnp.arange(len(axes)) == 0)
        return retracted(p, x.R + escape[:, :count] @ (axes * is_spare)[:, :count].T)

    def rank(f: Found) -> Array:
        is_met = (f.error <= aim.tol) & (f.shift < jnp.inf)
        return jnp.where(
            is_met, aim.tol * f.roughness / (1 + f.roughness), jnp.maximum(f.error, aim.tol)
        )

    is_lagging = m.primal > jnp.maximum(s.primal / 3, weight * m.gradient)
    return Course(
        x._replace(R=lax.cond(is_saddle & ~is_narrow, moved, lambda: x.R)),
        select(rank(found) < rank(s.best), found, s.best),
        jnp.where(is_lagging, 2 * s.penalty, s.penalty),
        search.radius,
        m.primal,
        jnp.maximum(jnp.maximum(-spectrum.estimate, bound.refuted), 0),
        s.work + len(axes) * search.products + COLUMNS * bound.products,
        s.products + search.products,
        saddles,
        jnp.where(rank(found) < 0.9 * rank(s.best), 0, s.idle + 1),
        escape,
        is_narrow,
    )
