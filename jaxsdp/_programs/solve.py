"""The compiled solve and its derivative, as functions of a chunk of flat arrays."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._derivative import implicit
from jaxsdp._derivative.polish import blank_linearisation
from jaxsdp._driver import start
from jaxsdp._driver.driver import Result, solve_scaled
from jaxsdp._driver.iteration import Iteration
from jaxsdp._driver.monitor import Monitor
from jaxsdp._driver.report import History
from jaxsdp._driver.status import Status, is_solved
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.dense import dot
from jaxsdp._model import equilibrate
from jaxsdp._model.assembly import Inputs, assemble, is_valid, spread
from jaxsdp._model.budget import chunk_lanes
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.grouping import is_small
from jaxsdp._model.layout import Layout
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._model.structure import Structure
from jaxsdp._programs.task import PrimalDual, SolveInfo, Task
from jaxsdp._runtime.function import BatchFunction, Spec, batch_size
from jaxsdp._runtime.operand import from_words, to_words
from jaxsdp._runtime.primitive import call


def prepare(task: Task, inputs: Inputs[Array], lane_count: int) -> tuple[Sdp, Sdp, Scales]:
    """The user's problem, the one that is iterated on, and the scales between them."""
    user = assemble(Layout(task.structure), inputs, task.quadratic, lane_count)
    B = jnp.where(jnp.isfinite(inputs.B), inputs.B, 0)
    scales = equilibrate.find_scales(user, B)
    sdp = equilibrate.penalise_padding(equilibrate.scaled(user, scales))
    if task.rounding > np.finfo(np.float64).eps and task.structure.equations > 1:
        B = B * scales.rows[:, None] * scales.free
        sdp = equilibrate.without_rounded_copies(sdp, sdp.A, B, task.rounding)
    return user, sdp, scales


def _answer(user: Sdp, scales: Scales, result: Result, limit: float) -> PrimalDual:
    """In the user's units: the best point, or the certificate that it holds."""
    p, status = scales.to_user(result.point), result.status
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
class Program(BatchFunction):
    task: Task

    @property
    def lanes(self) -> int:
        return chunk_lanes(self.task.structure)

    @property
    def small(self) -> bool:
        return is_small(self.task.structure)

    @property
    def uses_float64(self) -> bool:
        return bool(self.task.dtype == np.float64)


def _blank_state(sdp: Sdp) -> Any:
    """Zeros shaped like what a derivative keeps of a solve, whatever its iteration count."""
    return start.cold(sdp), blank_linearisation(sdp), equilibrate.unit_scales(sdp)


@functools.lru_cache(maxsize=64)
def _state_size(structure: Structure) -> int:
    layout, m, k = Layout(structure), structure.m, structure.free

    def blank() -> Any:
        C, b, c = layout.pack(jnp.zeros((structure.size, 1))), jnp.zeros((m, 1)), jnp.zeros((k, 1))
        return _blank_state(Sdp(layout, C, None, b, c, b[:, None] * c[None], None, None, None))  # type: ignore[arg-type]

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return sum(math.prod(x.shape) for x in jax.tree.leaves(jax.eval_shape(blank)))


@dataclasses.dataclass(frozen=True)
class Solve(Program):
    """Returns the fields of PrimalDual, of SolveInfo and of History, and last the state if it is kept."""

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
                ((_state_size(task.structure), task.dtype.itemsize // 4), np.dtype(np.uint32))
            )
        return specs

    @property
    def prints(self) -> bool:
        return self.task.table is not None

    @property
    def can_hurry(self) -> bool:
        return not self.prints

    def __call__(self, *leaves: Array) -> list[Array]:
        return self.run_until(jnp.int32(0), *leaves)[:-1]

    def run_until(self, max_unfinished: Array, *leaves: Array) -> list[Array]:
        task, lane_count = self.task, batch_size(leaves)
        inputs, tol, given = task.read(leaves)
        user, sdp, scales = prepare(task, inputs, lane_count)
        initial = None
        if given is not None:
            X, y, S, u = (spread(x, lane_count) for x in given)
            one = jnp.ones_like(y[0])
            initial = scales.from_user(
                Point(sdp.layout.pack(X), y, sdp.layout.pack(S), u, one, one)
            )
            initial = start.completed(sdp, initial) if task.completes_start else initial
        monitor = Monitor(user, sdp, scales, task.rounding)
        result, unfinished = solve_scaled(
            Iteration(
                sdp,
                monitor,
                task.method,
                task.max_iter,
                given is not None,
                task.table,
                max_unfinished,
            ),
            spread(is_valid(sdp.layout, inputs), lane_count),
            spread(tol, lane_count),
            initial,
            task.history,
            linearise=self.keep_state or bool(task.polish),
            move=task.polish is not False,
        )
        answer = _answer(user, scales, result, float(np.finfo(task.result_dtype).max))
        solved, polish = is_solved(result.status), result.polish
        trusted = solved & (False if polish is None else polish.trusted)
        verdict = SolveInfo(result.status, result.iterations, result.errors, trusted)
        results = [task.written(x) for x in (*answer, *verdict, *(result.history or ()))]
        if polish is not None and self.keep_state:
            kept = polish.scales.from_user(result.point), polish.linearisation, polish.scales
            state = select(solved, kept, _blank_state(sdp))
            results.append(to_words(implicit.pack(state).T))
        return [*results, unfinished]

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


@jax.custom_jvp
def _with_tangent_of(value: Array, model: Array) -> Array:
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (_with_tangent_of(*primals), tangents[1]))


class ImplicitDerivative(Program):
    """Returns a finished answer, with the derivative that it has in the data.

    The operands come twice. The second copy is held constant, so it stays shared by the batch.
    """

    @property
    def outputs(self) -> Sequence[Spec]:
        return self.task.answer_specs

    def is_differentiable(self, index: int) -> bool:
        return index < self.task.operands.num_leaves

    def __call__(self, *leaves: Array) -> list[Array]:
        task, count, lane_count = self.task, self.task.operands.num_leaves, batch_size(leaves)
        live, frozen = task.read(leaves[:count]).inputs, task.read(leaves[count : 2 * count]).inputs
        words, status, *answer = (
            jnp.broadcast_to(x, (lane_count, *x.shape[1:])) for x in leaves[2 * count :]
        )
        _, sdp, scales = prepare(task, frozen, lane_count)
        layout = sdp.layout
        solution, linearisation, own_scales = implicit.unpack(
            from_words(words, task.dtype).T, _blank_state(sdp)
        )

        def build(inputs: Inputs[Array]) -> Sdp:
            user = assemble(layout, inputs, task.quadratic, lane_count)
            scaled = dataclasses.replace(equilibrate.scaled(user, scales), kept=sdp.kept)
            return equilibrate.rescaled(scaled, own_scales)

        solved = is_solved(status)
        point, *values = implicit.differentiable_solution(
            build, live, equilibrate.rescaled(sdp, own_scales), solution, linearisation, solved
        )
        p = scales.to_user(own_scales.to_user(point))
        unit = scales.primal * scales.dual * own_scales.dual
        model = PrimalDual(
            layout.unpack(p.X), p.y, layout.unpack(p.S), p.u, *(x * unit for x in values)
        )
        return [
            _with_tangent_of(x, task.written(jnp.where(solved, m, 0)))
            for x, m in zip(answer, model, strict=True)
        ]
