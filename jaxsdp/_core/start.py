"""Starting points, in scaled units."""

import math

import jax
import jax.numpy as jnp

from jaxsdp._core.sdp import Point, Sdp
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._linalg.dense import cholesky, dot


def cold(sdp: Sdp, large: bool = False) -> Point:
    """A point on the central path of the embedding, large enough to dominate most solutions.

    Without a strictly feasible X the dual optimum may lie at infinity, and the accuracy that can
    be reached grows with the dual start. So a second attempt starts from a far `large` one.
    """
    identity, one = sdp.C.identity(), jnp.ones_like(sdp.b[0])
    n = max(len(C) for C in sdp.C)
    primal, dual = one * max(n * min(n / 50, 1), 3), jnp.maximum(sdp.C.norm(), math.sqrt(n))
    if large:
        digits = jnp.finfo(one.dtype).precision
        primal, dual = primal * 10 ** (digits / 7.5), dual * 10 ** (digits / 3)
    else:
        dual = dual * min(max(n / 10, 1) ** 2, 100)
    if sdp.mu is not None:
        growth = jnp.maximum(sdp.mu / (primal * dual), 1) ** 0.5
        primal, dual = primal * growth, dual * growth
    y, u = jnp.zeros_like(sdp.b), jnp.zeros_like(sdp.c)
    return Point(identity * primal, y, identity * dual, u, one, primal * dual)


def _slacks(sdp: Sdp, given: Point) -> Blocks:
    """What the inequalities leave, since a solution does not carry its slacks."""
    marks = given.X.identity() * sdp.layout.per_piece(lambda group: group.slack)
    room = sdp.A.adjoint(sdp.masked(sdp.b - sdp.primal_map(given.X, given.u)))
    squares = sdp.A.adjoint(sdp.A.apply(marks))
    return marks.map(
        lambda mark, r, s: jnp.where(mark > 0, jnp.maximum(r / s, 0), 0), room, squares
    )


def warm(sdp: Sdp, given: Point) -> Point:
    """Back away from the boundary, as far as the new data have made the given point infeasible.

    A strictly feasible point stays where it is.
    """
    given = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), given)
    given = given._replace(y=sdp.masked(given.y))
    if sdp.layout.structure.inequalities:
        given = given._replace(X=given.X + _slacks(sdp, given))
    r = sdp.residuals(given)
    rows = sdp.masked(r.primal)
    distance = jnp.sqrt(r.dual.inner(r.dual) + dot(rows, rows) + dot(r.free, r.free))
    mu = 0.1 * distance + 10 * jnp.finfo(distance.dtype).eps
    # Near a solution X + S has their common eigenvectors, so this raises each product by about mu.
    both = given.X + given.S + given.X.identity() * jnp.sqrt(mu)
    lift = Blocks(cholesky(P).inverse() for P in both).sym() * mu
    X, S = given.X + lift, given.S + lift
    return given._replace(X=X, S=S, kappa=X.inner(S) / sdp.layout.order)
