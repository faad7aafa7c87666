"""Which unknowns of the Newton system meet, and so whether to factor it dense or sparse.

The unknowns are the rows, the free variables, and then the *bordering* columns: those of A that
would fill the Schur matrix. Such a column g with weight h stands beside it as g sqrt(|h|), with
-sign(h) on the diagonal, so that eliminating it would add h g g'.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp._linalg import elimination
from jaxsdp._linalg.elimination import TERM_TIME, Elimination, dense_time
from jaxsdp._linalg.parts import Clique, Gram, Part
from jaxsdp._model.kernels import is_small
from jaxsdp._model.layout import Layout
from jaxsdp._model.structure import Structure
from jaxsdp._runtime import cache
from jaxsdp._runtime.target import own_settings

_KEPT_FROM = (100, 12)  # entries of a column; each limit is tried
_DENSE_SHARE = 0.4  # of the entries, from which no ordering can gain much
_MOST_COUPLINGS = 5e7
_SPARSE_PENALTY = 1.5  # it needs regularisation, and more code


class NewtonPlan(NamedTuple):
    """How to factor. Without an `elimination`, it is dense."""

    time: float  # estimated nanoseconds
    elimination: Elimination | None = None
    border_from: int = 0


def bordering_columns(part: Gram, border_from: int, structure: Structure) -> np.ndarray:
    allowed = bool(part.signs) and (min(part.signs) > 0 or structure.orders_weights)
    return (part.columns.counts >= border_from) & allowed


def _schur_parts(structure: Structure) -> list[Part]:
    """The parts of a Schur matrix, of which only the indices may be read."""
    layout = Layout(structure)
    found: list[Part] = []

    def trace() -> None:
        width = sum(block.size for block in structure.blocks if block.dense)
        sparse = jnp.zeros((len(structure.pattern.arrays[0]), 1))
        A = layout.constraints(jnp.zeros((structure.m, width, 1)), sparse)
        found.extend(part.pattern() for part in layout.unit_gram(A, jnp.zeros(1)))

    with own_settings():
        jax.eval_shape(trace)
    return found


def _ones(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((np.ones(len(row), bool), (row, column)), shape)


def _sparse_plan(
    structure: Structure, parts: Sequence[Part], border_from: int
) -> NewtonPlan | None:
    m, k = structure.m, structure.free
    signs, edges, cliques = [np.ones(m), -np.ones(k)], [], []
    for part in parts:
        if isinstance(part, Clique):
            cliques.append((part.rows, 0 * part.rows))
        elif isinstance(part, Gram):
            bordering, columns = bordering_columns(part, border_from, structure), part.columns
            at = bordering[columns.column]
            cliques.append((columns.row[~at], columns.column[~at]))
            for sign in part.signs:
                node = sum(map(len, signs)) + np.cumsum(bordering) - 1
                edges.append((columns.row[at], node[columns.column[at]]))
                signs.append(np.full(bordering.sum(), -sign))
        else:
            edges.append((part.i, part.j))
    n, terms = sum(map(len, signs)), sum(len(i) for i, _ in edges)
    counts = np.concatenate([np.zeros(1), *(np.bincount(column) for _, column in cliques)])
    terms += (counts**2).sum() / 2
    if counts.max() ** 2 > _DENSE_SHARE * (m + k) ** 2 or terms > _MOST_COUPLINGS:
        return None
    for pattern, first, rows in ((structure.B, 0, m), (structure.P, m, k * structure.has_P)):
        row, column = np.indices((rows, k)).reshape(2, -1) if pattern is None else pattern.arrays
        edges.append((first + row, m + column))
    ends = list(map(np.concatenate, zip(*edges, strict=True)))
    graph = _ones(ends[0], ends[1], (n, n))
    for row, column in cliques:
        incidence = _ones(row, column, (n, column.max(initial=0) + 1))
        graph += incidence @ incidence.T
    graph += graph.T
    if graph.nnz > _DENSE_SHARE * n * n:
        return None
    if (found := elimination.planned(graph, np.concatenate(signs))) is None:
        return None
    return NewtonPlan(_SPARSE_PENALTY * (found.time + TERM_TIME * terms), found, border_from)


def _fastest(structure: Structure, dense: NewtonPlan) -> NewtonPlan:
    plans, parts = [dense], _schur_parts(structure)
    counts = [part.columns.counts.max() for part in parts if isinstance(part, Gram)]
    for limit in _KEPT_FROM[: 1 + (max(counts, default=0) >= _KEPT_FROM[1])]:
        plans += filter(None, [_sparse_plan(structure, parts, limit)])
    return min(plans, key=lambda plan: plan.time)


@functools.lru_cache(maxsize=64)
def newton_plan(structure: Structure) -> NewtonPlan:
    dense = NewtonPlan(dense_time(structure.m + structure.free))
    if is_small(structure) or any(block.dense for block in structure.blocks):
        return dense
    return cache.remembered(cache.stem(structure), "plan", lambda: _fastest(structure, dense))
