"""How far a point lies outside its cone, by the cone's own test of its interior."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.product import Product
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.factor import Factor

_ROUNDINGS = 10  # for each eigenvalue of a piece
_FARTHEST = 1e3  # times the largest entry: so much of the identity takes any point inside
_BISECTIONS = 14  # which leave a distance 0.4% too large at most


def distances(
    cone: Product, X: Blocks, S: Blocks, most: Array | None = None
) -> tuple[Array, Array]:
    """(2, lanes): the least t for which X + t I is in the cone, and S + t I; and their sizes.

    For a matrix, t is minus the least eigenvalue. It is zero up to the rounding of each piece,
    which one factorisation shows. Only a point outside takes more. A huge piece's rounding may
    hide a real error, so it is forgiven only up to `most`.
    """
    identity, info = cone.identity(S), jnp.finfo(S.groups[0].dtype)
    sides = X.map(lambda P, unit: unit if isinstance(P, Factor) else P, identity), S
    pieces = [Z.map(lambda P: jnp.abs(P).max(tuple(range(P.ndim - 2)))) for Z in sides]
    sizes = jnp.stack([own.largest() for own in pieces])
    floor = info.eps**2 * sizes + float(info.tiny) ** 0.25
    rounding = [own * (_ROUNDINGS * cone.rank * info.eps) for own in pieces]
    if most is not None:
        rounding = [
            own.map(lambda x, k=k: jnp.minimum(x, most[k])) for k, own in enumerate(rounding)
        ]

    def narrowed(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        t = jnp.where(count == 0, 0, jnp.sqrt(low) * jnp.sqrt(high))
        shifted = (sides[k] + identity * (rounding[k] + floor[k] + t[k]) for k in range(2))
        inside = cone.inside(cone.factor(*shifted)) | (high == 0)
        return jnp.where(inside, low, jnp.maximum(low, t)), jnp.where(inside, t, high), count + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        _, high, count = state
        return (count == 0) | (((high > 0) & (high < jnp.inf)).any() & (count <= _BISECTIONS))

    first = info.eps**1.5 * sizes, _FARTHEST * sizes, jnp.int32(0)
    return lax.while_loop(goes_on, narrowed, first)[1], sizes
