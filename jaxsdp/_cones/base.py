"""What the solver asks of a cone.

A cone here is a stack of like pieces with a barrier F, under the plain sum of products. An
*element* is an array shaped (..., pieces, lanes). Its *eigenvalues* are shaped (rank, pieces,
lanes). Its *diagonal* is shaped (indices, pieces, lanes), with one number for each part that can be
scaled alone without changing the cone. X lies in the cone and S in its dual. The *central path* is
where S = -mu grad F(X), which for matrices is X S = mu I. `mu` is one number a piece, or None for
0. For the product of cones, each of these is a `Blocks` of such arrays, and `rows` is all of A.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class Frame(Protocol[T]):
    """A linear map R, with a basis of eigenvectors at its source.

    For matrices, `into` is R'Z R and `out_of` is R Z R'. A frame is a pytree.
    """

    def into(self, Z: T) -> T: ...

    def out_of(self, Z: T) -> T: ...

    def diagonal(self, values: T) -> T:
        """The element with these eigenvalues in the frame's basis."""

    def compose(self, values: T) -> T:
        """`out_of(diagonal(values))`."""

    def weighted(self, E: T, Z: T) -> T:
        """Z, with its part between eigenvectors i and j times E[i, j]. See `Cone.pairs`."""

    def schur(self, rows: Any, E: T | None) -> Any:
        """<into(A_i), weighted(E, into(A_j))>, with E = 1 if it is None."""

    def scaled(self, d: T) -> Frame[T]:
        """The frame whose `out_of` is multiplied by `Cone.congruence(d)`."""


class Scaling(Protocol[T]):
    """The operator H in dX + H(dS) = G. It is all that tells one search direction from another."""

    def apply(self, Z: T) -> T:
        """H(Z)."""

    def lift(self, rows: Any, y: Array) -> T:
        """H(A*(y))."""

    def schur(self, rows: Any) -> Any:
        """<A_i, H(A_j)>."""


class Deferred(NamedTuple):
    """A term of G that is not formed, because it can share a product with H(A*(y))."""

    image: Array  # under A
    with_lift: Callable[[Array], Any]  # from y, the term plus H(A*(y))

    def times(self, share: Array) -> Deferred:
        return Deferred(self.image * share, lambda y: self.with_lift(y / share) * share)


class DualStep(NamedTuple):
    """dS, as (1 + growth) times the dual residual, minus A*(dy), plus growth times S."""

    dy: Array
    growth: Any = 0.0  # of tau


class Linearised(Protocol[T]):
    """The complementarity equation at an iterate, as a predictor and its corrector need it."""

    scaling: Scaling[T]
    inverse: T  # of S: the X that would be central with it, for mu = 1
    of_residual: T  # H of the dual residual

    def second_order(
        self, dX: T, dual: DualStep | None, dS: T, centre: Any
    ) -> tuple[T, Deferred | None]:
        """For a predictor to mu = `centre`: the term that it left out, minus a deferred term.

        It may form dS anew from `dual`, if that is given.
        """


class Closing(NamedTuple):
    """X during the passes of a finishing step, and what its cone carries from one to the next."""

    X: Any
    memory: Any


class Passes(Linearised[T], Protocol[T]):
    """At a `shifted` pair, the passes of Newton's method on X S = 0. They keep one factor."""

    def opened(self, X: T, S: T) -> Closing:
        """For an S that meets the dual equation."""

    def predicted(self, state: Closing) -> T:
        """To first order, the next X if y stayed. A change dy adds H(A*(dy))."""

    def corrected(self, state: Closing, predicted: T, rows: Any, dy: Array) -> Closing: ...


class Split(NamedTuple):
    """A point of the central path, or of its limit, as a function of Z = X - S.

    In the orthogonal frame V, a change of Z is shared by X and -S in the ratio of
    `pairs(x, add)` to `pairs(s, add)`.
    """

    X: Any
    S: Any
    V: Any
    x: Any
    s: Any
    margin: Any  # like x; where it is near zero, X has a kink


class Nearest(NamedTuple):
    """The projection of Z on the cone, which is the X of its `Split`."""

    X: Any
    derivative: Callable[[], Callable[[Any], Any]]  # it is prepared only when it is called for
    work: Any = 0.2  # of applying that derivative once, over that of the projection


class PathDerivative(NamedTuple):
    """The central path's equation, differentiated: `apply(dX, dS)` is `drift` times dmu.

    For dX = dS, it multiplies by `pairs(x + s, mean)` in the frame of the `Split`.
    """

    apply: Callable[[Any, Any], Any]
    drift: Any


