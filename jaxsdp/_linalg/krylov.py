"""Solve K z = r by generalised conjugate residuals, for vectors shaped (entries, lanes).

K has a norm near one, and may be singular. Its preconditioner is the inverse of K plus a ridge, so
each singular value below the ridge costs about one pass. It may differ from pass to pass.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import dot, norm

_DEPTH = 12  # how many earlier directions a new one is made conjugate to
_MAX_PASSES = 60


class Solved(NamedTuple):
    z: Array
    residual: Array
    noise: Array  # the rounding error of that residual
    error: Array  # relative, in the worst direction that z needed: eps over its singular value


class Direction(NamedTuple):
    step: Array
    image: Array  # under K
    noise: Array  # the rounding error of that image

    def minus(self, other: Direction, share: Array) -> Direction:
        return Direction(
            self.step - other.step * share,
            self.image - other.image * share,
            self.noise + other.noise * jnp.abs(share),
        )


class _State(NamedTuple):
    solved: Solved
    size: Array
    earlier: Direction  # a ring of them, with images of norm one
    active: Array
    passes: Array


def workspace(like: Array) -> Direction:
    """Room for a ring of directions. Making it costs more than a pass, so solves hand it on."""
    shapes = like.shape, like.shape, like.shape[1:]
    return Direction(*(jnp.zeros((min(_DEPTH, len(like)), *x), like.dtype) for x in shapes))


def least_residual(
    precondition: Callable[[Array], tuple[Array, Array]], r: Array, limit: Array, room: Direction
) -> tuple[Solved, Direction]:
    """`precondition` gives a step for a residual, and K times that step.

    A lane ends when its residual is below `limit`, or when what is left lies outside the range of K
    as far as rounding can tell.
    """
    eps, depth = jnp.finfo(r.dtype).eps, len(room.step)

    def reduce(s: _State) -> _State:
        step, image = precondition(s.solved.residual)
        plain = Direction(step, image, eps * (norm(step) + s.size))

        def conjugate(k: Array, d: Direction) -> Direction:
            other = Direction(*(x[k] for x in s.earlier))
            return d.minus(other, dot(d.image, other.image))

        d = lax.fori_loop(0, jnp.minimum(s.passes, depth), conjugate, plain)
        length, gain = norm(d.image), dot(s.solved.residual, d.image)
        # A gain that is only noise would send z far along the null space. A plain step does not.
        is_clear = jnp.abs(gain) * eps**0.2 > d.noise * s.size
        scale = jnp.where(is_clear, 1 / length, 1)
        d = Direction(*(x * scale for x in select(is_clear, d, plain)))
        share = jnp.where(is_clear, gain * scale, 1)
        moved = Solved(
            s.solved.z + d.step * share,
            s.solved.residual - d.image * share,
            s.solved.noise + d.noise * jnp.abs(share),
            jnp.maximum(s.solved.error, jnp.where(is_clear, d.noise, 0)),
        )
        solved = select(s.active, moved, s.solved)
        size = norm(solved.residual)
        earlier = (x.at[s.passes % depth].set(new) for x, new in zip(s.earlier, d, strict=True))
        active = s.active & is_clear & (size > limit)
        return _State(solved, size, Direction(*earlier), active, s.passes + 1)

    size, zero = norm(r), jnp.zeros_like(limit)
    start = _State(Solved(jnp.zeros_like(r), r, zero, zero), size, room, size != 0, jnp.int32(0))
    end = lax.while_loop(lambda s: s.active.any() & (s.passes < _MAX_PASSES), reduce, start)
    return end.solved, end.earlier
