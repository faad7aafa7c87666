"""The derivative of a finished solve, as a function of a chunk of flat arrays."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._derivative import implicit
from jaxsdp._derivative.linearisation import blank_linearisation
from jaxsdp._driver import start
from jaxsdp._driver.status import is_solved
from jaxsdp._linalg.flat import unpack
from jaxsdp._model import equilibrate
from jaxsdp._model.assembly import Inputs, assemble
from jaxsdp._model.copies import Kept
from jaxsdp._model.layout import Layout
from jaxsdp._model.sdp import Sdp
from jaxsdp._model.structure import Structure
from jaxsdp._programs.prepare import scaled_problem
from jaxsdp._programs.task import PrimalDual, Program
from jaxsdp._runtime.function import Spec, batch_size
from jaxsdp._runtime.operand import from_words
from jaxsdp._runtime.target import own_settings


def blank_state(sdp: Sdp) -> Any:
    """Zeros shaped like what a derivative keeps of a solve, whatever its iteration count."""
    return (
        start.cold(sdp),
        blank_linearisation(sdp),
        equilibrate.unit_scales(sdp),
        Kept().filled(sdp),
    )


@functools.lru_cache(maxsize=64)
def state_size(structure: Structure) -> int:
    layout, m, k = Layout(structure), structure.m, structure.free

    def blank() -> Any:
        C, b, c = layout.pack(jnp.zeros((structure.size, 1))), jnp.zeros((m, 1)), jnp.zeros((k, 1))
        return blank_state(Sdp(layout, C, None, b, c, None, None, None, None, None))  # type: ignore[arg-type]

    with own_settings():
        return sum(math.prod(x.shape) for x in jax.tree.leaves(jax.eval_shape(blank)))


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
        live, frozen = (
            task.read(leaves[:count]).inputs,
            task.read(leaves[count : 2 * count])._replace(change=None, watched=None),
        )
        words, status, *answer = (
            jnp.broadcast_to(x, (lane_count, *x.shape[1:])) for x in leaves[2 * count :]
        )
        _, sdp, (scales, kept, _) = scaled_problem(task, frozen, lane_count)
        layout = sdp.layout
        solution, linearisation, own_scales, (rows, columns) = unpack(
            from_words(words, task.dtype).T, blank_state(sdp)
        )
        if task.is_rounded:
            kept = Kept(rows > 0, columns > 0 if task.is_dual else None)

        def build(inputs: Inputs[Array]) -> Sdp:
            user = assemble(layout, inputs, task.quadratic, lane_count)
            return equilibrate.rescaled(kept.applied(equilibrate.scaled(user, scales)), own_scales)

        solved = is_solved(status)
        constant = equilibrate.rescaled(kept.applied(sdp), own_scales)
        point, *values = implicit.differentiable_solution(
            build, live, constant, solution, linearisation, solved
        )
        p = scales.restore(sdp.cone, own_scales.restore(sdp.cone, point))
        unit = scales.primal * scales.dual * own_scales.primal * own_scales.dual
        model = PrimalDual(
            layout.unpack(p.X), p.y, layout.unpack(p.S), p.u, *(x * unit for x in values)
        )
        return [
            _with_tangent_of(x, task.written(jnp.where(solved, m, 0)))
            for x, m in zip(answer, model, strict=True)
        ]
