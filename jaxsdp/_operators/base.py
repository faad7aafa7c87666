"""What the solver asks of the constraint matrices of one group of blocks, and of all groups."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg import dense, lapack
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._runtime.loops import add_up


class Rows(abc.ABC):
    """m symmetric matrices A_i. Their values have one lane if the batch shares them."""

    m: int
    order: int
    is_thin = False  # `adjoint_times` and `apply_product` cost far less than a matrix product

    @abc.abstractmethod
    def apply(self, X: Array) -> Array:
        """<A_i, X>, shaped (m, lanes)."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The sum of y_i A_i."""

    def adjoint_times(self, y: Array, Z: Array) -> Array:
        return dense.product(self.adjoint(y), Z)

    def sandwich(self, P: Array, y: Array, Q: Array) -> Array:
        """P A*(y) Q for symmetric P and Q, rounded as `schur` rounds it."""
        return dense.product(P, self.adjoint_times(y, Q))

    def apply_product(self, P: Array, Z: Array) -> Array:
        """<A_i, P Z> for symmetric P."""
        return self.apply(dense.product(P, Z))

    @abc.abstractmethod
    def schur(self, P: Array, Q: Array) -> Array:
        """<A_i, P A_j Q> for symmetric P and Q, shaped (m, m, lanes)."""

    def framed_schur(self, R: Array, E: Array) -> Array:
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

    @abc.abstractmethod
    def scaled(self, rows: Array, columns: Array) -> Rows:
        """rows_i D A_i D, where D has the diagonal `columns`, shaped (order, blocks, lanes)."""

    @abc.abstractmethod
    def entrywise(self, f: Callable[[Array], Array]) -> Rows:
        """With f of each entry, for an f that keeps zeros. It need not have a Schur matrix."""

    @abc.abstractmethod
    def row_peaks(self) -> Array:
        """The largest magnitude in each A_i."""

    @abc.abstractmethod
    def column_peaks(self) -> Array:
        """The largest magnitude in each column, over all A_i."""

    @abc.abstractmethod
    def row_squares(self) -> Array:
        """<A_i, A_i>."""


class Constraints:
    """The linear map A on block-diagonal matrices."""

    def __init__(self, groups: Iterable[Rows]) -> None:
        self.groups = tuple(groups)
        work = sum(rows.order**3 * (1 if rows.is_thin else -2) for rows in self.groups)
        self.is_thin = work > 0

    def apply(self, X: Blocks) -> Array:
        return add_up(rows.apply(P) for rows, P in zip(self.groups, X, strict=True))

    def adjoint(self, y: Array) -> Blocks:
        return Blocks(rows.adjoint(y) for rows in self.groups)

    def adjoint_times(self, y: Array, Z: Blocks) -> Blocks:
        return Z.map(lambda P, rows: rows.adjoint_times(y, P), self.groups)

    def sandwich(self, P: Blocks, y: Array, Q: Blocks) -> Blocks:
        return P.map(lambda P, Q, rows: rows.sandwich(P, y, Q), Q, self.groups)

    def apply_product(self, P: Blocks, Z: Blocks) -> Array:
        return add_up(P.map(lambda P, Z, rows: rows.apply_product(P, Z), Z, self.groups))

    def schur(self, P: Blocks, Q: Blocks) -> Array:
        return add_up(P.map(lambda P, Q, rows: rows.schur(P, Q), Q, self.groups))

    def framed_schur(self, R: Blocks, E: Blocks) -> Array:
        return add_up(R.map(lambda R, E, rows: rows.framed_schur(R, E), E, self.groups))

    def scaled(self, rows: Array, columns: Blocks) -> Constraints:
        return Constraints(A.scaled(rows, d) for A, d in zip(self.groups, columns, strict=True))

    def entrywise(self, f: Callable[[Array], Array]) -> Constraints:
        return Constraints(A.entrywise(f) for A in self.groups)


class RescaledConstraints:
    """rows_i D A_i D, applied and not formed. It has what the polish and the derivative need."""

    def __init__(self, A: Constraints, rows: Array, columns: Blocks) -> None:
        self.A, self.rows, self.columns = A, rows, columns

    def apply(self, X: Blocks) -> Array:
        return self.A.apply(X * self.columns.pairs(jnp.multiply)) * self.rows

    def adjoint(self, y: Array) -> Blocks:
        return self.A.adjoint(y * self.rows) * self.columns.pairs(jnp.multiply)

    def framed_schur(self, R: Blocks, E: Blocks) -> Array:
        M = self.A.framed_schur(R.map(lambda R, d: R * d[:, None], self.columns), E)
        return M * self.rows[:, None] * self.rows
