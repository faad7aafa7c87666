"""What the solver asks of a cone.

A cone here is a stack of like pieces, each the squares of a Euclidean Jordan algebra whose inner
product is the plain sum of products. An *element* is an array shaped (..., pieces, lanes). Its
*eigenvalues* are shaped (rank, pieces, lanes). Its *diagonal* is shaped (indices, pieces, lanes),
with one number for each part that can be scaled alone without changing the cone. For the product
of cones, each of these is a `Blocks` of such arrays, and `rows` is the whole of A.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from jax import Array

T = TypeVar("T")


class Frame(Protocol[T]):
    """A linear map R that keeps the cone, with a basis of eigenvectors at its source.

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


class Linearised(Protocol[T]):
    """The complementarity equation at an iterate, as a predictor and its corrector need it."""

    scaling: Scaling[T]
    inverse: T  # of S
    of_residual: T  # H of the dual residual

    def second_order(self, dX: T, dy: Array, dS: T, centre: Any) -> tuple[T, Deferred | None]:
        """For a predictor to X S = `centre`: the term that it left out, minus a deferred term."""


class Cone(abc.ABC, Generic[T]):
    rank: int  # the most eigenvalues that one piece has
    degree: int  # how many they have together
    # The share of the way to the boundary that the default method goes, on short and on full steps.
    fractions = 0.9, 0.999

    # The algebra.

    @abc.abstractmethod
    def identity(self, like: T) -> T: ...

    def symmetric(self, Z: T) -> T:
        """The nearest element to an array of the same shape."""
        return Z

    @abc.abstractmethod
    def jordan(self, X: T, S: T) -> T:
        """The Jordan product. Derivatives go through it, so it is a plain polynomial."""

    def product(self, X: T, S: T) -> T:
        """X S, of which the Jordan product is the symmetric part."""
        return self.jordan(X, S)

    # Scalings that keep the cone.

    @abc.abstractmethod
    def diagonal(self, X: T) -> T:
        """If X is in the cone, the `congruence` of this diagonal's root bounds its entries."""

    @abc.abstractmethod
    def congruence(self, d: T) -> T:
        """The entrywise factors that multiply the diagonal by d^2."""

    # The interior.

    @abc.abstractmethod
    def factor(self, X: T, S: T) -> Any:
        """A pytree that the next four methods take."""

    @abc.abstractmethod
    def inside(self, factors: Any) -> Array:
        """(2, lanes): whether X is in the interior, and whether S is."""

    @abc.abstractmethod
    def reach(self, factors: Any, dX: T, dS: T, careful: bool) -> Array:
        """(2, lanes): about how far X and S can go along those steps, up to `FAR`."""

    @abc.abstractmethod
    def nesterov_todd(self, factors: Any) -> tuple[Frame[T], T]:
        """The frame and the eigenvalues v with `into(S) = diagonal(v)` and `compose(v) = X`."""

    @abc.abstractmethod
    def linearised(self, factors: Any, X: T, S: T, rows: Any, residual: T) -> Linearised[T]:
        """In the direction that suits this cone best."""

    @abc.abstractmethod
    def inverse(self, X: T) -> T: ...

    # Eigenvalues. They give the projection on the cone and its derivative, and the papers' methods.

    @abc.abstractmethod
    def unit_frame(self, like: T) -> Frame[T]: ...

    @abc.abstractmethod
    def eigen(self, Z: T, guess: Frame[T] | None = None) -> tuple[T, Frame[T]]:
        """The eigenvalues, and an orthogonal frame in which they compose Z."""

    @abc.abstractmethod
    def pairs(self, values: T, f: Callable[[Array, Array], Array]) -> T:
        """The weights E[i, j] = f(values[i], values[j]), for a symmetric f."""

    @abc.abstractmethod
    def products(self, X: T, S: T) -> T:
        """The eigenvalues of X S. Some are NaN or not positive unless both are in the interior."""

    @abc.abstractmethod
    def damped(self, frame: Frame[T], q: T) -> tuple[Frame[T], T]:
        """The frame and weights of inv(inv(H) + q), for H = out_of(into(.)) and one q a piece."""
