"""A batch of problems in standard form, its points, and their residuals."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._cones.product import Product
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import dot
from jaxsdp._linalg.indexing import take
from jaxsdp._linalg.matrix import Matrix
from jaxsdp._model.layout import Layout
from jaxsdp._operators.base import Constraints
from jaxsdp._runtime.loops import add_up


class Point(NamedTuple):
    """A point, or a direction, of the self-dual embedding. It stands for (X, y, S, u) / tau.

    The matrices of X may be `Factor`s, where the verifier reads it.
    """

    X: Blocks
    y: Array
    S: Blocks
    u: Array
    tau: Array
    kappa: Array

    def moved(self, d: Point, primal: Array, dual: Array) -> Point:
        return Point(
            self.X + d.X * primal,
            self.y + d.y * dual,
            self.S + d.S * dual,
            self.u + d.u * primal,
            self.tau + d.tau * primal,
            self.kappa + d.kappa * dual,
        )

    def times(self, factor: Array | float) -> Point:
        return Point._make(x * factor for x in self)

    def formed(self) -> Point:
        return self._replace(X=self.X.formed())


class Residuals(NamedTuple):
    dual: Blocks  # tau C + Q(X) - A*(y) - S
    primal: Array  # tau b - A(X) - B u
    free: Array  # tau c + P u - B'y

    def norm(self) -> Array:
        squares = self.dual.inner(self.dual) + dot(self.primal, self.primal)
        return jnp.sqrt(squares + dot(self.free, self.free))


@dataclasses.dataclass(frozen=True, eq=False)
class Sdp:
    """min <C, X> + <X, Q(X)>/2 + c'u + u'P u/2 subject to A(X) + B u = b.

    All but A, B and P have every lane.
    """

    layout: Layout
    C: Blocks
    A: Constraints
    b: Array
    c: Array
    B: Matrix
    P: Matrix | None
    Q: Callable[[Blocks], Blocks] | None
    mu: Array | None  # the smoothed layer's point on the central path: one row, or one a block
    row_mask: Array | None  # the rows that count, if some may not
    curvature: Blocks | None = None  # per block, the q for which q X is closest to Q(X)
    idle: Blocks | None = None  # marks the indices whose cost is only lent to them
    change: Sdp | None = None  # a generic direction of the data, if only some of them can change
    watched: Point | None = None  # the gradient of a generic function of what the user gets back
    ties: Array | None = None  # the last free variables are these multiples of `Structure.tied`'s y

    @property
    def cone(self) -> Product:
        return self.layout.cone

    @property
    def identity(self) -> Blocks:
        return self.cone.identity(self.C)

    @property
    def placeholder(self) -> Point:
        """An interior point, for lanes that have no other."""
        one, zero = jnp.ones_like(self.b[0]), jnp.zeros_like
        return Point(self.identity * 2, zero(self.b), self.identity, zero(self.c), one, one)

    @property
    def has_free(self) -> bool:
        return len(self.c) > 0

    def masked(self, rows: Array) -> Array:
        return rows if self.row_mask is None else jnp.where(self.row_mask, rows, 0)

    def posed(self, rows: Array) -> Array:
        """Zero also in the rows that the Newton system leaves out, since others imply them."""
        structure = self.layout.structure
        if structure.implied:
            rows = jnp.where(np.isin(np.arange(structure.m), structure.implied)[:, None], 0, rows)
        return self.masked(rows)

    def tied(self, y: Array, u: Array) -> Array:
        """u, with its ties exact. A solution keeps them only where P is definite."""
        if (tied := self.layout.structure.tied) is None or self.ties is None:
            return u
        (rows,) = tied.arrays
        return jnp.concatenate([u[: len(u) - len(rows)], take(y, rows) * self.ties])

    def untied(self, u: Array) -> Array:
        """Zero in the free variables that are tied."""
        return u if self.ties is None else u.at[len(u) - len(self.ties) :].set(0)

    def primal_map(self, X: Blocks, u: Array) -> Array:
        return self.A.apply(X) + self.B.times(u) if self.has_free else self.A.apply(X)

    def free_map(self, y: Array, u: Array) -> Array:
        if not self.has_free:
            return self.c
        image = self.B.times(y, transposed=True)
        return image if self.P is None else image - self.P.times(u)

    @property
    def is_quadratic(self) -> bool:
        return self.Q is not None or self.P is not None

    def quadratic_term(self, p: Point) -> Array:
        terms = [] if self.Q is None else [p.X.inner(self.Q(p.X.formed()))]
        return add_up(terms + ([] if self.P is None else [dot(p.u, self.P.times(p.u))])) / 2

    def residuals(self, p: Point) -> Residuals:
        """Zero in the rows that do not count."""
        rows = self.b * p.tau - self.primal_map(p.X, p.u)
        gradient = self.C * p.tau if self.Q is None else self.C * p.tau + self.Q(p.X.formed())
        return Residuals(
            gradient - self.A.adjoint(p.y) - p.S,
            self.masked(rows),
            self.c * p.tau - self.free_map(p.y, p.u),
        )

    def linear_objectives(self, p: Point) -> tuple[Array, Array]:
        return self.C.inner(p.X) + dot(self.c, p.u), dot(self.b, p.y)

    def objectives(
        self, p: Point, linear: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        primal, dual = linear or self.linear_objectives(p)
        if self.is_quadratic:
            half = self.quadratic_term(p) / p.tau
            primal, dual = primal + half, dual - half
        return primal / p.tau, dual / p.tau

    @property
    def centre(self) -> Blocks | None:
        """X S at the smoothed solution, as one number a piece."""
        if (mu := self.mu) is None:
            return None
        own = Blocks(mu if len(mu) == 1 else take(mu, group.block) for group in self.layout.groups)
        return self.layout.per_piece(lambda group: group.barrier_weight) * own

    def excess(self, p: Point) -> Array:
        """The part of <X, S> that has yet to go."""
        if (centre := self.centre) is None:
            return p.X.inner(p.S)
        smoothed = p.X * centre.map(lambda mu: mu > 0)
        wanted = (self.identity * centre).inner(self.identity) * p.tau**2
        return (p.X - smoothed).inner(p.S) + jnp.maximum(smoothed.inner(p.S) - wanted, 0)
