"""The operator H in the linearised complementarity equation dX + H(dS) = G.

It is all that tells one search direction from another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import Cholesky
from jaxsdp._operators.base import Constraints


class Scaling(Protocol):
    def apply(self, Z: Blocks) -> Blocks:
        """H(Z)."""

    def lift(self, A: Constraints, y: Array) -> Blocks:
        """H(A*(y))."""

    def schur(self, A: Constraints) -> Array:
        """<A_i, H(A_j)>."""


class Deferred(NamedTuple):
    """A term of G that is not formed, because it can share a product with H(A*(y))."""

    image: Array  # under A
    with_lift: Callable[[Array], Blocks]  # from y, the term plus H(A*(y))


class Hkm(NamedTuple):
    """H(Z) = sym(X Z inv(S)). It needs no eigenvectors, and sparse matrices stay sparse in it."""

    X: Blocks
    S_inverse: Blocks

    def apply(self, Z: Blocks) -> Blocks:
        return (self.X @ (Z @ self.S_inverse)).sym()

    def lift(self, A: Constraints, y: Array) -> Blocks:
        return A.sandwich(self.X, y, self.S_inverse).sym()

    def schur(self, A: Constraints) -> Array:
        return A.schur(self.X, self.S_inverse)

    def deferred(self, A: Constraints, Z: Blocks) -> Deferred:
        """The term sym(inv(S) Z)."""
        return Deferred(
            A.apply_product(self.S_inverse, Z),
            lambda y: (self.S_inverse @ (Z + A.adjoint_times(y, self.X))).sym(),
        )


class Framed(NamedTuple):
    """H(Z) = R (E * R'Z R) R', with E = 1 if it is None."""

    R: Blocks
    E: Blocks | None

    def into(self, Z: Blocks) -> Blocks:
        return self.R.T @ (Z @ self.R)

    def out_of(self, Z: Blocks) -> Blocks:
        return ((self.R @ Z) @ self.R.T).sym()

    def apply(self, Z: Blocks) -> Blocks:
        return self.out_of(self.into(Z) if self.E is None else self.E * self.into(Z))

    def lift(self, A: Constraints, y: Array) -> Blocks:
        return self.apply(A.adjoint(y))

    def schur(self, A: Constraints) -> Array:
        if self.E is not None:
            return A.framed_schur(self.R, self.E)
        W = (self.R @ self.R.T).sym()
        return A.schur(W, W)


def nesterov_todd(X: list[Cholesky], S: list[Cholesky]) -> tuple[Blocks, Blocks]:
    """R and v such that inv(R) X inv(R)' = R'S R = diag(v)."""
    lower = Blocks(factor.upper for factor in X).T
    half = Blocks(factor.upper for factor in S) @ lower
    _, P = (half.T @ half).eigh()
    # Column norms keep the small values accurate, and positive, where eigenvalues would not.
    v = (half @ P).map(lambda columns: jnp.sqrt((columns * columns).sum(0)))
    return (lower @ P) / v.map(jnp.sqrt), v


def with_curvature(scaling: Framed, q: Blocks) -> Framed:
    """Nearly inv(inv(H) + q): exact for E = 1, and close for the other weights."""
    w, rotation = (scaling.R.T @ scaling.R).eigh()
    stiffness = w.map(jnp.abs).pairs(jnp.multiply) * q
    return Framed(scaling.R @ rotation, stiffness.map(lambda s: 1 / (1 + s)))
