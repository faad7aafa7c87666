"""Factor the reduced system [M B; B' -P], dense or sparse, even when it is singular.

Whatever is added to its diagonal, refinement removes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._linalg import dense, lanes
from jaxsdp._linalg.dense import Cholesky, blank_cholesky, cholesky
from jaxsdp._linalg.elimination import Elimination
from jaxsdp._linalg.indexing import add_into, constant, padded_table, take, take_or_zero
from jaxsdp._linalg.parts import Clique, Gram, Part, Terms, summed
from jaxsdp._linalg.quasidefinite import DenseFactor, SparseFactor, assembled, diagonal_slots
from jaxsdp._model.assembly import spread
from jaxsdp._model.coupling import bordering_columns, newton_plan
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Sdp
from jaxsdp._model.structure import Structure

_GROWTH = 10.0
_MAX_SHIFT = 1e-2
_PROXIMITY = 0.1  # times the root of the shift: what makes both diagonal blocks definite

Ridge = Array | float  # added to the diagonal, in the units of the solution


class Schur(NamedTuple):
    factor: DenseFactor | SparseFactor
    weights: Array | None  # if B diag(weights) B' was added to M
    shift: Array  # the share of the diagonal that had to be added

    def solve(self, sdp: Sdp, f: Array, g: Array) -> tuple[Array, Array]:
        """dy and du with M dy + B du = f and B'dy - P du = g."""
        f = sdp.masked(f if self.weights is None else f + sdp.B.times(self.weights * g))
        if isinstance(self.factor, DenseFactor):
            basis = sdp.layout.structure.basis
            dy, du = self.factor.solve(take(f, basis), g)
            return take_or_zero(dy, padded_table(basis, len(f))[:, 0]), du
        plan, m, k = newton_plan(sdp.layout.structure).elimination, len(f), len(g)
        assert plan is not None
        bordering = jnp.zeros((plan.size - m - k, f.shape[-1]), f.dtype)
        x = self.factor.solve(plan, jnp.concatenate([f, g, bordering]))
        return x[:m], x[m : m + k]


def least_shift(like: Array) -> Array:
    return jnp.full_like(like, 10 * jnp.finfo(like.dtype).eps)


