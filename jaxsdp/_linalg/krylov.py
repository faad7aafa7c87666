"""Solve K z = r by generalised conjugate residuals, for vectors shaped (entries, lanes).

K has a norm near one, and may be singular. Its preconditioner is the inverse of K plus a ridge, so
each singular value below the ridge costs about one pass. It may differ from pass to pass.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import or_one, select
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._runtime.loops import in_place_if, with_row

_DEPTH = 12  # how many earlier directions a new one is made conjugate to
MAX_PASSES = 60
_PLAIN_RATE = 0.03  # of the residual, which a pass of plain refinement may leave


class Solved(NamedTuple):
    z: Array
    residual: Array
    noise: Array  # the rounding error of that residual
    error: Array  # relative, in the worst direction that z needed: eps over its singular value


class SearchDirection(NamedTuple):
    step: Array
    image: Array  # under K
    noise: Array  # the rounding error of that image

    def minus(self, other: SearchDirection, share: Array) -> SearchDirection:
        return SearchDirection(
            self.step - other.step * share,
            self.image - other.image * share,
            self.noise + other.noise * jnp.abs(share),
        )

    def times(self, share: Array) -> SearchDirection:
        return SearchDirection(*(x * share for x in self))


class _Ring(NamedTuple):
    earlier: SearchDirection  # with images of norm one
    filled: Array


class _State(NamedTuple):
    solved: Solved
    size: Array
    ring: _Ring
    active: Array
    passes: Array


def workspace(like: Array) -> SearchDirection:
    """Room for a ring of directions. Making it costs more than a pass, so solves hand it on."""
    shapes = like.shape, like.shape, like.shape[1:]
    return SearchDirection(*(jnp.zeros((min(_DEPTH, len(like)), *x), like.dtype) for x in shapes))


def _best_move(
    plain: SearchDirection, residual: Array, ring: _Ring
) -> tuple[SearchDirection, Array, _Ring]:
    """The move that leaves the least residual, and the error of its direction.

    A gain that is only noise would send z far along the null space. There the move is the plain
    one, which does not, and the error is NaN.
    """
    depth = len(ring.earlier.step)

    def conjugate(k: Array, d: SearchDirection) -> SearchDirection:
        other = SearchDirection(*(x[k] for x in ring.earlier))
        return d.minus(other, dot(d.image, other.image))

    d = lax.fori_loop(0, jnp.minimum(ring.filled, depth), conjugate, plain)
    d = d.times(1 / or_one(norm(d.image)))
    gain = dot(residual, d.image)
    is_clear = jnp.abs(gain) * jnp.finfo(gain.dtype).eps ** 0.2 > d.noise * norm(residual)
    move = select(is_clear, d.times(gain)._replace(noise=d.noise * jnp.abs(gain)), plain)
    earlier = map(functools.partial(with_row, ring.filled % depth), ring.earlier, d.times(is_clear))
    return (
        move,
        jnp.where(is_clear, d.noise, jnp.nan),
        _Ring(SearchDirection(*earlier), ring.filled + 1),
    )


def least_residual(
    precondition: Callable[[Array], tuple[Array, Array]],
    r: Array,
    limit: Array,
    room: SearchDirection,
    most: int = MAX_PASSES,
) -> tuple[Solved, SearchDirection]:
    """`precondition` gives a step for a residual, and K times that step.

    A lane ends when its residual is below `limit`, or when what is left lies outside the range of K
    as far as rounding can tell.
    """
    eps = jnp.finfo(r.dtype).eps

    def reduce(s: _State) -> _State:
        residual = s.solved.residual
        step, image = precondition(residual)
        plain = SearchDirection(step, image, eps * (norm(step) + s.size))
        # Plain refinement is nearly always enough, and then the ring is not touched. Once it is,
        # every pass must use it, so that the residual stays orthogonal to its images.
        size = norm(residual - image)
        is_slow = s.active & (size > limit) & (size > _PLAIN_RATE * s.size)

        def better(found: Any) -> Any:
            move, error, ring = _best_move(found[0], residual, found[3])
            return move, error, norm(residual - move.image), ring

        found = plain, plain.noise / s.size, size, s.ring
        move, error, size, ring = in_place_if(is_slow.any() | (s.ring.filled > 0), better, found)
        moved = Solved(
            s.solved.z + move.step,
            residual - move.image,
            s.solved.noise + move.noise,
            jnp.where(error > s.solved.error, error, s.solved.error),
        )
        active = s.active & ~jnp.isnan(error) & (size > limit)
        return _State(select(s.active, moved, s.solved), size, ring, active, s.passes + 1)

    size, zero, none = norm(r), jnp.zeros_like(limit), jnp.int32(0)
    start = _State(
        Solved(jnp.zeros_like(r), r, zero, zero), size, _Ring(room, none), size != 0, none
    )
    end = lax.while_loop(lambda s: s.active.any() & (s.passes < most), reduce, start)
    return end.solved, end.ring.earlier
