"""Each cone as the image of a block: the points phi(X), whose duals z have phi'(z) in the block."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp._problem.cones import Exponential, Power, SecondOrder, Stack
from jaxsdp._reduce.swap import onto_dual


class ConeStack(NamedTuple):
    kind: str  # "nonnegative", "second-order", "exponential", "power", "symmetric" or "hermitian"
    n: int
    copies: int = 1
    alpha: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        if self.kind == "nonnegative":
            return (self.n,)
        if self.kind in ("second-order", "exponential", "power"):
            return self.copies, self.n
        return (self.copies,) * (self.copies > 1) + (self.n, self.n)

    @property
    def declared(self) -> Any:
        """Its entry in a `Problem`'s `cones`."""
        if self.kind == "power":
            return Power(self.alpha)
        named = {"second-order": SecondOrder(), "exponential": Exponential()}
        return named.get(self.kind, Stack() if self.copies > 1 else None)

    def phi(self, dual: bool = False) -> Any:
        """A sparse matrix from the flattened block to the cone's coordinates, or its `dual`'s."""
        if dual and self.kind in ("exponential", "power"):
            return onto_dual(self.kind, self.copies, self.alpha)
        if self.kind not in ("symmetric", "hermitian"):
            return scipy.sparse.eye_array(self.copies * self.n)
        triangle = _triangle(self.n)
        one = triangle if self.kind == "symmetric" else hermitian_basis(self.n) @ triangle
        return scipy.sparse.kron(scipy.sparse.eye_array(self.copies), one, "csr")


def _triangle(n: int) -> Any:
    """CVXPY's order: the upper triangle by columns, off-diagonal entries times sqrt(2)."""
    j, i = np.tril_indices(n)
    weights = np.tile(np.where(i == j, 0.5, 0.5**0.5), 2)
    where = np.tile(np.arange(len(i)), 2), np.concatenate([i * n + j, j * n + i])
    return scipy.sparse.csr_array((weights, where), (len(i), n * n))


def hermitian_basis(order: int) -> Any:
    """Orthonormal rows that span the triangles of the matrices [[R, -I], [I, R]]."""
    n = order // 2

    def place(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return j * (j + 1) // 2 + i

    (i, j), (k, m) = np.triu_indices(n), np.triu_indices(n, 1)
    first = np.concatenate([place(i, j), place(m, k + n)])
    second = np.concatenate([place(i + n, j + n), place(k, m + n)])
    signs = np.concatenate([np.ones(n * n + len(i)), -np.ones(len(k))])
    where = np.tile(np.arange(n * n), 2), np.concatenate([first, second])
    return scipy.sparse.csr_array((signs * 0.5**0.5, where), (n * n, order * (order + 1) // 2))


Cone = ConeStack  # its name in layers of format version 2
