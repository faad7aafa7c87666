"""Line searches with a fixed number of trials, one per lane."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_HALVINGS = 16
_SECTIONS = 20
_SCANNED = 64
_GRID, _ZOOMS = 8, 3
_GOLDEN = (5**0.5 - 1) / 2


def bisect(
    accepts: Callable[[Array], Array], low: Array, high: Array | float, halvings: int = _HALVINGS
) -> Array:
    """`high` if it is accepted; otherwise the last accepted midpoint, or `low`."""

    def halve(count: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        trial = jnp.where(count == 0, high, (low + high) / 2)
        accepted = accepts(trial)
        return jnp.where(accepted, trial, low), jnp.where(accepted, high, trial)

    return lax.fori_loop(0, halvings + 1, halve, (low, jnp.full_like(low, high)))[0]


def before_first_refusal(accepts: Callable[[Array], Array], low: Array, high: float) -> Array:
    """Like `bisect`, but all of a grid from `low` up to the result must be accepted too."""
    width = (high - low) / _SCANNED

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, going = state
        going &= accepts(low + (count + 1) * width)
        return count + going, going & (count + 1 < _SCANNED)

    start = jnp.zeros_like(low), jnp.ones(low.shape, bool)
    last = low + lax.while_loop(lambda state: state[1].any(), advance, start)[0] * width
    return bisect(accepts, last, jnp.minimum(last + width, high))


def minimise_on_grids(f: Callable[[Array], Array], like: Array) -> Array:
    """In (0, 1], on ever finer grids around the best point. Unlike `minimise`, f may have gaps."""

    def visit(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, best, least = state
        zoom, place = count // _GRID, count % _GRID + 1
        centre, radius = jnp.where(place == 1, best, centre), 0.5 * (2 / _GRID) ** zoom
        trial = jnp.minimum(centre + radius * (2 * place / _GRID - 1), 1).astype(like.dtype)
        found = f(trial)
        better = (found < least) & (trial > 0)
        return centre, jnp.where(better, trial, best), jnp.where(better, found, least)

    half = jnp.full_like(like, 0.5)
    return lax.fori_loop(0, _ZOOMS * _GRID, visit, (half, half, half + jnp.inf))[1]


def minimise(f: Callable[[Array], Array], high: Array, known: Array) -> Array:
    """Golden-section search on (0, high), or the step `known` if that is better. NaN is worst."""

    def value(step: Array) -> Array:
        return jnp.nan_to_num(f(step), nan=jnp.inf, posinf=jnp.inf)

    def section(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, best, least = state
        # The trial mirrors the best point. The first trial is that point, and the last `known`.
        trial = jnp.where(count == 0, best, jnp.where(count > _SECTIONS, known, low + high - best))
        found = value(trial)
        better = found < least
        loser, best = jnp.where(better, best, trial), jnp.where(better, trial, best)
        low, high = jnp.where(loser < best, loser, low), jnp.where(loser > best, loser, high)
        return low, high, best, jnp.minimum(found, least)

    start = jnp.zeros_like(high), high, (1 - _GOLDEN) * high, jnp.full_like(high, jnp.inf)
    return lax.fori_loop(0, _SECTIONS + 2, section, start)[2]
