"""Krylov methods for symmetric operators on pytrees, which need nothing but products."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one
from jaxsdp._linalg.slots import row_sums
from jaxsdp._runtime.plain import SMALL_ARRAY

V = TypeVar("V")


def _dot(x: Array, y: Array) -> Array:
    """A small loop is compiled as one kernel, where a long sum would be one chain of additions."""
    return row_sums(x * y).sum() if x.ndim == 2 and x.size <= SMALL_ARRAY else jnp.vdot(x, y)


def inner(x: Any, y: Any) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(_dot, x, y)))


def added(x: V, share: Any, y: V) -> V:
    return jax.tree.map(lambda a, b: a + share * b, x, y)


def times(share: Any, x: V) -> V:
    return jax.tree.map(lambda a: share * a, x)


def zeros(like: V) -> V:
    return jax.tree.map(jnp.zeros_like, like)


def random_normal(shape: tuple[int, ...], dtype: Any, seed: Any) -> Array:
    return jax.random.normal(jax.random.key(seed, impl="threefry2x32"), shape, dtype)


class Descent(NamedTuple):
    step: Any
    length: Array  # in the norm that the preconditioner inverts
    gain: Array  # of the quadratic model
    is_cut: Array  # at the region's boundary
    products: Array


class _Truncated(NamedTuple):
    descent: Descent
    residual: Any
    direction: Any
    size: Array  # of the residual, squared
    along: Array  # the step's inner product with the direction
    reach: Array  # the direction's length, squared


def within_region(
    apply: Callable[[V], V], precondition: Callable[[V], V], gradient: V, limits: tuple[Array, ...]
) -> Descent:
    """Steihaug's conjugate gradients. The limits are a radius, a squared residual and a count."""
    radius, enough, most = limits

    def step(s: _Truncated) -> _Truncated:
        d, image = s.descent, apply(s.direction)
        curvature, room = inner(s.direction, image), jnp.maximum(radius**2 - d.length**2, 0)
        edge = (jnp.sqrt(s.along**2 + s.reach * room) - s.along) / s.reach
        is_cut = ~(s.size < edge * curvature)
        t = jnp.where(is_cut, edge, s.size / curvature)
        residual = added(s.residual, -t, image)
        steepest = precondition(residual)
        size = inner(residual, steepest)
        length = jnp.sqrt(d.length**2 + 2 * t * s.along + t * t * s.reach)
        gain, share = d.gain + t * s.size - t * t * curvature / 2, size / s.size
        d = Descent(added(d.step, t, s.direction), length, gain, is_cut, d.products + 1)
        along, reach = share * (s.along + t * s.reach), size + share**2 * s.reach
        return _Truncated(d, residual, added(steepest, share, s.direction), size, along, reach)

    def goes_on(s: _Truncated) -> Array:
        return ~s.descent.is_cut & (s.size > enough) & (s.descent.products < most)

    residual, zero = times(-1, gradient), jnp.zeros_like(radius)
    size = inner(residual, steepest := precondition(residual))
    none = Descent(zeros(gradient), zero, zero, jnp.array(False), jnp.int32(0))
    return lax.while_loop(goes_on, step, _Truncated(none, residual, steepest, size, zero, size))[0]


class Curvature(NamedTuple):
    is_positive: Array  # the residual has become small enough, and every direction curved upwards
    is_negative: Array  # along the `direction`. If neither holds, the products ran out.
    direction: Array
    products: Array


def curvature(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    start: Array,
    limits: tuple[Array, ...],
) -> Curvature:
    """Conjugate gradients, for their verdict alone. The limits are a squared residual and a count.

    While all curvatures are positive, so are the roots of the residual's polynomial. It then never
    shrinks the part of `start` along an eigenvector whose eigenvalue is negative.
    """
    enough, most = limits

    def step(s: tuple[Curvature, Array, Array]) -> tuple[Curvature, Array, Array]:
        (_, _, direction, products), residual, size = s
        bend = inner(direction, image := apply(direction))
        is_negative, residual = ~(bend > 0), residual - size / bend * image
        new = inner(residual, steepest := precondition(residual))
        direction = jnp.where(is_negative, direction, steepest + new / size * direction)
        is_positive = ~is_negative & (new <= enough)
        return Curvature(is_positive, is_negative, direction, products + 1), residual, new

    def goes_on(s: tuple[Curvature, Array, Array]) -> Array:
        return ~s[0].is_positive & ~s[0].is_negative & (s[0].products < most)

    no, steepest = jnp.array(False), precondition(start)
    first = Curvature(no, no, steepest, jnp.int32(0)), start, inner(start, steepest)
    return lax.while_loop(goes_on, step, first)[0]


class _Lanczos(NamedTuple):
    x: Any
    basis: tuple[Any, Any]  # the last two vectors, before the preconditioner and without a norm
    latest: Any  # after it
    norms: tuple[Array, Array]
    steps: tuple[Any, Any]
    rotation: tuple[Array, Array]
    column: tuple[Array, Array]  # of the triangular factor, as far as it is known
    residual: Array
    products: Array


def minimal_residual(
    apply: Callable[[V], V],
    precondition: Callable[[V], V],
    given: V,
    limits: tuple[Any, ...],
    inner: Callable[[V, V], Array] = inner,
) -> V:
    """Paige and Saunders' MINRES, for a system that may be indefinite, or singular but solvable.

    The limits are a relative residual, the error of the operator, and a count. To go on below the
    residual that this error leaves would only send the solution far along the null space.
    If `inner` gives one number a lane, each lane ends by itself.
    """
    tol, noise, most = limits

    def step(s: _Lanczos) -> _Lanczos:
        (older, old), (before, norm), (cos, sin), (above, top) = s.basis, s.norms, *s[5:7]
        active, before, norm = goes_on(s), or_one(before), or_one(norm)
        v = times(1 / norm, s.latest)
        new = added(apply(v), -norm / before, older)
        new = added(new, -(diagonal := inner(v, new)) / norm, old)
        below = jnp.sqrt(jnp.maximum(inner(new, latest := precondition(new)), 0))
        side, pivot = cos * above + sin * diagonal, sin * above - cos * diagonal
        length = or_one(jnp.hypot(pivot, below))
        w = times(1 / length, added(added(v, -top, s.steps[0]), -side, s.steps[1]))
        return _Lanczos(
            added(s.x, jnp.where(active, pivot / length * s.residual, 0), w),
            (old, new),
            latest,
            (norm, below),
            (s.steps[1], w),
            (pivot / length, below / length),
            (-cos * below, sin * below),
            jnp.where(active, below / length * s.residual, 0),
            s.products + 1,
        )

    size, none = jnp.sqrt(inner(given, latest := precondition(given))), zeros(given)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    vectors = none, (none, given), latest, (one, size), (none, none)
    first = _Lanczos(*vectors, (-one, zero), (zero, zero), size, jnp.int32(0))

    def goes_on(s: _Lanczos) -> Array:
        return (s.residual > tol * size + noise * jnp.sqrt(inner(s.x, s.x))) & (s.products < most)

    return lax.while_loop(lambda s: goes_on(s).any(), step, first).x  # type: ignore[no-any-return]