def _least_that_works(
    factored: Callable[[Array], tuple[Any, Array]], blank: Any, shift: Array, diagonal: Array
) -> tuple[Any, Array]:
    """The factor for the least shift, from `shift` up, for which there is one."""
    hopeless = ~jnp.isfinite(dense.total(diagonal, 1))

    def attempt(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        shift = state[1]
        factor, succeeded = factored(shift)
        again = ~succeeded & ~hopeless & (shift < _MAX_SHIFT)
        return factor, jnp.where(again, _GROWTH * shift, shift), again.any()

    start = blank, shift, jnp.array(True)
    start = attempt(start) if blank is None else start
    return lax.while_loop(lambda s: s[2] & jnp.isfinite(s[1]).any(), attempt, start)[:2]


def _shifted_cholesky(M: Array, shift: Array, ridge: Ridge) -> tuple[Cholesky, Array]:
    diagonal = lanes.diagonal(M)

    def factored(shift: Array) -> tuple[Cholesky, Array]:
        factor = cholesky(M, shift * jnp.where(diagonal > 0, diagonal, 1) + ridge)
        return factor, factor.succeeded

    # For a large matrix, filling a blank costs more than a second copy of the call does.
    blank = None if len(M) > dense.EXPLICIT_ORDER else blank_cholesky(M)
    return _least_that_works(factored, blank, shift, diagonal)


def _without_P(M: Array, B: Array, shift: Array, ridge: Ridge) -> Schur:
    """Exactly: adding B W B' to M covers the rows that only free variables enter."""
    if not B.shape[1]:
        factor, shift = _shifted_cholesky(M, shift, ridge)
        return Schur(DenseFactor(factor, None, None), None, shift)
    # These weights at most double the diagonal for each column, so they round nothing away.
    diagonal = lanes.diagonal(M)
    reach = dense.matvec(B * B, jnp.where(diagonal > 0, 1 / (diagonal + ridge), 0), transposed=True)
    weights = 1 / jnp.where(reach > 0, reach, 1)
    factor, shift = _shifted_cholesky(
        M + dense.product(B * weights, B.swapaxes(0, 1)), shift, ridge
    )
    whitened = factor.forward(B)
    inner = dense.product(whitened.swapaxes(0, 1), whitened)
    free, _ = _shifted_cholesky(inner, least_shift(shift) + ridge / 100, 0.0)
    return Schur(DenseFactor(factor, whitened, free), weights, shift)


def _added(diagonal: Array, units: Array, shift: Array, ridge: Ridge) -> Array:
    """What is added to the magnitude of each pivot of a quasi-definite matrix."""
    return shift * jnp.abs(diagonal) + (_PROXIMITY * jnp.sqrt(shift) + ridge) * units


def _with_P(M: Array, B: Array, P: Array, units: Array, shift: Array, ridge: Ridge) -> Schur:
    diagonal = jnp.concatenate([lanes.diagonal(M), lanes.diagonal(P)])

    def factored(shift: Array) -> tuple[DenseFactor, Array]:
        rows, free = jnp.split(_added(diagonal, units, shift, ridge), [len(M)])
        factor = DenseFactor.of(
            M + lanes.identity_like(M) * rows, B, P + lanes.identity_like(P) * free
        )
        return factor, factor.succeeded

    blank = DenseFactor.blank(len(M), len(P), shift)
    factor, shift = _least_that_works(factored, blank, shift, diagonal)
    return Schur(factor, None, shift)


def _sparse_terms(sdp: Sdp, parts: Sequence[Part]) -> list[Terms]:
    """The whole matrix, with its unknowns numbered as `coupling.py` has them."""
    structure, one = sdp.layout.structure, jnp.ones_like(sdp.b[:1])
    m, node, terms = structure.m, structure.m + structure.free, []
    for part in parts:
        if not isinstance(part, Gram):
            terms.append(part.terms() if isinstance(part, Clique) else part)
            continue
        bordering, columns = (
            bordering_columns(part, newton_plan(structure).border_from, structure),
            part.columns,
        )
        terms += [part.terms(~bordering)] if columns.counts[~bordering].any() else []
        at, own = np.flatnonzero(bordering[columns.column]), np.cumsum(bordering) - 1
        for r, sign in enumerate(part.signs if bordering.any() else ()):
            roots = jnp.sqrt(jnp.maximum(sign * part.weights[r], 0))
            values = take(part.values[r], at) * take(roots, columns.column[at])
            nodes = node + np.arange(bordering.sum())
            terms.append(Terms(columns.row[at], node + own[columns.column[at]], values))
            terms.append(Terms(nodes, nodes, -sign * jnp.repeat(one, len(nodes), 0)))
            node += len(nodes)
    row, column, values = sdp.B.scaled(sdp.row_mask, None).entries()
    terms.append(Terms(row, m + column, values))
    if sdp.P is not None:
        row, column, values = sdp.P.entries()
        upper = np.flatnonzero(row <= column)
        terms.append(Terms(m + row[upper], m + column[upper], -take(values, upper)))
    return terms


def _sparse(
    sdp: Sdp, plan: Elimination, parts: Sequence[Part], units: Array, shift: Array, ridge: Ridge
) -> Schur:
    parts = parts if sdp.row_mask is None else [part.scaled(sdp.row_mask) for part in parts]
    store, slots = assembled(plan, _sparse_terms(sdp, parts), shift), diagonal_slots(plan)
    diagonal, signs = take(store, slots), constant(plan.signs[plan.place, None].astype(shift.dtype))
    units = jnp.pad(units, [(0, plan.size - len(units)), (0, 0)])

    def factored(shift: Array) -> tuple[SparseFactor, Array]:
        added = _added(diagonal, units, shift, ridge)
        if (plan.signs > 0).all():  # a definite matrix needs only what a dense one gets
            added = shift * jnp.where(diagonal > 0, diagonal, 1) + ridge
        factor = SparseFactor.of(plan, add_into(store, slots, signs * added))
        return factor, factor.succeeded(plan)

    factor, shift = _least_that_works(factored, SparseFactor.blank(plan, shift), shift, diagonal)
    return Schur(factor, None, shift)


def factor_schur(
    sdp: Sdp, parts: Sequence[Part], shift: Array, ridge: Ridge = 0.0, scales: Scales | None = None
) -> Schur:
    """`parts` make M. `scales` are those in which the solution has size one, if it has not."""
    units = jnp.ones((len(sdp.b) + len(sdp.c), len(shift)), shift.dtype)
    if scales is not None:
        units = jnp.concatenate([1 / (scales.rows**2 * scales.dual), scales.dual / scales.free**2])
    if plan := newton_plan(sdp.layout.structure).elimination:
        return _sparse(sdp, plan, parts, units, shift, ridge)
    M = summed(parts, len(sdp.b), shift)
    if sdp.row_mask is not None:
        M = jnp.where(sdp.row_mask[:, None] & sdp.row_mask, M, lanes.identity_like(M))
    B = spread(sdp.B.scaled(sdp.row_mask, None).densified().values, len(shift))
    basis = sdp.layout.structure.basis
    M, B = take(take(M, basis), basis, 1), take(B, basis)
    if sdp.P is None:
        return _without_P(M, B, shift, ridge)
    units = jnp.concatenate([take(units, basis), units[len(sdp.b) :]])
    return _with_P(M, B, spread(sdp.P.densified().values, len(shift)), units, shift, ridge)


def blank_schur(structure: Structure, like: Array) -> Schur:
    """Zeros with the shapes of a factored system."""
    zero, k = jax.tree.map(jnp.zeros_like, like), structure.free
    if plan := newton_plan(structure).elimination:
        return Schur(SparseFactor.blank(plan, zero), None, zero)
    weights = jnp.zeros((k, *zero.shape), zero.dtype) if k and not structure.has_P else None
    return Schur(DenseFactor.blank(len(structure.basis), k, zero), weights, zero)
