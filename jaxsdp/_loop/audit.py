"""Verify an answer that was found for another problem, on the data that the user gave."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._linalg.entrywise import worst
from jaxsdp._loop.results import Best
from jaxsdp._model.equilibrate import unit_scales
from jaxsdp._model.sdp import Sdp
from jaxsdp._problem.status import Status, is_ray
from jaxsdp._verify.errors import dimacs_weights, figures, relative_errors
from jaxsdp._verify.verdict import audited, audited_ray, with_one_side_exact

_ROUNDED = 4  # times the errors that the smaller problem was allowed, for rounded copies of a row


def verified(user: Sdp, best: Best, tol: Array, may_lack_a_side: bool) -> Best:
    """`best` has the smaller problem's status and errors, and its point has been mapped back."""
    point, claimed, own = best.point, best.status, worst(best.errors)
    tol = jnp.where((claimed == Status.OPTIMAL) & (own > tol), _ROUNDED * own, tol)
    found = figures(user, point, user.residuals(point))
    errors = relative_errors(found, dimacs_weights(user, unit_scales(user)))
    status, point = lax.cond(
        is_ray(claimed).any(), lambda: audited_ray(user, point, claimed), lambda: (claimed, point)
    )
    status, errors = audited(user, point, status, errors, tol, is_factored=False)
    if may_lack_a_side:
        status = with_one_side_exact(claimed, status, errors, tol)
    errors = jnp.where(is_ray(status), best.errors, errors)
    return best._replace(point=point, status=status, errors=errors)
