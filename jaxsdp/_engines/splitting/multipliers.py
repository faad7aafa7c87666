"""The method of multipliers with semismooth Newton steps, as in SDPNAL (Zhao, Sun and Toh, 2010).

From an anchor X0, it minimises over y the function whose gradient is A(X) + B u - b, where X is the
projection of X0 + h (A*(y) - C). That X is the next anchor. B'y - P u = c holds throughout.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.base import Nearest
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import dot
from jaxsdp._linalg.entrywise import quotient
from jaxsdp._model.sdp import Point, Residuals, Sdp
from jaxsdp._newton.system import NewtonSystem

_ARMIJO, _BACKTRACK = 1e-4, 0.4
_GROWTH = 3.0  # of sigma, from one anchor to the next
_MOST_STEPS = 10  # from one anchor
_FORCING, _MOST_PRODUCTS = 0.2, 100


class Descending(NamedTuple):
    """The state of one minimisation."""

    anchor: Blocks
    dy: Array  # the step that is being tried
    du: Array
    merit: Array  # before that step, and infinite if there is none
    slope: Array
    length: Array  # of that step, over the full one
    caution: Array  # the Hessian's shift, over the gradient
    steps: Array

    @classmethod
    def at(cls, p: Point) -> Descending:
        zero = jnp.zeros_like(p.tau)
        return cls(
            p.X, 0 * p.y, 0 * p.u, zero + jnp.inf, zero, zero + 1, zero + 1, zero.astype(jnp.int32)
        )


class _Gradients(NamedTuple):
    step: tuple[Array, Array]
    direction: tuple[Array, Array]
    residual: Array
    size: Array
    active: Array
    products: Array


def _direction(
    system: NewtonSystem, H: Callable[[Blocks], Blocks], r: Residuals, limit: Array, lanes: Array
) -> tuple[Array, Array, Array]:
    """dy, du and the count of products, by conjugate gradients that `system` preconditions."""
    sdp, none = system.sdp, jnp.zeros_like(r.free)

    def descend(s: _Gradients) -> _Gradients:
        steepest = system.schur.solve(sdp, s.residual, none)
        size = dot(s.residual, steepest[0])
        share = jnp.where(s.active, size / s.size, 0)
        dy, du = (x + share * d for x, d in zip(steepest, s.direction, strict=True))
        image = sdp.masked(sdp.primal_map(H(sdp.A.adjoint(dy)), du))
        active = s.active & (size > limit**2) & ((bend := dot(dy, image)) > 0)
        t = quotient(size, bend, active, 0)
        step = s.step[0] + t * dy, s.step[1] + t * du
        return _Gradients(step, (dy, du), s.residual - t * image, size, active, s.products + active)

    zero, one = (0 * r.primal, none), jnp.ones_like(limit)
    first = _Gradients(zero, zero, r.primal, one, lanes, jnp.zeros(len(lanes), jnp.int32))
    end = lax.while_loop(
        lambda s: s.active.any() & (s.products.max() < _MOST_PRODUCTS), descend, first
    )
    if not sdp.has_free:
        return *end.step, end.products
    dy, du = system.schur.solve(sdp, end.residual, r.free)  # the gradients do not determine u
    return end.step[0] + dy, end.step[1] + du, end.products


def _merit(sdp: Sdp, p: Point, damped: Blocks) -> tuple[Array, Array]:
    """And its rounding error."""
    square, gain = p.X.inner(p.X / damped) / 2, dot(sdp.b, p.y)
    square += 0 if sdp.P is None else dot(p.u, sdp.P.times(p.u)) / 2
    return square - gain, 100 * jnp.finfo(gain.dtype).eps * (square + jnp.abs(gain))


class Descended(NamedTuple):
    state: Descending
    y: Array
    u: Array
    growth: Array  # of sigma
    work: Array


def descended(
    old: Descending,
    system: NewtonSystem,
    nearest: Nearest,
    p: Point,
    r: Residuals,
    gradient: Array,
    enough: Array,
    lanes: Array,
) -> Descended:
    """Shorten the last step, take another, or move the anchor if the `gradient` is small `enough`.

    The `gradient` is in the norm that `system` sets.
    """
    damped, derivative = system.scaling.h, nearest.derivative()  # type: ignore[attr-defined]
    merit, rounding = _merit(system.sdp, p, damped)
    is_accepted = merit <= old.merit + _ARMIJO * old.slope + rounding
    has_struggled = old.steps >= _MOST_STEPS
    moves = is_accepted & ((gradient <= enough) | has_struggled)
    descends = lanes & is_accepted & ~moves
    # As in Levenberg and Marquardt's method, the shift follows how well the model has predicted.
    agreement = jnp.where(old.slope < 0, 2 * (merit - old.merit) / old.slope, 0.5)
    caution = old.caution * jnp.where(agreement < 0.4, 2, jnp.where(agreement > 0.75, 0.5, 1))
    relative = gradient / jnp.sqrt(p.X.inner(p.X / damped) + gradient**2)
    shift = jnp.minimum(caution * relative, 1)

    def H(Z: Blocks) -> Blocks:
        return (derivative(Z) + Z * shift) * damped

    limit = jnp.minimum(_FORCING * gradient, jnp.maximum(enough / 2, jnp.sqrt(relative) * gradient))
    dy, du, products = _direction(system, H, r, limit, descends)
    tried = old._replace(dy=dy, du=du, merit=merit, slope=-dot(dy, r.primal))
    dy, du, slope = (_BACKTRACK * x for x in (old.dy, old.du, old.slope))
    new = select(is_accepted, tried, old._replace(dy=dy, du=du, slope=slope))
    new = select(moves, Descending.at(p), new._replace(steps=old.steps + 1))
    new = new._replace(caution=jnp.where(is_accepted & (old.length < 1), old.caution, caution))
    new = new._replace(length=jnp.where(is_accepted, 1, _BACKTRACK * old.length))
    y = p.y + new.dy - jnp.where(is_accepted, 0, old.dy)
    u = p.u + new.du - jnp.where(is_accepted, 0, old.du)
    growth = jnp.where(moves & ~has_struggled, _GROWTH, jnp.ones_like(merit))
    return Descended(new, y, u, growth, 1 + nearest.work * products.astype(merit.dtype))
