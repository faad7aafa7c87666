"""What the solver asks of the constraint rows on one group of pieces, and on all groups."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense, lapack
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.factor import Factor
from jaxsdp._linalg.parts import Clique, Part
from jaxsdp._runtime.loops import add_up


class Rows(abc.ABC):
    """m elements A_i. Their values have one lane if the batch shares them."""

    m: int

    @abc.abstractmethod
    def apply(self, X: Array) -> Array:
        """<A_i, X>, shaped (m, lanes)."""

    def apply_factor(self, X: Factor) -> Array:
        """Likewise. Sparse rows read only the entries that they have."""
        return self.apply(X.formed())

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The sum of y_i A_i."""

    @abc.abstractmethod
    def scaled(self, rows: Array, columns: Array) -> Rows:
        """rows_i A_i under the cone's congruence by the diagonal `columns`."""

    @abc.abstractmethod
    def entrywise(self, f: Callable[[Array], Array]) -> Rows:
        """With f of each entry, for an f that keeps zeros. It need not have a Schur matrix."""

    @abc.abstractmethod
    def row_peaks(self) -> Array:
        """The largest magnitude in each A_i."""

    @abc.abstractmethod
    def column_peaks(self) -> Array:
        """The largest magnitude that each index of the diagonal scales, over all A_i."""

    @abc.abstractmethod
    def row_squares(self) -> Array:
        """<A_i, A_i>."""

    @abc.abstractmethod
    def gram(self, weights: Array, alone: bool = True) -> list[Part]:
        """<A_i, weights * A_j>. Unless it stands `alone`, it keeps a negative `outer` definite."""


class VectorRows(Rows):
    """On vectors, shaped (dimension, pieces, lanes)."""

    @abc.abstractmethod
    def outer(self, vectors: Array, weights: Array, signs: tuple[int, ...]) -> list[Part]:
        """The sum of weights[r, k] <A_i, g> <A_j, g>, for g = vectors[r] on piece k alone.

        `signs` are those of each r's weights, if they are known.
        """


class MatrixRows(Rows):
    """On symmetric matrices, shaped (order, order, pieces, lanes)."""

    # `adjoint_times` and `apply_product` cost far less than a matrix product.
    has_cheap_products = False

    def adjoint_times(self, y: Array, Z: Array) -> Array:
        return dense.product(self.adjoint(y), Z)

    def sandwich(self, P: Array, y: Array, Q: Array) -> Array:
        """P A*(y) Q for symmetric P and Q, rounded as `schur` rounds it."""
        return dense.product(P, self.adjoint_times(y, Q))

    def apply_product(self, P: Array, Z: Array) -> Array:
        """<A_i, P Z> for symmetric P."""
        return self.apply(dense.product(P, Z))

    @abc.abstractmethod
    def schur(self, P: Array, Q: Array) -> Any:
        """<A_i, P A_j Q> for symmetric P and Q, shaped (m, m, lanes) or as a list of parts."""

    def framed_schur(self, R: Array, E: Array) -> Any:
        """<R'A_i R, E * R'A_j R> for symmetric weights E.

        By default, one Schur matrix for each row of E's lower triangle that is not zero.
        """
        n, Rt = len(R), lapack.transpose(R)
        lower = E * (2 * jnp.tri(n, dtype=E.dtype) - jnp.eye(n, dtype=E.dtype))[:, :, None, None]

        def add(M: Array, v: Array, weights: Array) -> Array:
            return M + self.schur(v[:, None] * v, dense.product(R * weights, Rt))

        def row(M: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return lax.cond((term[1] != 0).any(), add, lambda M, *_: M, M, *term), None

        return lax.scan(row, jnp.zeros((self.m, self.m, R.shape[-1]), R.dtype), (Rt, lower))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """The linear map A on all groups.

    Scales that differ from lane to lane can be held apart, so that a batch still shares `groups`.
    Then row i is `rows[i]` times A_i under `congruence`, which is that of the diagonal `columns`.
    """

    groups: tuple[Rows, ...]
    rows: Array | None = None
    columns: Blocks | None = None
    congruence: Blocks | None = None

    def apply(self, X: Blocks) -> Array:
        X = X if self.congruence is None else X * self.congruence
        image = add_up(
            A.apply_factor(P) if isinstance(P, Factor) else A.apply(P)
            for A, P in zip(self.groups, X, strict=True)
        )
        return image if self.rows is None else image * self.rows

    def adjoint(self, y: Array) -> Blocks:
        y = y if self.rows is None else y * self.rows
        Z = Blocks(A.adjoint(y) for A in self.groups)
        return Z if self.congruence is None else Z * self.congruence

    def gram(self, h: Blocks) -> list[Part]:
        """<A_i, h A_j>, for one h a piece."""
        h = h if self.congruence is None else h * self.congruence * self.congruence
        return self.assembled(A.gram(own) for A, own in zip(self.groups, h, strict=True))

    def assembled(self, results: Iterable[Any]) -> list[Part]:
        """The parts of the Schur matrix, from what each group's kernel returned."""
        every = np.arange(self.groups[0].m)
        lists = (x if isinstance(x, list) else [Clique(every, x)] for x in results)
        return [x if self.rows is None else x.scaled(self.rows) for own in lists for x in own]

    def scaled(self, rows: Array, columns: Blocks) -> Constraints:
        pairs = zip(self.groups, columns, strict=True)
        return Constraints(tuple(A.scaled(rows, d) for A, d in pairs))

    def entrywise(self, f: Callable[[Array], Array]) -> Constraints:
        return Constraints(tuple(A.entrywise(f) for A in self.groups))
