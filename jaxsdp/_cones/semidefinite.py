"""Positive semidefinite matrices, shaped (order, order, pieces, lanes).

A Hermitian matrix is here in its real form, of twice the order; see `_model/real_form.py`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.base import Closing, Deferred, DualStep, Nearest
from jaxsdp._cones.symmetric import SymmetricCone
from jaxsdp._linalg import dense, lanes, spectral
from jaxsdp._linalg.boundary import step_to_boundary
from jaxsdp._linalg.dense import Cholesky, cholesky, product
from jaxsdp._linalg.factor import Factor
from jaxsdp._linalg.lapack import transpose
from jaxsdp._operators.base import MatrixRows
from jaxsdp._runtime.target import on_cpu

_NEGLIGIBLE = 1e-6  # a dual residual this small beside S does not change the primal step


def sym(P: Array) -> Array:
    return (P + transpose(P)) / 2


class Separable(NamedTuple):
    """The weights x_i t_j + t_i x_j, whose Schur matrix costs no more than an iteration's."""

    x: Array
    t: Array

    def formed(self) -> Array:
        return self.x[:, None] * self.t + self.t[:, None] * self.x


class Basis(NamedTuple):
    """The frame Z -> R Z R'."""

    R: Array

    def into(self, Z: Array) -> Array:
        return product(transpose(self.R), product(Z, self.R))

    def out_of(self, Z: Array) -> Array:
        return sym(product(product(self.R, Z), transpose(self.R)))

    def diagonal(self, values: Array) -> Array:
        return lanes.identity_like(self.R) * values

    def compose(self, values: Array) -> Array:
        return sym(product(self.R * values, transpose(self.R)))

    def weighted(self, E: Array | Separable, Z: Array) -> Array:
        return (E.formed() if isinstance(E, Separable) else E) * Z

    def schur(self, rows: MatrixRows, E: Array | Separable | None) -> Any:
        if isinstance(E, Separable):
            return rows.schur(self.compose(2 * E.x), self.compose(E.t))
        if E is not None:
            return rows.framed_schur(self.R, E)
        W = sym(product(self.R, transpose(self.R)))
        return rows.schur(W, W)

    def scaled(self, d: Array) -> Basis:
        return Basis(self.R * d[:, None])


class _Hkm:
    """H(Z) = sym(X Z inv(S)). It needs no eigenvectors, and sparse matrices stay sparse in it."""

    def __init__(self, X: Array, S: Array, inverse: Array, rows: MatrixRows, dual: Array) -> None:
        self.scaling, self.inverse, self._X, self._S, self._rows = self, inverse, X, S, rows
        size, rounding = dense.inner(dual, dual), (4 * jnp.finfo(S.dtype).eps) ** 2
        matters = size * dense.total(lanes.diagonal(inverse), 2) ** 2 > _NEGLIGIBLE**2
        matters &= size > rounding * dense.inner(S, S)

        def products() -> tuple[Array, Array]:
            half = product(dual * matters, inverse)
            return half, sym(product(X, half))

        self._needed = matters.any()
        self._half, self.of_residual = lax.cond(
            self._needed, products, lambda: (jnp.zeros_like(X),) * 2
        )

    def apply(self, Z: Array) -> Array:
        return sym(product(self._X, product(Z, self.inverse)))

    def lift(self, rows: MatrixRows, y: Array) -> Array:
        return sym(rows.sandwich(self._X, y, self.inverse))

    def schur(self, rows: MatrixRows) -> Any:
        return rows.schur(self._X, self.inverse)

    def second_order(
        self, dX: Array, dual: DualStep | None, dS: Array, centre: Any
    ) -> tuple[Array, Deferred | None]:
        """sym(dX dS inv(S))."""
        rows, inverse = self._rows, self.inverse
        if dual is None:
            return sym(product(dX, product(dS, inverse))), None
        dy, growth = dual
        if not rows.has_cheap_products:
            half = self._half * (1 + growth) - rows.adjoint_times(dy, inverse)
            return sym(product(dX, half)) + dX * growth, None
        formed = lax.cond(
            self._needed, lambda: sym(product(dX, self._half)), lambda: jnp.zeros_like(dX)
        )
        Z = rows.adjoint_times(dy, dX)
        return formed * (1 + growth) + dX * growth, Deferred(
            rows.apply_product(inverse, Z),
            lambda y: sym(product(inverse, Z + rows.adjoint_times(y, self._X))),
        )

    # The finish solves S R = 0 for X = R R', and never forms R. With T the inverse of the shifted
    # S, Newton's method takes R to G'R for G = I - S T, so X stays in its cone.

    def opened(self, X: Array, S: Array) -> Closing:
        return Closing(X, product(self._S - S, self.inverse))

    def predicted(self, state: Closing) -> Array:
        return 2 * sym(product(*state)) - state.X

    def corrected(self, state: Closing, predicted: Array, rows: MatrixRows, dy: Array) -> Closing:
        # G is updated, since T would magnify the rounding of a new S.
        G = state.memory + rows.adjoint_times(dy, self.inverse)
        return Closing(sym(product(transpose(G), product(state.X, G))), G)


