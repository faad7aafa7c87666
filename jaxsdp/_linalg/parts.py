"""A symmetric matrix as a list of parts that add up to it. Only its upper triangle counts.

The indices of a part are known when the program is traced, and its values end in a lane axis.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg import dense
from jaxsdp._linalg.indexing import add_into, sum_into, take
from jaxsdp._runtime.loops import add_up
from jaxsdp._runtime.target import unfused, without_libraries

_SCATTER_COST = 100  # a product does this many terms in the time that one is scattered
_MOST_PAIRS = 2**24
_NOTHING: Any = None


def weighted_gram(G: Array, weights: Array) -> Array:
    """G diag(weights) G' for G shaped (m, columns, lanes)."""
    return dense.product(unfused(jnp.multiply, G, weights), G.swapaxes(0, 1))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """All of `arange(start, start + length)`, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts + lengths - np.cumsum(lengths), lengths)


class Terms(NamedTuple):
    """values[t] adds to the entry (i[t], j[t]), where i <= j."""

    i: np.ndarray
    j: np.ndarray
    values: Array

    def pattern(self) -> Terms:
        return self._replace(values=_NOTHING)

    def scaled(self, d: Array) -> Terms:
        return self._replace(values=self.values * take(d, self.i) * take(d, self.j))


class Clique(NamedTuple):
    """A dense matrix on some rows, which ascend."""

    rows: np.ndarray
    matrix: Array

    def pattern(self) -> Clique:
        return self._replace(matrix=_NOTHING)

    def scaled(self, d: Array) -> Clique:
        own = take(d, self.rows)
        return self._replace(matrix=self.matrix * own[:, None] * own)

    def terms(self) -> Terms:
        a, b = np.triu_indices(count := len(self.rows))
        values = take(self.matrix.reshape(count * count, -1), a * count + b)
        return Terms(self.rows[a], self.rows[b], values)


class Columns:
    """The pattern of a sparse matrix G. No entry repeats."""

    def __init__(self, row: np.ndarray, column: np.ndarray) -> None:
        self.row, self.column, self.counts = row, column, np.bincount(column)

    @functools.cached_property
    def worth_a_product(self) -> np.ndarray:
        """The columns for which a dense product beats scattering each pair of entries."""
        by_count, rows = np.argsort(self.counts, kind="stable"), len(np.unique(self.row))
        pairs, heavy = self.counts[by_count] * (self.counts[by_count] + 1) // 2, self.counts < 0
        heavy[by_count] = (_SCATTER_COST * pairs > rows * rows) | (np.cumsum(pairs) > _MOST_PAIRS)
        return heavy & (self.counts > 1)

    def pairs(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the chosen columns, every two entries, with the one in the earlier row first."""
        entries = np.flatnonzero(chosen[self.column])
        entries = entries[np.lexsort((self.row[entries], self.column[entries]))]
        own = np.arange(len(entries))
        partners = np.searchsorted(self.column[entries], self.column[entries], "right") - own
        return np.repeat(entries, partners), entries[ranges(own, partners)]


class Gram(NamedTuple):
    """The sum over r of G_r diag(weights[r]) G_r', for sparse G_r of one pattern."""

    columns: Columns
    values: Array  # (r, entries, lanes)
    weights: Array  # (r, columns, lanes)
    signs: tuple[int, ...]  # of each r's weights; none if its columns must stay in the matrix

    def pattern(self) -> Gram:
        return self._replace(values=_NOTHING, weights=_NOTHING)

    def scaled(self, d: Array) -> Gram:
        return self._replace(values=self.values * take(d, self.columns.row))

    def terms(self, chosen: np.ndarray) -> Terms:
        (left, right), row = self.columns.pairs(chosen), self.columns.row
        weighted = unfused(lambda: self.values * take(self.weights, self.columns.column, 1))
        factors = zip(weighted, self.values, strict=True)
        return Terms(
            row[left], row[right], add_up(take(w, left) * take(v, right) for w, v in factors)
        )

    def clique(self, chosen: np.ndarray) -> Clique:
        entries = np.flatnonzero(chosen[self.columns.column])
        rows, i = np.unique(self.columns.row[entries], return_inverse=True)
        columns, j = np.unique(self.columns.column[entries], return_inverse=True)
        values = take(self.values, entries, 1).swapaxes(0, 1)
        G = sum_into(values, i * len(columns) + j, len(rows) * len(columns))
        weights = take(self.weights, columns, 1).swapaxes(0, 1).reshape(-1, self.weights.shape[-1])
        return Clique(rows, weighted_gram(G.reshape(len(rows), len(weights), -1), weights))


Part = Terms | Clique | Gram


def summed(parts: Iterable[Part], m: int, like: Array) -> Array:
    """The dense (m, m, lanes) matrix, right in its upper triangle. `like` has the lanes."""
    cliques, terms = [], []
    for part in parts:
        if isinstance(part, Gram):
            heavy = part.columns.worth_a_product & (not without_libraries())
            cliques += [part.clique(heavy)] if heavy.any() else []
            terms += [part.terms(~heavy)] if part.columns.counts[~heavy].any() else []
        elif isinstance(part, Clique):
            cliques.append(part)
        else:
            terms.append(part)
    whole = [clique.matrix for clique in cliques if len(clique.rows) == m]
    M = jnp.broadcast_to(add_up(whole or [like.dtype.type(0)]), (m, m, like.shape[-1]))
    terms += [clique.terms() for clique in cliques if len(clique.rows) < m]
    for i, j, values in terms:
        M = add_into(M.reshape(m * m, -1), i * m + j, values).reshape(M.shape)
    return M
