"""Chordal decomposition: a block of which few entries are read is replaced by its cliques.

The entries that are read have a semidefinite completion exactly if each clique's submatrix is
semidefinite. Each entry belongs to the highest clique that holds it, and new rows tie the others'
copies to their parents'. Parts of a block that do not meet are cliques without a parent.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp._model.assembly import generic
from jaxsdp._model.structure import Block
from jaxsdp._reduce.base import Link, Reduction
from jaxsdp._reduce.cliques import TreeClique, clique_tree
from jaxsdp._reduce.completion import Tree, floors
from jaxsdp._reduce.linear import Linear, joined, scattered
from jaxsdp._reduce.program import Answer, Data, Program, digest, matrix_block, remembered

LEAST_ORDER = 24
_MOST_DENSITY = 0.3
_MOST_BLOCKS = 8  # each is more code to compile


class _Block(NamedTuple):
    start: int
    order: int
    tree: Tree
    separators: np.ndarray  # the new coordinates of each clique's shared corner, padded
    entries: np.ndarray  # all its new coordinates,
    lines: np.ndarray  # and the row of each in the whole matrix


class Chordal(Reduction):
    source: np.ndarray  # the given coordinate of each new one
    is_owned: np.ndarray  # it is no copy
    ties: Linear  # the new rows
    weights: np.ndarray  # 1 for a row on the diagonal, and 2 for the others
    depth: int  # the most copies of one entry
    blocks: tuple[_Block, ...]

    def posed(self, given: Data) -> Data:
        b = joined(given.b, np.zeros(self.ties.shape[0]))
        return given._replace(b=b, c=given.c[self.source] * self.is_owned)

    def start(self, given: Data, point: Answer) -> Answer:
        s, copies = jnp.asarray(point.s), jnp.zeros(len(self.source))
        for block in (x for x in self.blocks if len(x.tree.own)):
            rest, parts = block.tree.separated(_matrix(s, block))
            s = s.at[block.start : block.start + rest.size].set(rest.ravel())
            copies = copies.at[block.separators].set(parts, mode="drop")
        y = joined(point.y, self._multipliers(copies))
        return Answer(point.x[self.source], y, s[self.source] * self.is_owned + copies)

    def _multipliers(self, copies: Any) -> Any:
        """Those of the new rows. Each carries the slack of its copy, and of all copies below."""
        count = self.ties.shape[0]
        child, parent = self.ties.column[:count], self.ties.column[count:]

        def carried(y: Any) -> Any:
            return (copies + scattered(y, parent, len(copies)))[child]

        return -self.weights * jax.lax.fori_loop(
            0, self.depth, lambda _, y: carried(y), copies[child]
        )

    def _partial(self, x: Any, size: int) -> list[Any]:
        """The owners' entries, then each block's, raised until every clique of it is definite."""
        whole = scattered(x * self.is_owned, self.source, size)
        doubt, found = jax.lax.stop_gradient(jnp.abs(whole[self.source] - x)), [whole]
        for block in self.blocks:
            own = x[block.entries]
            largest = jax.ops.segment_max(jnp.abs(own), block.lines, block.order)
            shifts = scattered(doubt[block.entries], block.lines, block.order) + floors(largest)
            found.append(_matrix(whole, block).at[np.diag_indices(block.order)].add(shifts))
        return found

    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        size = len(given.c)
        x, *partial = self._partial(found.x, size)
        for block, X in zip(self.blocks, partial, strict=True):
            x = x.at[block.start : block.start + X.size].set(block.tree.completed(X).ravel())
        return Answer(x, found.y[: len(given.b)], scattered(found.s, self.source, size))

    def _reads_fill(self, gradient: Answer, block: _Block) -> Any:
        own = gradient.x[block.start : block.start + block.order**2]
        return (own.at[self.source[block.entries] - block.start].set(0) != 0).any()

    def watched(self, given: Data, gradient: Answer, like: Answer) -> Answer:
        x, noise = gradient.x[self.source] * self.is_owned, generic(len(self.source), like.x)[:, 0]
        for block in self.blocks:  # the completion depends on all cliques
            x = x.at[block.entries].add(self._reads_fill(gradient, block) * noise[block.entries])
        return Answer(x, joined(gradient.y, np.zeros(self.ties.shape[0])), gradient.s[self.source])

    def determines(self, gradient: Answer, found: Answer) -> Any:
        partial = self._partial(found.x, len(gradient.x))[1:]
        pairs = zip(self.blocks, partial, strict=True)
        return jnp.stack(
            [~self._reads_fill(gradient, k) | k.tree.is_unique(X) for k, X in pairs]
        ).all()


def _matrix(flat: Any, block: _Block) -> Any:
    return flat[block.start : block.start + block.order**2].reshape(block.order, block.order)


def _cliques(p: Program, block: int) -> list[TreeClique] | None:
    n, column, C = p.orders[block], p.entries.column, p.matrix(p.c, block)
    if np.count_nonzero(C) > _MOST_DENSITY * n * n:
        return None
    read = column[(column >= p.offsets[block]) & (column < p.offsets[block + 1])]
    i, j = np.divmod(np.union1d(read - p.offsets[block], np.flatnonzero(C)), n)
    if len(i) > _MOST_DENSITY * n * n:
        return None

    def tree() -> list[TreeClique] | None:
        graph = scipy.sparse.csr_array((np.ones((i != j).sum()), (i[i != j], j[i != j])), (n, n))
        return clique_tree(1.0 * (graph + graph.T > 0))

    return remembered(("cliques", n, digest(i, j)), tree)


class _Layout:
    """The new coordinates, in the making."""

    def __init__(self) -> None:
        self.size, self.parts = 0, list[tuple[np.ndarray, np.ndarray]]()
        self.ties = [np.zeros((2, 0), int)]

    def add(self, source: np.ndarray, is_owned: np.ndarray) -> np.ndarray:
        self.parts.append((source.ravel(), is_owned.ravel()))
        self.size += source.size
        return np.arange(self.size - source.size, self.size).reshape(source.shape)

    def add_cliques(self, start: int, n: int, cliques: list[TreeClique]) -> _Block:
        """By ascending order, so that like ones form a stack."""
        first, members = self.size, [np.array(x.shared + x.own) for x in cliques]
        places, tree = {}, Tree.of(cliques, n)
        for k in np.argsort([x.order for x in cliques], kind="stable").tolist():
            is_own = np.arange(cliques[k].order) >= len(cliques[k].shared)
            places[k] = self.add(
                start + n * members[k][:, None] + members[k], is_own[:, None] | is_own
            )
        separators = np.full((*tree.shared.shape, tree.shared.shape[1]), np.iinfo(np.int32).max)
        for corner, k in zip(
            separators, (k for k, x in enumerate(cliques) if x.shared), strict=True
        ):
            shared, parent = cliques[k].shared, cliques[k].parent
            at, upper = (members[parent] == np.c_[shared]).argmax(1), np.triu_indices(len(shared))
            corner[: len(at), : len(at)] = places[k][: len(at), : len(at)]
            self.ties.append(np.stack([corner[upper], places[parent][np.ix_(at, at)][upper]]))
        index = (np.concatenate([source for source, _ in self.parts[-len(cliques) :]]) - start) // n
        return _Block(start, n, tree, separators, np.arange(first, self.size), index)


def decomposed(p: Program) -> Link | None:
    """The rows' entries keep their order, and the new ones follow them."""
    large = [k for k in np.argsort(-p.orders).tolist() if p.orders[k] >= LEAST_ORDER]
    trees = dict([(k, x) for k in large if (x := _cliques(p, k))][:_MOST_BLOCKS])
    if not trees:
        return None
    layout, blocks, own = _Layout(), list[Block](), []
    for k, (start, end) in enumerate(zip(p.offsets, [*p.offsets[1:], len(p.c)], strict=True)):
        if k in trees:
            own.append(layout.add_cliques(int(start), int(p.orders[k]), trees[k]))
            blocks += map(matrix_block, sorted(x.order for x in trees[k]))
        else:
            layout.add(np.arange(start, end), np.ones(end - start, bool))
            blocks += p.blocks[k : k + 1]
    source, is_owned = map(np.concatenate, zip(*layout.parts, strict=True))
    pairs = np.concatenate(layout.ties, 1)
    count, (row, column, values, (m, _)) = pairs.shape[1], p.entries
    signs = np.repeat([1.0, -1.0], count)
    ties = Linear(np.tile(np.arange(count), 2), pairs.ravel(), signs, (count, len(source)))
    owners = np.flatnonzero(is_owned)[np.argsort(source[is_owned])]
    moved = owners[np.searchsorted(source[owners], column)]
    where = joined(row, m + ties.row), joined(moved, ties.column)
    A = Linear(*where, joined(values, signs), (m + count, len(source)))
    weights = 1 + (source[pairs[0]] != p.mirrored(source[pairs[0]]))
    depth = int(np.unique(source, return_counts=True)[1].max())
    reduction = Chordal(source, is_owned, ties, weights, depth, tuple(own))
    report = " ".join(
        f"Split a block of order {p.orders[k]} into {len(x)} cliques, of order "
        f"{max(clique.order for clique in x)} at most."
        for k, x in sorted(trees.items())
    )
    return Link(reduction, p.posed(blocks, A, reduction.posed(p.data)), report)
