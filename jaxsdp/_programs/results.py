"""From the driver's result to a program's outputs."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._driver.audit import audited
from jaxsdp._driver.driver import Driver, Result
from jaxsdp._driver.status import Status, is_solved
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import dot
from jaxsdp._linalg.flat import pack
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._programs.derivative import blank_state
from jaxsdp._programs.prepare import Setup
from jaxsdp._programs.task import PrimalDual, SolveInfo, Task
from jaxsdp._runtime.operand import to_words
from jaxsdp._runtime.target import unfused


def _answer(user: Sdp, p: Point, status: Array, limit: float) -> PrimalDual:
    """The best point, or the certificate that it holds."""
    no_primal, no_dual = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
    invalid = status == Status.INVALID_INPUT
    primal = jnp.where(no_dual, -1 / (user.C.inner(p.X) + dot(user.c, p.u)), 1 / p.tau)
    dual = jnp.where(no_primal, 1 / dot(user.b, p.y), 1 / p.tau)
    primal, dual = jnp.where(no_primal | invalid, 0, primal), jnp.where(no_dual | invalid, 0, dual)
    special = jnp.where(no_primal, jnp.inf, jnp.where(no_dual, -jnp.inf, jnp.nan))
    values = [jnp.where(no_primal | no_dual | invalid, special, x) for x in user.objectives(p)]
    layout = user.layout
    S, bounds = layout.unpack(p.S * dual), layout.structure.inequalities
    if user.kept is not None:  # an inactive bound's multiplier holds only the cost that it was lent
        S = S.at[-bounds:].multiply(user.kept[-bounds:])
    arrays = layout.unpack(p.X * primal), p.y * dual, S, p.u * primal
    return PrimalDual(
        *(jnp.clip(jnp.where(jnp.isnan(x), 0, x), -limit, limit) for x in arrays), *values
    )


def outputs(
    task: Task, driver: Driver, user: Sdp, setup: Setup, result: Result, keep_state: bool
) -> list[Array]:
    """The fields of PrimalDual, SolveInfo and History, then the state if it is kept."""
    sdp = driver.iteration.sdp
    point = unfused(lambda: setup.scales.restore(user.cone, result.point))
    tol = setup.kept.tolerance(driver.tol, task.rounding)
    status, errors = audited(result, user, point, sdp.idle, tol)
    answer = _answer(user, point, status, float(np.finfo(task.result_dtype).max))
    solved, polish = is_solved(status), result.polish
    trust = (solved & flag for flag in (polish.trust if polish else (False, False)))
    verdict = SolveInfo(status, result.iterations, errors, *trust)
    results = [task.written(x) for x in (*answer, *verdict, *(result.history or ()))]
    if polish is not None and keep_state:
        kept = polish.scales.apply(sdp.cone, result.point), polish.linearisation, polish.scales
        state = select(solved, (*kept, setup.kept.filled(sdp)), blank_state(sdp))
        results.append(to_words(pack(state).T))
    return results
