"""A listed problem as an engine and the verifier read it: scaled, and through products with R."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one
from jaxsdp._linalg.slots import Slots, index_table, taken
from jaxsdp._model.sparsity import Numbers, Sparsity
from jaxsdp._operators.sampled import Sampled


class Factored(NamedTuple):
    """A point with X = R R'."""

    R: Array
    u: Array
    z: Array  # the multipliers of the kept rows
    y: Array  # of the others


class Units(NamedTuple):
    """Divided by these, each row has norm one, and the largest entries of b and C are one."""

    rows: Array
    primal: Array
    dual: Array


class _Merged:
    """Entries of symmetric matrices, with those that share a pair of indices added up."""

    def __init__(self, entries: tuple[np.ndarray, ...], n: int) -> None:
        row, i, j = entries
        pairs, pair = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
        keys, entry = np.unique(row * len(pairs) + pair, return_inverse=True)
        self.row, pair = np.divmod(keys, max(len(pairs), 1))
        (self.i, self.j), self._entry = np.divmod(pairs[pair], n), entry.astype(np.int32)

    def values(self, given: Array) -> Array:
        return jax.ops.segment_sum(given, self._entry, len(self.row))

    def shares(self, like: Array, own: Any = slice(None)) -> Array:
        return jnp.where(self.i[own] == self.j[own], 1, 0.5).astype(like.dtype)


class _Plan:
    """The index tables."""

    def __init__(self, s: Sparsity) -> None:
        (i, j), n = s.costs.arrays, s.order
        self.costs, self.entries = _Merged((0 * i, i, j), n), _Merged(s.rows.arrays, n)
        i, j, off = self.costs.i, self.costs.j, np.flatnonzero(self.costs.i != self.costs.j)
        source = np.r_[np.arange(len(i)), off]
        both = np.r_[i, j[off]], np.r_[j, i[off]]
        self.C = Slots.planned(*both, source, (n, n)) if len(i) else None
        self.kept, self.others = s.kept.arrays[0], np.delete(np.arange(s.m), s.kept.arrays[0])
        self.parts = [self._part(rows, s) for rows in (self.kept, self.others)]
        row, column = s.B.arrays
        row, source, m = np.searchsorted(self.others, row), np.arange(len(row)), len(self.others)
        self.B = len(row) and (
            Slots.planned(row, column, source, (m, s.free)),
            Slots.planned(column, row, source, (s.free, m)),
        )
        e = self.entries
        traces = np.flatnonzero(np.isin(e.row, self.kept) & (e.i == e.j))
        owner = np.full(n, len(self.kept))
        owner[e.i[traces]] = np.searchsorted(self.kept, e.row[traces])
        self.owner = index_table(owner, len(self.kept))

    def _part(self, rows: np.ndarray, s: Sparsity) -> tuple[np.ndarray, Sampled | None]:
        e, own = self.entries, np.flatnonzero(np.isin(self.entries.row, rows))
        row, shape = np.searchsorted(rows, e.row[own]), (len(rows), s.order)
        return own, Sampled.planned(row, e.i[own], e.j[own], shape) if len(own) else None


_plan = functools.lru_cache(maxsize=4)(_Plan)


