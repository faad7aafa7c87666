"""The size of each equation's terms at a point, and the scales that those sizes suggest.

Equilibration sees only the data. It cannot know that a huge bound never binds, or that a chain of
modest rows makes the solution huge. An iterate shows both.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg.blocks import Blocks, or_one, peak, select
from jaxsdp._linalg.dense import dot
from jaxsdp._linalg.factor import Factor
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Residuals, Sdp
from jaxsdp._verify.errors import Figures, Weights

SPREAD = 1e4  # sizes within this factor of each other count as one scale
TERMWISE_SLACK = 100  # a termwise error may be this many times the tolerance
_TIGHTEST_TOL = 1e-9
_BINDING = 100  # a datum binds if its product with its multiplier is this many gaps
_NOISE = 50  # roundings of the largest binding datum, below which a datum is taken for zero
_CANCELLED = 1e-5  # a value is resolved down to this share of its terms
_ROUNDINGS = 500


def _least_scale(data: Sequence[Array], multipliers: Sequence[Array], gap: Array) -> Array:
    """The size of the smallest data, which also serves rows that have none. 0 if all are zero."""
    pairs = zip(data, multipliers, strict=True)
    binding = peak([jnp.where(x * jnp.abs(y) > _BINDING * gap, x, 0) for x, y in pairs])
    noise = _NOISE * jnp.finfo(gap.dtype).eps * binding
    inverse_least = peak([jnp.where(x > noise, 1 / x, 0) for x in data])
    return peak([jnp.where(x * inverse_least <= SPREAD, x, 0) for x in data])


def _index_peaks(C: Array, diagonal: Array) -> Array:
    """The largest entry that each index of the diagonal scales."""
    return C.reshape(-1, *diagonal.shape).max(0)


def _room(sdp: Sdp, rows: Array) -> tuple[Blocks, Array]:
    """How large each variable can be before it outweighs a row of those sizes."""
    inverse = sdp.masked(1 / rows)
    free, entries = sdp.B.scaled(inverse, None).peaks(1), sdp.A.entrywise(jnp.abs).adjoint(inverse)
    return sdp.cone.diagonal(entries).map(jnp.reciprocal), 1 / free


class Sizes(NamedTuple):
    """Measured at a point whose tau is 1."""

    terms: Residuals  # for each equation, the sum of its terms' magnitudes
    data: Residuals  # and the magnitude of its constant, or else of the least data
    least_b: Array
    least_c: Array
    gap: Array
    primal_terms: Array  # of each objective
    dual_terms: Array
    value_is_zero: Array
    mu: Array | None

    @classmethod
    def at(cls, sdp: Sdp, point: Point) -> Sizes:
        A, B = sdp.A.entrywise(jnp.abs), sdp.B.entrywise(jnp.abs)
        X, y, u = point.X, jnp.abs(point.y), jnp.abs(point.u)
        b, C, c = jnp.abs(sdp.masked(sdp.b)), sdp.C.map(jnp.abs), jnp.abs(sdp.c)
        gap, diagonal, envelope = (
            jnp.abs(X.inner(point.S)),
            sdp.cone.diagonal(X),
            sdp.cone.envelope(X),
        )

        costs = (C if sdp.idle is None else C - C * sdp.idle).map(_index_peaks, diagonal)
        least_b, least_c = (
            _least_scale([b], [y], gap),
            _least_scale([*costs, c], [*diagonal, u], gap),
        )
        is_zero = (operator.and_ if sdp.is_quadratic else operator.or_)(least_b == 0, least_c == 0)
        least_b, least_c = or_one(least_b), or_one(least_c)
        data = (
            C.map(lambda C: jnp.maximum(C, least_c)),
            jnp.maximum(b, least_b),
            jnp.maximum(c, least_c),
        )

        entries, rows = A.adjoint(y) + sdp.cone.envelope(point.S), A.apply(envelope + C.zeros())
        entries, free = entries if sdp.Q is None else entries + sdp.Q(X.formed()).map(jnp.abs), c
        if sdp.has_free:
            rows, free = rows + B.times(u), B.times(y, transposed=True)
        free = free if sdp.P is None else free + sdp.P.entrywise(jnp.abs).times(u)

        magnitudes = X.map(
            lambda P, bound: bound if isinstance(P, Factor) else jnp.abs(P), envelope
        )
        half = jnp.abs(sdp.quadratic_term(point)) if sdp.is_quadratic else 0
        objectives = C.inner(magnitudes) + dot(c, u) + half, dot(b, y) + half
        terms, mu = Residuals(entries, rows, free), None if sdp.mu is None else sdp.mu.max(0)
        return cls(terms, Residuals(*data), least_b, least_c, gap, *objectives, is_zero, mu)

    @property
    def is_spread(self) -> Array:
        return jnp.minimum(self.least_b, self.least_c) < 1 / SPREAD

    def _sums(self, share: Array | float) -> Residuals:
        return jax.tree.map(lambda data, terms: data + share * terms, self.data, self.terms)

    def _value_size(self, f: Figures) -> Array:
        cancelled = _CANCELLED * jnp.minimum(self.primal_terms, self.dual_terms)
        size = jnp.abs(f.values).min(0) + cancelled
        return size if self.mu is None else size + self.mu

    @property
    def _value_rounding(self) -> Array:
        return jnp.finfo(self.gap.dtype).eps * (self.primal_terms + self.dual_terms)

    def _share(self, tol: Array) -> Array:
        """The share of a row's terms that their rounding amounts to, over the allowed error."""
        return _ROUNDINGS * jnp.finfo(tol.dtype).eps / _allowed(tol)

    def judged(self, f: Figures, tol: Array, tried: Array) -> tuple[Array, Array]:
        """Each equation's error against its terms, on the scale of `tol`; and if more is to be had.

        More is wanted of a row whose terms dwarf its data, and of a value that may or may not be
        zero. Once that has been `tried`, neither counts as an error.
        """

        def misses(sizes: Residuals) -> Array:
            return peak(jax.tree.leaves(jax.tree.map(jnp.divide, f.residuals, sizes)))

        allowed, least = _allowed(tol), self.least_b * self.least_c
        gap, value = jnp.abs(f.gaps).max(0), jnp.abs(f.values).min(0)
        zero = self.value_is_zero | (value + gap <= _NOISE * jnp.finfo(gap.dtype).eps * least)
        # Variables that have drifted far take the value's digits with them.
        is_final, gap = gap <= 10 * self._value_rounding, gap + self._value_rounding
        of_value = jnp.where(zero, 0, gap / self._value_size(f))
        of_rows = misses(self._sums(self._share(tol)))
        unresolved = (of_rows > allowed) | ((of_value > allowed) & ~is_final)
        may_be_zero = (value <= 10 * gap) & (tried | (gap <= allowed * least))
        error = (
            jnp.maximum(misses(self._sums(1)), jnp.where(may_be_zero, 0, of_value)) / TERMWISE_SLACK
        )
        return jnp.where(error <= _TIGHTEST_TOL, 0, error), unresolved

    def tightened(self, old: Weights, f: Figures, tol: Array) -> Weights:
        """With these weights, meeting `tol` leaves nothing unresolved."""
        sums, margin = self._sums(self._share(tol)), 10 * tol / _allowed(tol)
        unit = self._value_size(f) + jnp.abs(f.gaps).max(0) + 10 * self._value_rounding / tol
        return old.tightened(
            Weights(
                margin / sums.primal,
                sums.dual.map(lambda size: margin / size),
                margin / sums.free,
                jnp.where(self.value_is_zero, old.unit, unit),
            )
        )

    def attainable(self, weights: Weights, tol: Array) -> Weights:
        """Loosened where `tol` would ask for more than the rounding of the terms gives."""
        most = tol / (_NOISE * jnp.finfo(tol.dtype).eps)
        return weights._replace(
            rows=jnp.minimum(weights.rows, most / self.terms.primal),
            entries=weights.entries.map(lambda w, t: jnp.minimum(w, most / t), self.terms.dual),
            free=jnp.minimum(weights.free, most / self.terms.free),
        )

    def scales(self, sdp: Sdp, p: Point, least: Array, boost: Array | float) -> Scales:
        """The units in which this point has size one, or in the lanes `least`, the least data.

        Each variable is at least as large as it is here, and as large as its rows and its cost
        allow. `boost` enlarges the side whose objective lags, which has yet to find its size.
        """
        sums = self._sums(1.0 * ~least)
        unit = jnp.maximum(jnp.maximum(self.primal_terms, self.dual_terms), self.gap)
        # A quadratic term holds the variables near where it balances the least cost.
        stiff = sdp.curvature or sdp.cone.diagonal(p.X).zeros()
        free_stiff = 0 * p.u if sdp.P is None else sdp.P.diagonal()
        pulled = jnp.minimum(self.least_c / (self.least_b * peak([*stiff, free_stiff])), 1)
        unit = jnp.where(least, pulled * self.least_b * self.least_c, unit)
        primal_lags = ~least & (self.dual_terms > 10 * (self.primal_terms + self.gap))

        def size(now: Array, room: Array, cost: Array, stiffness: Array) -> Array:
            by_data = jnp.where(jnp.isinf(room), self.least_b, room) * self.least_c / cost
            allowed = jnp.where(primal_lags, boost * unit / cost, jnp.minimum(room, unit / cost))
            return jnp.where(
                least,
                by_data * jnp.where(stiffness > 0, pulled, 1),
                jnp.maximum(jnp.abs(now), allowed),
            )

        room, free_room = _room(sdp, sums.primal)
        diagonal = sdp.cone.diagonal(p.X).map(size, room, sdp.cone.diagonal(sums.dual), stiff)
        if sdp.Q is not None:  # it is preconditioned by a multiple of X, so a block has one scale
            diagonal = diagonal.map(lambda d: jnp.broadcast_to(d.max(0), d.shape))
        free = size(p.u, free_room, sums.free, free_stiff)
        squares = sdp.A.entrywise(jnp.square).apply(sdp.cone.congruence(diagonal) + sdp.C.zeros())
        squares += sdp.B.scaled(None, free).row_squares()
        rows, one = 1 / jnp.sqrt(or_one(squares)), jnp.ones_like(unit)
        found = Scales(rows, diagonal.map(jnp.sqrt), free, one, unit * boost)
        sound = jnp.isfinite(peak([x + 1 / x for x in jax.tree.leaves(found)]))
        return select(sound, found, jax.tree.map(jnp.ones_like, found))

    def outgrows(self, sdp: Sdp, p: Point, scales: Scales) -> Array:
        """Whether the point, or a value that it has resolved, is far from size one in `scales`."""
        squares, terms = scales.columns * scales.columns, self.primal_terms + self.dual_terms
        X, S = map(sdp.cone.diagonal, (p.X, p.S))
        X, S = X / squares, S * squares / scales.dual
        is_small = (SPREAD * terms < scales.dual) & (terms > _BINDING * self.gap)
        return (peak([*X, *S, p.u / scales.free]) > SPREAD) | is_small


def _allowed(tol: Array) -> Array:
    return TERMWISE_SLACK * jnp.maximum(tol, _TIGHTEST_TOL)
