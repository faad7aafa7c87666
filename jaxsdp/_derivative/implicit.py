"""Implicit differentiation of the optimality conditions.

Both rules call themselves, so higher orders are right. The conditions are smooth in the point and
the data; the frozen eigenvectors appear only inside the linear solve.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.base import PathDerivative
from jaxsdp._cones.scalings import Framed
from jaxsdp._derivative.linearisation import Linearisation, Triple, blank_workspace
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import dot
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._model.sdp import Point, Sdp


class _Vector(NamedTuple):
    """A change of (X, y, u, S), or of the dual, primal, free and complementarity equations."""

    first: Blocks
    rows: Array
    free: Array
    last: Blocks


def _point(sdp: Sdp, w: _Vector) -> Point:
    """The tied variables are no unknowns here. They follow y, and their equations are left out."""
    one = jnp.ones_like(w.rows[0])
    return Point(w.first, w.rows, w.last, sdp.tied(w.rows, w.free), one, one)


def _conditions(sdp: Sdp, w: _Vector, path: PathDerivative) -> _Vector:
    """The conditions, without the term X S, which does not depend on the data."""
    r = sdp.residuals(_point(sdp, w))
    centre = w.first.zeros() if sdp.mu is None else path.drift * sdp.centre
    return _Vector(r.dual, r.primal, sdp.untied(r.free), centre)


def _jacobian(sdp: Sdp, path: PathDerivative, d: _Vector) -> _Vector:
    """Minus the derivative of the conditions, along d."""
    dual, du = sdp.A.adjoint(d.rows) + d.last, sdp.tied(d.rows, d.free)
    return _Vector(
        dual if sdp.Q is None else dual - sdp.Q(d.first),
        sdp.masked(sdp.primal_map(d.first, du)),
        sdp.untied(sdp.free_map(d.rows, du)) if sdp.has_free else d.free,
        path.apply(d.first, d.last),
    )


class _Inverse:
    """Solves with `_jacobian` and with its transpose, by the one factorisation."""

    def __init__(self, sdp: Sdp, linearisation: Linearisation) -> None:
        self.sdp, self.linearisation = sdp, linearisation
        self.Q = sdp.Q or Blocks.zeros
        self.sym = sdp.cone.symmetric
        self.accuracy = 100 * float(jnp.finfo(sdp.b.dtype).eps)
        self._newton = jax.jit(self._solved, inline=True)  # traced once for both directions

    def _common_shift(self, R: Blocks) -> Blocks:
        """The h for which dX = dS = h changes the product X S by R."""
        V, x, s, _ = self.linearisation
        weights = self.sdp.cone.pairs(x + s, lambda a, b: 2 / (a + b + self.accuracy))
        return Framed(V, weights).apply(R)

    def _solved(self, F: Blocks, f: Array, g: Array) -> Triple:
        sdp, given = self.sdp, Triple(F, f, self.sdp.untied(g))
        room = blank_workspace(sdp)
        found = unpack(
            self.linearisation.solve(sdp, given.packed(sdp), self.accuracy, room)[0].z, given
        )
        return found._replace(free=sdp.untied(found.free))

    def solve(self, r: _Vector) -> _Vector:
        A, h, dual = self.sdp.A, self._common_shift(self.sym(r.last)), self.sym(r.first)
        dX, dy, du = self._newton(h - self.Q(h) - dual, r.rows - A.apply(h), r.free)
        return _Vector(dX + h, dy, du, dual + self.Q(dX + h) - A.adjoint(dy))

    def transposed(self, c: _Vector) -> _Vector:
        A, S = self.sdp.A, self.sym(c.last)
        X = self.sym(c.first) + self.Q(S)
        Z, dy, du = self._newton(X, A.apply(S) - c.rows, -c.free)
        return _Vector(S - Z, -dy, -du, self._common_shift(X + Z - self.Q(Z) + A.adjoint(dy)))


def stationary(lagrangian: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """Of the data and a point where it is stationary, so its derivative needs no linear solve."""

    @jax.custom_jvp
    def value(data: Any, w: Any) -> Array:
        return lagrangian(data, w)

    @value.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        data, w = primals
        return value(data, w), jax.jvp(lambda data: lagrangian(data, w), (data,), tangents[:1])[1]

    return value


def differentiable_solution(
    build: Callable[[Any], Sdp],
    data: Any,
    frozen: Sdp,
    solution: Point,
    linearisation: Linearisation,
    solved: Array,
) -> tuple[Point, Array, Array]:
    """The solution of `build(data)` and its two objectives, as differentiable functions of `data`.

    `frozen` is the same problem, held constant. Lanes that are not `solved` have zero derivative.
    """
    inverse = _Inverse(frozen, linearisation)
    known = _Vector(solution.X, solution.y, solution.u, solution.S)

    def on_flat(f: Callable[[_Vector], _Vector]) -> Callable[[Array], Array]:
        # One flat vector, because reverse mode fails on a tree with a leaf that is constant.
        return lambda flat: pack(f(unpack(flat, known)))

    @jax.custom_jvp
    def point(data: Any) -> _Vector:
        return known

    @point.defjvp
    def _(primals: Any, tangents: Any) -> tuple[_Vector, _Vector]:
        w, sdp = point(*primals), build(*primals)
        path = sdp.cone.tangent(w.first, w.last, sdp.centre)
        _, change = jax.jvp(lambda data: _conditions(build(data), w, path), primals, tangents)
        flat = lax.custom_linear_solve(
            on_flat(lambda d: _jacobian(sdp, path, d)),
            jnp.where(solved, pack(change), 0),
            lambda _, r: on_flat(inverse.solve)(r),
            lambda _, c: on_flat(inverse.transposed)(c),
        )
        return w, unpack(jnp.where(solved, flat, 0), known)

    def lagrangian(data: Any, w: _Vector) -> Array:
        sdp, p = build(data), _point(frozen, w)
        return sdp.objectives(p)[0] + dot(p.y, sdp.b - sdp.primal_map(p.X, p.u))

    w = point(data)
    p = _point(frozen, w)
    if frozen.mu is not None:
        return p, *build(data).objectives(p)
    optimum = stationary(lagrangian)(data, w)
    return p, optimum, optimum