class SlackMatrix(NamedTuple):
    """S, as a sum of sparse matrices and of dense blocks, each with its first index."""

    sparse: list[Slots]
    dense: list[tuple[int, Array]]

    def __abs__(self) -> SlackMatrix:
        return SlackMatrix(list(map(abs, self.sparse)), [(k, abs(M)) for k, M in self.dense])

    def __matmul__(self, U: Array) -> Array:
        result = jnp.zeros_like(U)
        for first, M in self.dense:
            result = lax.dynamic_update_slice_in_dim(result, M @ U[first:][: len(M)], first, 0)
        return sum((M @ U for M in self.sparse), result)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Products:
    """The rows are in two parts: those that a manifold keeps, and the others."""

    sparsity: Sparsity = dataclasses.field(metadata={"static": True})
    dense: list[Array]
    C: Slots | None
    kept: Sampled | None
    kept_b: Array
    owner: Any  # for `taken`: the kept trace of each index, or one past the last row
    A: Sampled | None
    b: Array
    B: tuple[Slots, ...] | None  # and its transpose
    c: Array
    units: Units
    cost_size: Array  # the user's largest entry

    @property
    def is_bound(self) -> Array:
        """Among the other rows."""
        return jnp.arange(len(self.b)) >= len(self.b) - self.sparsity.inequalities

    @property
    def size_of_b(self) -> Array:
        """Without the bounds, which may be loose."""
        return jnp.linalg.norm(jnp.concatenate([self.kept_b, jnp.where(self.is_bound, 0, self.b)]))

    @property
    def size_of_cost(self) -> Array:
        parts = [*self.dense, self.c, *([self.C.values] if self.C else [])]
        return jnp.sqrt(sum((x**2).sum() for x in parts))

    def rows(self, U: Array, V: Array, u: Array) -> Array:
        """The other rows, of U V' and the free variables."""
        found = self.A.read(U, V) if self.A else jnp.zeros_like(self.b)
        return found + self.B[0] @ u if self.B else found

    def kept_rows(self, U: Array, V: Array) -> Array:
        return self.kept.read(U, V) if self.kept else self.kept_b

    def on_free(self, y: Array) -> Array:
        return self.B[1] @ y if self.B else jnp.zeros_like(self.c)

    def combined(self, z: Array | None = None, y: Array | None = None) -> SlackMatrix:
        """The adjoint of the rows, for the multipliers that are given."""
        parts = (self.kept, z), (self.A, y)
        return SlackMatrix([A.combined(x) for A, x in parts if A and x is not None], [])

    def slack(self, z: Array | None = None, y: Array | None = None) -> SlackMatrix:
        """C, less that adjoint."""
        s, sparse = self.sparsity, self.combined(*(x if x is None else -x for x in (z, y))).sparse
        firsts = [int(k) for k, block in zip(s.firsts, s.blocks, strict=False) if block.dense]
        dense = list(zip(firsts, self.dense, strict=True))
        return SlackMatrix([self.C, *sparse] if self.C else sparse, dense)

    def in_users_order(self, z: Array, y: Array) -> Array:
        plan = _plan(self.sparsity)
        order = np.argsort(np.r_[plan.kept, plan.others])
        return taken(jnp.concatenate([z, y]), index_table(order, len(order)))

    def split(self, rows: Array) -> tuple[Array, ...]:
        plan = _plan(self.sparsity)
        return tuple(taken(rows, index_table(k, len(rows))) for k in (plan.kept, plan.others))


def _largest(*arrays: Array) -> Array:
    return jnp.stack([jnp.abs(x).max(initial=0) for x in arrays]).max()


def _size_of_X(s: Sparsity, b: Array) -> Array:
    """Bounds may be loose, so they count only if the equations say nothing."""
    firm = _largest(b[: s.equations], jnp.minimum(b[s.equations :], 0))
    return jnp.where(firm > 0, firm, or_one(_largest(b)))


def is_valid(s: Sparsity, x: Numbers) -> Array:
    bounds = jnp.where(x.b[s.equations :] == jnp.inf, 0, x.b[s.equations :])
    leaves = jax.tree.leaves((x._replace(b=x.b[: s.equations]), bounds))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def products_of(s: Sparsity, given: Numbers, units: Units | None = None) -> Products:
    """With given `units`, it is linear in the numbers."""
    plan, is_idle = _plan(s), given.b == jnp.inf
    x = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), given)
    e, of_B = plan.entries, s.B.arrays[0].astype(np.int32)
    row, orders = e.row.astype(np.int32), [block.order for block in s.blocks if block.dense]
    dense = [
        (M.reshape(n, n) + M.reshape(n, n).T) / 2 for M, n in zip(x.dense, orders, strict=True)
    ]
    costs, values = plan.costs.values(x.costs) * plan.costs.shares(x.b), e.values(x.rows)
    halves = [0.5 if block.kind == "hermitian" else 1 for block in s.blocks if block.dense]
    own = costs / s.halves[plan.costs.i].astype(costs.dtype)
    cost_size = _largest(*(M / half for M, half in zip(dense, halves, strict=True)), own, x.c)
    if units is None:
        entries = jnp.concatenate([values * jnp.sqrt(e.shares(x.b)), x.B])
        peaks = or_one(jax.ops.segment_max(jnp.abs(entries), owner := np.r_[row, of_B], s.m))
        norms = peaks * jnp.sqrt(
            or_one(jax.ops.segment_sum((entries / peaks[owner]) ** 2, owner, s.m))
        )
        units = Units(norms, _size_of_X(s, x.b / norms), or_one(cost_size))
    values = values * jnp.where(is_idle, 0, 1 / units.rows)[row]
    kept, A = (
        part and part.filled(taken(values, index_table(own, len(row))), e.shares(x.b, own))
        for own, part in plan.parts
    )
    B = tuple(M.filled(x.B / units.rows[of_B]) for M in plan.B) if plan.B else None
    C, dense = plan.C and plan.C.filled(costs / units.dual), [M / units.dual for M in dense]
    found = Products(
        s, dense, C, kept, x.b, plan.owner, A, x.b, B, x.c / units.dual, units, cost_size
    )
    kept_b, b = found.split(x.b / (units.rows * units.primal))
    return dataclasses.replace(found, kept_b=kept_b, b=b)
