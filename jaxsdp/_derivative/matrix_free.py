"""Implicit differentiation of a factored point, by products alone.

The optimality conditions are the gradient of the Lagrangian in (R, u, z, y), so their Jacobian is
symmetric. It is singular along rotations of R, which no function of R R' can see.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsdp._derivative.implicit import stationary
from jaxsdp._linalg.blocks import or_one
from jaxsdp._linalg.slots import row_sums
from jaxsdp._linalg.symmetric import added, inner, minimal_residual, random_normal
from jaxsdp._model.products import Factored, Products
from jaxsdp._model.tangent import TangentSpace

_MOST_PRODUCTS = 50_000
_MISS = 10  # times its tolerance, which a solve's true residual may be


def _conditions(p: Products, w: Factored, is_active: Array) -> Factored:
    y = jnp.where(is_active, w.y, 0)
    rows = jnp.where(is_active, (p.b - p.rows(w.R, w.R, w.u)) / 2, w.y)
    kept = (p.kept_b - p.kept_rows(w.R, w.R)) / 2
    return Factored(p.slack(w.z, y) @ w.R, (p.c - p.on_free(y)) / 2, kept, rows)


class _Jacobian:
    def __init__(self, p: Products, x: Factored, tol: Array) -> None:
        self.p, self.x, self.tol, self.is_active = p, x, tol, ~p.is_bound | (x.y < 0)
        self.S, self.tangent = p.slack(x.z, x.y), TangentSpace(p, x.R)
        sums = abs(p.slack(y=x.y)) @ jnp.ones_like(x.R[:, 0])
        self.weights = (sums + 1e-3 * or_one(sums.mean()))[:, None]
        rows = p.A.reach(row_sums(x.R**2) / self.weights.mean()) if p.A else jnp.zeros_like(x.y)
        self.rows = jnp.where(
            self.is_active, rows + 1e-3 * or_one(rows.sum()) / max(len(rows), 1), 1
        )
        self.free = or_one(p.B[1].squared() @ (1 / self.rows) / 4) if p.B else jnp.ones_like(x.u)
        gradient = self.S @ x.R
        self.noise = jnp.sqrt(inner(gradient, gradient / self.weights) / or_one(inner(x.R, x.R)))
        self.solve = jax.jit(self._solve, inline=True)  # traced once for both directions

    def _without_kept(self, d: Factored) -> Factored:
        p, R, dy = self.p, self.x.R, jnp.where(self.is_active, d.y, 0)
        rows = jnp.where(self.is_active, -p.rows(R, d.R, d.u / 2), d.y)
        return Factored(self.S @ d.R - p.combined(y=dy) @ R, -p.on_free(dy) / 2, d.z[:0], rows)

    def _projected(self, d: Factored) -> Factored:
        return d._replace(R=self.tangent.project(d.R))

    def _preconditioned(self, r: Factored) -> Factored:
        # Without the projection, rounding would grow off the tangent space as the residual falls.
        D = self.tangent.project(r.R / self.weights)
        return Factored(D, r.u / self.free, r.z, r.y / self.rows)

    def _solve(self, given: Factored) -> Factored:
        """The kept rows give the step's normal part at once, and MINRES finds the rest."""
        t = self.tangent
        normal = Factored(-t.normal(given.z / t.reach), 0 * given.u, given.z[:0], 0 * given.y)
        rest = self._projected(added(given._replace(z=normal.z), -1, self._without_kept(normal)))
        most = min(20 * sum(x.size for x in given), _MOST_PRODUCTS)
        d = minimal_residual(
            lambda d: self._projected(self._without_kept(d)),
            self._preconditioned,
            rest,
            (self.tol, self.noise, most),
        )
        d = added(d, 1, normal)
        return d._replace(z=t.multipliers(self._without_kept(d).R - given.R))

    def miss(self, given: Factored) -> tuple[Array, Array]:
        """The residual of a solve and the size of its result, relative to what was given."""
        d = self.solve(given)
        image = jax.jvp(lambda w: _conditions(self.p, w, self.is_active), (self.x,), (d,))[1]
        left, size = added(image, -1, given), or_one(inner(given, given))
        return jnp.sqrt(inner(left, left) / size), jnp.sqrt(inner(d, d) / size)


def _has_kink(p: Products, x: Factored, accuracy: Array) -> Array:
    """Whether X and S both vanish in some direction. There R is off by the error's cube root."""
    U, roots, _ = jnp.linalg.svd(x.R, full_matrices=False)
    margins = (roots / or_one(roots[0])) ** 2 + jnp.abs((U * (p.slack(x.z, x.y) @ U)).sum(0))
    slacks = jnp.abs(p.b - p.rows(x.R, x.R, x.u)) + jnp.abs(x.y)
    is_tight = p.is_bound & (slacks < 100 * accuracy) & (slacks > 0)
    return (margins.min() < 3 * accuracy ** (2 / 3)) | is_tight.any()


def has_derivative(p: Products, x: Factored, accuracy: Array, tol: Array, is_asked: Array) -> Array:
    """Whether the gradient of a generic function of X can be found. The point has that accuracy."""
    left, right = random_normal((2, len(x.R)), x.R.dtype, seed=3)
    G = jnp.outer(left, right @ x.R) + jnp.outer(right, left @ x.R)
    given = Factored(G * is_asked, 0 * x.u, 0 * x.z, 0 * x.y)
    residual, size = _Jacobian(p, x, tol).miss(given)
    return (
        is_asked
        & (residual <= _MISS * (tol + accuracy * size))
        & (size * accuracy <= 0.01)
        & ~_has_kink(p, x, accuracy)
    )


def differentiable_factor(
    build: Callable[[Any], Products],
    data: Any,
    frozen: Products,
    known: Factored,
    tol: Array,
    solved: Array,
) -> tuple[Factored, Array]:
    """The solution of `build(data)` and its value, as differentiable functions of `data`."""
    jacobian, unravel = _Jacobian(frozen, known, tol), ravel_pytree(known)[1]

    def on_flat(f: Callable[[Factored], Factored]) -> Callable[[Array], Array]:
        return lambda flat: ravel_pytree(f(unravel(flat)))[0]

    def conditions(data: Any, w: Factored) -> Factored:
        return _conditions(build(data), w, jacobian.is_active)

    @jax.custom_jvp
    def point(data: Any) -> Factored:
        return known

    @point.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Factored, Factored]:
        w = point(*primals)
        change = jax.jvp(lambda data: conditions(data, w), primals, tangents)[1]
        flat = lax.custom_linear_solve(
            on_flat(lambda d: jax.jvp(lambda w: conditions(primals[0], w), (w,), (d,))[1]),
            jnp.where(solved, -ravel_pytree(change)[0], 0),
            lambda _, r: on_flat(jacobian.solve)(r),
            symmetric=True,
        )
        return w, unravel(jnp.where(solved, flat, 0))

    def lagrangian(data: Any, w: Factored) -> Array:
        p = build(data)
        missed = p.kept_b - p.kept_rows(w.R, w.R), p.b - p.rows(w.R, w.R, w.u)
        return inner(w, Factored(p.slack() @ w.R, p.c, *missed))

    w = point(data)
    return w, stationary(lagrangian)(data, w)