class Cone(abc.ABC, Generic[T]):
    rank: int  # the most eigenvalues that one piece has
    degree: int  # how many they have together
    nonsymmetric: tuple[str, ...] = ()  # the names of the cones in it that are not self-dual
    # The share of the way to the boundary that the default method goes, on short and on full steps.
    fractions = 0.9, 0.999

    @abc.abstractmethod
    def identity(self, like: T) -> T:
        """The point that is central with itself, for mu = 1."""

    def symmetric(self, Z: T) -> T:
        """The nearest element to an array of the same shape."""
        return Z

    # Scalings that keep the cone.

    @abc.abstractmethod
    def diagonal(self, X: T) -> T:
        """If X is in the cone, the `congruence` of this diagonal's root bounds its entries."""

    @abc.abstractmethod
    def congruence(self, d: T) -> T:
        """The entrywise factors that multiply the diagonal by d^2."""

    @abc.abstractmethod
    def envelope(self, X: T) -> T:
        """The sizes against which the entries of X are judged, if it is in the cone or its dual."""

    @abc.abstractmethod
    def trimmed(self, X: T, needed: T, dual: bool) -> T:
        """X with zeros for entries that are not `needed`, as far as it stays in its closed cone."""

    # The interior.

    @abc.abstractmethod
    def factor(self, X: T, S: T) -> Any:
        """A pytree that the next four methods take."""

    @abc.abstractmethod
    def inside(self, factors: Any) -> Array:
        """(2, lanes): whether X is in the interior, and whether S is."""

    @abc.abstractmethod
    def reach(self, factors: Any, dX: T, dS: T, careful: bool) -> Array:
        """(2, lanes): about how far X and S can go along those steps, if that is less than 1.1."""

    @abc.abstractmethod
    def linearised(self, factors: Any, X: T, S: T, rows: Any, residual: T) -> Linearised[T]:
        """In the direction that suits this cone best."""

    @abc.abstractmethod
    def curved(self, factors: Any, residual: T, q: T) -> Linearised[T]:
        """Like `linearised`, but its `scaling` is inv(inv(H) + q), for one q a piece."""

    @abc.abstractmethod
    def inward(self, X: T, S: T, mu: Array) -> T:
        """What to add to both sides of a solution, to raise each of its products by about mu."""

    @abc.abstractmethod
    def off_centre(self, X: T, S: T, mu: T) -> T:
        """X S - mu I, or its like: an array whose norm is the distance from the central path."""

    # The projection and its derivative.

    @abc.abstractmethod
    def unit_frame(self, like: T) -> Frame[T]: ...

    @abc.abstractmethod
    def pairs(self, values: T, f: Callable[[Array, Array], Array]) -> T:
        """The weights E[i, j] = f(values[i], values[j]), for a symmetric f."""

    @abc.abstractmethod
    def split(self, X: T, S: T, mu: T | None, guess: Frame[T]) -> Split:
        """Put a pair that is near the path on it. For mu = 0, X becomes the projection of X - S."""

    def nearest(self, Z: Any, mu: T | None) -> Nearest:
        X, _, V, x, s, _ = self.split(Z, 0 * Z, mu, self.unit_frame(Z))

        def derivative() -> Callable[[T], T]:
            both: Any = self.pairs(x + s, jnp.add)
            shares = self.pairs(x, jnp.add) / jnp.where(both > 0, both, 1)  # type: ignore[operator]
            return lambda dZ: V.out_of(V.weighted(shares, V.into(dZ)))

        return Nearest(X, derivative)

    @abc.abstractmethod
    def smoothed(self, x: T, s: T, mu: T | None, least: Array) -> tuple[T, T]:
        """The x and s of a `Split`, as if its mu were at `least` that."""

    def shares(self, x: Any, s: Any, ridge: Any, on_boundary: bool) -> tuple[Any, Any]:
        """For a `Split`: weights E near those of H but below 1 / ridge, and 1 - E / H."""
        x, s = (self.pairs(values, jnp.add) for values in (x, s))
        E = x / (s + x * ridge + jnp.finfo(x.dtype).eps ** 2)
        return E, E * ridge

    def rebuilt(self, S: T, V: Frame[T], x: T, s: T, mu: T | None) -> T:
        """The S of a `Split`, made to be in its cone even where X is far larger."""
        return S

    @abc.abstractmethod
    def tangent(self, X: T, S: T, mu: T | None) -> PathDerivative:
        """At a point of the path. Derivatives of higher order go through it."""
