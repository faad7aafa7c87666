"""The compiled solve, as a function of a chunk of flat arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._derivative import implicit
from jaxsdp._driver.audit import audited
from jaxsdp._driver.report import History
from jaxsdp._driver.status import Status, is_solved
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import dot
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._programs.derivative import ImplicitDerivative, blank_state, state_size
from jaxsdp._programs.prepare import driver_for
from jaxsdp._programs.task import PrimalDual, Program, SolveInfo
from jaxsdp._runtime.function import Interruptible, Spec, batch_size
from jaxsdp._runtime.operand import to_words
from jaxsdp._runtime.primitive import call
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


@dataclasses.dataclass(frozen=True)
class Solve(Program, Interruptible):
    """Returns the fields of PrimalDual, SolveInfo and History, then the state if it is kept."""

    keep_state: bool = False

    @property
    def outputs(self) -> Sequence[Spec]:
        task, integer = self.task, np.dtype(np.int32)
        specs = task.answer_specs
        specs += SolveInfo(
            ((), integer), ((), integer), ((6,), task.result_dtype), ((), np.dtype(bool))
        )
        if task.history:
            specs += [((task.max_iter + 1,), task.result_dtype)] * len(History._fields)
        if self.keep_state:
            specs.append(
                ((state_size(task.structure), task.dtype.itemsize // 4), np.dtype(np.uint32))
            )
        return specs

    @property
    def prints(self) -> bool:
        return self.task.table is not None

    def run_until(self, max_unfinished: Array, *leaves: Array) -> list[Array]:
        task, linearise = self.task, self.keep_state or bool(self.task.polish)
        driver, user, scales = driver_for(
            task, task.read(leaves), batch_size(leaves), linearise, max_unfinished
        )
        sdp, result = driver.iteration.sdp, driver.solve()
        point = unfused(lambda: scales.restore(user.cone, result.point))
        status, errors = audited(result, user, point, sdp.idle, driver.tol)
        answer = _answer(user, point, status, float(np.finfo(task.result_dtype).max))
        solved, polish = is_solved(status), result.polish
        trusted = solved & (False if polish is None else polish.trusted)
        verdict = SolveInfo(status, result.iterations, errors, trusted)
        results = [task.written(x) for x in (*answer, *verdict, *(result.history or ()))]
        if polish is not None and self.keep_state:
            kept = polish.scales.apply(sdp.cone, result.point), polish.linearisation, polish.scales
            state = select(solved, kept, blank_state(sdp))
            results.append(to_words(implicit.pack(state).T))
        return [*results, result.unfinished]

    def is_differentiable(self, index: int) -> bool:
        inputs = self.task.operands.children()[0]
        return not self.keep_state and index < inputs.num_leaves

    @property
    def has_differentiable_form(self) -> bool:
        return True

    def differentiable_form(self, *leaves: Array) -> list[Array]:
        *results, state = call(Solve(self.task, keep_state=True), *leaves)
        answer, rest = results[: len(PrimalDual._fields)], results[len(PrimalDual._fields) :]
        return call(ImplicitDerivative(self.task), *leaves, *leaves, state, rest[0], *answer) + rest