def _paired(X: Array, S: Array) -> list[Array]:
    """With a new axis for the side. Small blocks share one array, which halves the program."""
    if len(X) > dense.EXPLICIT_ORDER:
        return [X[:, :, None], S[:, :, None]]
    return [jnp.stack([X, S], 2)]


def _side(factors: list[Cholesky], index: int) -> Cholesky:
    """The factor of X for the index 0, and of S for -1."""
    return jax.tree.map(lambda P: P[:, :, index], factors[index])


class Semidefinite(SymmetricCone):
    def __init__(self, order: int, pieces: int) -> None:
        self.rank, self.degree = order, order * pieces

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(lanes.identity_like(like), like.shape)

    def symmetric(self, Z: Array) -> Array:
        return sym(Z)

    def jordan(self, X: Array, S: Array) -> Array:
        return sym(jnp.einsum("ik...,kj...->ij...", X, S))

    def product(self, X: Array, S: Array) -> Array:
        return product(X, S)

    def diagonal(self, X: Array) -> Array:
        return X.diagonal() if isinstance(X, Factor) else lanes.diagonal(X)

    def congruence(self, d: Array) -> Array:
        return d[:, None] * d

    def factor(self, X: Array, S: Array) -> list[Cholesky]:
        return list(map(cholesky, _paired(X, S)))

    def inside(self, factors: list[Cholesky]) -> Array:
        return jnp.concatenate([factor.succeeded for factor in factors]).all(1)

    def reach(self, factors: list[Cholesky], dX: Array, dS: Array, careful: bool) -> Array:
        sides = zip(factors, _paired(dX, dS), strict=True)
        return jnp.concatenate([step_to_boundary(*side, careful) for side in sides]).min(1)

    def nesterov_todd(self, factors: list[Cholesky]) -> tuple[Basis, Array]:
        lower = transpose(_side(factors, 0).upper)
        half = product(_side(factors, -1).upper, lower)
        _, P = dense.eigh(product(transpose(half), half))
        # Column norms keep the small values accurate, and positive, where eigenvalues would not.
        v = jnp.sqrt((product(half, P) ** 2).sum(0))
        return Basis(product(lower, P) / jnp.sqrt(v)), v

    def linearised(self, factors: Any, X: Array, S: Array, rows: Any, residual: Array) -> Any:
        return _Hkm(X, S, _side(factors, -1).inverse(), rows, residual)

    def shifted(self, X: Array, S: Array, shift: Array) -> tuple[Array, Array]:
        return 2 * X, S + lanes.identity_like(S) * shift

    def inverse(self, X: Array) -> Array:
        return sym(cholesky(X).inverse())

    def unit_frame(self, like: Array) -> Basis:
        return Basis(self.identity(like))

    def eigen(self, Z: Array, guess: Any = None) -> tuple[Array, Basis]:
        values, vectors = dense.eigh(Z, None if guess is None else guess.R)
        return values, Basis(vectors)

    def nearest(self, Z: Array, mu: Array | None) -> Nearest:
        by_frame = functools.partial(super().nearest, Z, mu)
        if mu is not None or len(Z) < 2 * spectral.PANEL:
            return by_frame()
        if not on_cpu():  # an accelerator multiplies far faster than it finds eigenvectors
            return Nearest(spectral.positive_part_by_products(Z), lambda: by_frame().derivative())
        if Z[0, 0].size > 1:
            return by_frame()
        side = spectral.SmallerSide(Z[:, :, 0, 0])

        def derivative(dZ: Array) -> Array:
            return side.derivative(dZ[:, :, 0, 0]).reshape(Z.shape)

        return Nearest(side.positive_part().reshape(Z.shape), lambda: derivative, side.share)

    def pairs(self, values: Array, f: Callable[[Array, Array], Array]) -> Array:
        return f(values[:, None], values[None])

    def shares(self, x: Array, s: Array, ridge: Any, on_boundary: bool) -> tuple[Any, Array]:
        # Separable weights round worse, which shows where a solution is very ill-conditioned.
        if not on_boundary or self.rank <= dense.LANE_ORDER:
            return super().shares(x, s, ridge, on_boundary)
        tiny = jnp.finfo(x.dtype).eps ** 2
        E = Separable(x, 1 / (s + 2 * ridge * x.max(0) + tiny))
        x, s = (self.pairs(values, jnp.add) for values in (x, s))
        return E, jnp.where(x > 0, 1 - E.formed() * s / (x + tiny), 0)

    def products(self, X: Array, S: Array) -> Array:
        factor = cholesky(X)
        upper = jnp.where(factor.succeeded, factor.upper, 0)
        return dense.eigh(sym(product(product(upper, S), transpose(upper))))[0]

    def damped(self, frame: Any, q: Array) -> tuple[Basis, Array]:
        w, rotation = dense.eigh(product(transpose(frame.R), frame.R))
        return Basis(product(frame.R, rotation)), 1 / (1 + q * self.congruence(jnp.abs(w)))
