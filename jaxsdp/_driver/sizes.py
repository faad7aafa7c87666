"""The size of each row's own terms at a point, and the scales that those sizes suggest.

Equilibration sees only the data. It cannot know that a huge bound never binds, or that a chain of
modest rows makes the solution huge. An iterate shows both.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._driver.monitor import Figures, Weights
from jaxsdp._linalg.blocks import Blocks, largest, or_one, select
from jaxsdp._linalg.dense import dot
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Residuals, Sdp
from jaxsdp._runtime.target import unfused

SPREAD = 1e4  # sizes within this factor of each other count as one scale
OWN_SLACK = 100  # an error against a row's own terms may be this many times the tolerance
_TIGHTEST_TOL = 1e-9
_BINDING = 100  # a datum binds if its product with its multiplier is this many gaps
_NOISE = 50  # roundings of the largest binding datum, below which a datum is taken for zero
_CANCELLED = 1e-5  # a value is resolved down to this share of its terms
_ROUNDINGS = 500


def _peak(arrays: Sequence[Array]) -> Array:
    return unfused(lambda: functools.reduce(jnp.maximum, map(largest, arrays)))


def _least_scale(data: Sequence[Array], multipliers: Sequence[Array], gap: Array) -> Array:
    """The size of the smallest data, which also serves rows that have none. 0 if all are zero."""
    pairs = zip(data, multipliers, strict=True)
    binding = _peak([jnp.where(x * jnp.abs(y) > _BINDING * gap, x, 0) for x, y in pairs])
    noise = _NOISE * jnp.finfo(gap.dtype).eps * binding
    inverse_least = _peak([jnp.where(x > noise, 1 / x, 0) for x in data])
    return _peak([jnp.where(x * inverse_least <= SPREAD, x, 0) for x in data])


def _index_peaks(C: Array, diagonal: Array) -> Array:
    """The largest entry that each index of the diagonal scales."""
    return C.reshape(-1, *diagonal.shape).max(0)


class Sizes:
    """Measured at a point whose tau is 1."""

    def __init__(self, sdp: Sdp, point: Point) -> None:
        self.sdp, self.point, self._A = sdp, point, sdp.A.entrywise(jnp.abs)
        X, y, u, B = point.X, jnp.abs(point.y), jnp.abs(point.u), sdp.B.entrywise(jnp.abs)
        b, C, c = jnp.abs(sdp.masked(sdp.b)), sdp.C.map(jnp.abs), jnp.abs(sdp.c)
        self.gap = jnp.abs(X.inner(point.S))

        diagonal = sdp.cone.diagonal(X)
        costs = (C if sdp.idle is None else C - C * sdp.idle).map(_index_peaks, diagonal)
        least_b = _least_scale([b], [y], self.gap)
        least_c = _least_scale([*costs, c], [*diagonal, u], self.gap)
        self.least_b, self.least_c = or_one(least_b), or_one(least_c)
        self.is_spread = jnp.minimum(self.least_b, self.least_c) < 1 / SPREAD
        self.data = Residuals(
            C.map(lambda C: jnp.maximum(C, self.least_c)),
            jnp.maximum(b, self.least_b),
            jnp.maximum(c, self.least_c),
        )

        entries, rows = (
            self._A.adjoint(y) + sdp.cone.envelope(point.S),
            self._A.apply(sdp.cone.envelope(X) + X.zeros()),
        )
        self.primal_terms, self.dual_terms = C.inner(X.map(jnp.abs)) + dot(c, u), dot(b, y)
        self.value_is_zero = (least_b == 0) | (least_c == 0)
        if sdp.is_quadratic:
            half = jnp.abs(sdp.quadratic_term(point))
            self.primal_terms, self.dual_terms = self.primal_terms + half, self.dual_terms + half
            self.value_is_zero = (least_b == 0) & (least_c == 0)
        entries, free = entries if sdp.Q is None else entries + sdp.Q(X).map(jnp.abs), c
        if sdp.has_free:
            rows, free = rows + B.times(u), B.times(y, transposed=True)
        free = free if sdp.P is None else free + sdp.P.entrywise(jnp.abs).times(u)
        self.terms = Residuals(entries, rows, free)

    @property
    def has_shrunk(self) -> Array:
        """Whether an objective has fallen far below what the largest data suggest."""
        return jnp.minimum(self.primal_terms, self.dual_terms) < SPREAD**-0.5

    def _sums(self, share: Array | float) -> Residuals:
        return jax.tree.map(lambda data, terms: data + share * terms, self.data, self.terms)

    def _value_size(self, f: Figures) -> Array:
        cancelled = _CANCELLED * jnp.minimum(self.primal_terms, self.dual_terms)
        size = jnp.abs(f.values).min(0) + cancelled
        return size if self.sdp.mu is None else size + self.sdp.mu.max(0)

    def _share(self, tol: Array) -> Array:
        """The share of a row's terms that their rounding amounts to, over the allowed error."""
        return _ROUNDINGS * jnp.finfo(tol.dtype).eps / _allowed(tol)

    def judged(self, f: Figures, tol: Array, tried: Array) -> tuple[Array, Array]:
        """The error against own terms, on the scale of `tol`; and whether more is to be had.

        More is wanted of a row whose terms dwarf its data, and of a value that may or may not be
        zero. Once that has been `tried`, neither counts as an error.
        """

        def misses(sizes: Residuals) -> Array:
            return _peak(jax.tree.leaves(jax.tree.map(jnp.divide, f.residuals, sizes)))

        allowed, least = _allowed(tol), self.least_b * self.least_c
        gap, value = jnp.abs(f.gaps).max(0), jnp.abs(f.values).min(0)
        zero = self.value_is_zero | (value + gap <= _NOISE * jnp.finfo(gap.dtype).eps * least)
        # Variables that have drifted far take the value's digits with them.
        gap += jnp.finfo(gap.dtype).eps * (self.primal_terms + self.dual_terms)
        of_value = jnp.where(zero, 0, gap / self._value_size(f))
        wanting = jnp.maximum(misses(self._sums(self._share(tol))), of_value) > allowed
        may_be_zero = (value <= 10 * gap) & (tried | (gap <= allowed * least))
        error = jnp.maximum(misses(self._sums(1)), jnp.where(may_be_zero, 0, of_value)) / OWN_SLACK
        return jnp.where(error <= _TIGHTEST_TOL, 0, error), wanting

    def tightened(self, old: Weights, f: Figures, tol: Array) -> Weights:
        """With these weights, meeting `tol` leaves nothing wanting."""
        sums, margin = self._sums(self._share(tol)), 10 * tol / _allowed(tol)
        unit = self._value_size(f) + jnp.abs(f.gaps).max(0)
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

    def _room(self, rows: Array) -> tuple[Blocks, Array]:
        """How large each variable can be before it outweighs a row of those sizes."""
        inverse = self.sdp.masked(1 / rows)
        free = self.sdp.B.scaled(inverse, None).peaks(1)
        return self.sdp.cone.diagonal(self._A.adjoint(inverse)).map(jnp.reciprocal), 1 / free

    def scales(self, least: Array, boost: Array | float) -> Scales:
        """The units in which this point has size one, or in the lanes `least`, the least data.

        Each variable is at least as large as it is here, and as large as its rows and its cost
        allow. `boost` enlarges the side whose objective lags, which has yet to find its size.
        """
        sdp, p = self.sdp, self.point
        sums = self._sums(1.0 * ~least)
        unit = jnp.maximum(jnp.maximum(self.primal_terms, self.dual_terms), self.gap)
        # A quadratic term holds the variables near where it balances the least cost.
        stiff = sdp.curvature or sdp.cone.diagonal(p.X).zeros()
        free_stiff = 0 * p.u if sdp.P is None else sdp.P.diagonal()
        pulled = jnp.minimum(self.least_c / (self.least_b * _peak([*stiff, free_stiff])), 1)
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

        room, free_room = self._room(sums.primal)
        diagonal = sdp.cone.diagonal(p.X).map(size, room, sdp.cone.diagonal(sums.dual), stiff)
        if sdp.Q is not None:  # it is preconditioned by a multiple of X, so a block has one scale
            diagonal = diagonal.map(lambda d: jnp.broadcast_to(d.max(0), d.shape))
        diagonal = unfused(lambda: diagonal)
        free = size(p.u, free_room, sums.free, free_stiff)
        squares = sdp.A.entrywise(jnp.square).apply(sdp.cone.congruence(diagonal) + p.X.zeros())
        squares += sdp.B.scaled(None, free).row_squares()
        rows, one = 1 / jnp.sqrt(or_one(squares)), jnp.ones_like(unit)
        found = Scales(rows, diagonal.map(jnp.sqrt), free, one, unit * boost)
        sound = jnp.isfinite(_peak([x + 1 / x for x in jax.tree.leaves(found)]))
        return select(sound, found, jax.tree.map(jnp.ones_like, found))

    def outgrows(self, scales: Scales) -> Array:
        """Whether the point, or a value that it has resolved, is far from size one in `scales`."""
        squares, terms = scales.columns * scales.columns, self.primal_terms + self.dual_terms
        X, S = map(self.sdp.cone.diagonal, (self.point.X, self.point.S))
        X, S = X / squares, S * squares / scales.dual
        is_small = (SPREAD * terms < scales.dual) & (terms > _BINDING * self.gap)
        return (_peak([*X, *S, self.point.u / scales.free]) > SPREAD) | is_small


def _allowed(tol: Array) -> Array:
    return OWN_SLACK * jnp.maximum(tol, _TIGHTEST_TOL)
