"""The last check of a solution: in the user's units, and on the user's data."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxsdp._driver.driver import Result
from jaxsdp._driver.monitor import dimacs_weights, residual_errors, worst
from jaxsdp._driver.status import INACCURATE_TOL, Status, is_solved
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._model.equilibrate import unit_scales
from jaxsdp._model.sdp import Point, Sdp


def audited(
    result: Result, user: Sdp, point: Point, idle: Blocks | None, tol: Array
) -> tuple[Array, Array]:
    """The status and errors of `point`, which is the result's with the scaling undone.

    That rounds it once more, which shows where a solution is far larger than the data.
    """
    r = user.residuals(point)
    r = r if idle is None else r._replace(dual=r.dual - r.dual * idle)
    solved, status = is_solved(result.status), result.status
    residuals = jnp.where(
        solved, residual_errors(r, dimacs_weights(user, unit_scales(user))), result.errors[0:3:2]
    )
    error = worst(residuals)
    status = jnp.where(solved & (error > tol), jnp.int32(Status.INACCURATE), status)
    status = jnp.where(
        solved & (error > jnp.maximum(tol, INACCURATE_TOL)), jnp.int32(Status.STALLED), status
    )
    primal, dual = residuals
    return status, jnp.stack([primal, result.errors[1], dual, *result.errors[3:]])
