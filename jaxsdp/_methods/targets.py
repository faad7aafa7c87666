"""Chua's targets, and the curve of his section 5 that levels them.

A target is a list of weights in ascending order, which are matched to the products by rank.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxsdp._methods.frame import Direction, ScaledIterate
from jaxsdp._methods.search import bisect

PROVEN = 0.03  # as beta and as delta, it meets (3.11), (3.12) and (4.10)
_FINE_HALVINGS = 36


def matched(weights: Array, lam: Array) -> Array:
    return jnp.take_along_axis(weights, jnp.argsort(jnp.argsort(lam, 0), 0), 0)


def distance(other: Array, weights: Array) -> Array:
    """In the local norm at `weights`."""
    return jnp.sqrt(((other - weights) ** 2 / weights).sum(0) / weights.min(0))


def proximity(lam: Array, weights: Array) -> Array:
    """d2, in the basis that makes X S triangular."""
    return distance(jnp.sort(lam, 0), weights)


def levelled(weights: Array, share: Array) -> Array:
    """(5.2): the least weights raised at a constant sum, until all are equal for the share 1."""
    least = weights.min(0)
    raised = jnp.maximum(weights, least * (weights.max(0) / least) ** share)
    return raised * (weights.sum(0) / raised.sum(0))


def next_share(weights: Array, share: Array, end: float, delta: float) -> Array:
    """Lemma 14: where the curve, on its way from `share` to `end`, first is `delta` away."""
    here = levelled(weights, share)

    def is_near(part: Array) -> Array:
        return distance(levelled(weights, share + part * (end - share)), here) <= delta

    part = bisect(is_near, jnp.zeros_like(share), 1.0, _FINE_HALVINGS)
    return jnp.where(part == 1, end, share + part * (end - share))


def levelling_bound(n: int, ratio: float, delta: float = PROVEN) -> int:
    """Lemmas 14 and 15, for weights whose mean is `ratio` times the least."""
    return (
        math.ceil(math.sqrt(n) * math.log(4 * ratio) / (delta - delta**2 / 2)) if ratio > 1 else 0
    )


def centring_step(frame: ScaledIterate, weights: Array, beta: float) -> tuple[Direction, Array]:
    """A full step of Algorithm 4 along the curve, and its target.

    That is the farthest one that the step comes within `beta` of, and at least the proven one.
    """
    weights = jnp.where(proximity(frame.lam, weights) <= beta, weights, jnp.sort(frame.lam, 0))

    def towards(share: Array) -> Direction:
        return frame.direction(matched(levelled(weights, share), frame.lam) - frame.lam)

    def is_reached(share: Array) -> Array:
        return proximity(frame.trial(towards(share), 1), levelled(weights, share)) <= beta

    share = bisect(is_reached, next_share(weights, jnp.zeros_like(frame.mu), 1, PROVEN), 1.0)
    return towards(share), levelled(weights, share)
