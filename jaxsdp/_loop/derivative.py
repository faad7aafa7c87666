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
from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._loop.prepare import scaled_problem
from jaxsdp._loop.task import PrimalDual, Task, TaskFunction
from jaxsdp._model import equilibrate
from jaxsdp._model.assembly import Inputs, assemble
from jaxsdp._model.layout import Layout
from jaxsdp._model.sdp import Sdp
from jaxsdp._model.structure import Structure
from jaxsdp._reduce.redundant import Independent
from jaxsdp._runtime.function import RESIDUALS, Spec, batch_size, unshared
from jaxsdp._runtime.operand import from_words, to_words
from jaxsdp._runtime.target import own_settings


def _blank(sdp: Sdp) -> Any:
    """Shaped like what a derivative keeps of a solve, whatever its iteration count."""
    scales, independent = equilibrate.unit_scales(sdp), Independent().filled(sdp)
    return sdp.placeholder, blank_linearisation(sdp), scales, independent


def as_words(*saved: Any) -> Array:
    """The parts of `_blank`, as 32-bit words that any program can carry."""
    return to_words(pack(saved).T)


@functools.lru_cache(maxsize=64)
def _saved_numbers(structure: Structure) -> int:
    layout, m, k = Layout(structure), structure.m, structure.free

    def blank() -> Any:
        C, b, c = layout.pack(jnp.zeros((structure.size, 1))), jnp.zeros((m, 1)), jnp.zeros((k, 1))
        return _blank(Sdp(layout, C, None, b, c, None, None, None, None, None))  # type: ignore[arg-type]

    with own_settings():
        return sum(math.prod(x.shape) for x in jax.tree.leaves(jax.eval_shape(blank)))


def factor_shape(task: Task) -> tuple[int, int]:
    return _saved_numbers(task.structure), task.dtype.itemsize // 4


class SolutionMap(TaskFunction):
    """A finished answer as a smooth function of the data: the model of an `Implicit`."""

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
        solved, words = (unshared(x, lane_count) for x in leaves[-RESIDUALS:])
        _, sdp, (scales, independent, _) = scaled_problem(task, frozen, lane_count)
        layout = sdp.layout
        blank = _blank(sdp)
        saved = select(solved, unpack(from_words(words, task.dtype).T, blank), blank)
        solution, linearisation, own_scales, (rows, columns) = saved
        if task.is_rounded:
            independent = Independent(rows > 0, columns > 0 if task.is_dual else None)

        def build(inputs: Inputs[Array]) -> Sdp:
            user = assemble(layout, inputs, task.quadratic, lane_count)
            return equilibrate.rescaled(
                independent.applied(equilibrate.scaled(user, scales)), own_scales
            )

        constant = equilibrate.rescaled(independent.applied(sdp), own_scales)
        point, *values = implicit.differentiable_solution(
            build, live, constant, solution, linearisation, solved
        )
        p = scales.restore(sdp.cone, own_scales.restore(sdp.cone, point))
        unit = scales.primal * scales.dual * own_scales.primal * own_scales.dual
        model = PrimalDual(
            layout.unpack(p.X), p.y, layout.unpack(p.S), p.u, *(x * unit for x in values)
        )
        return [task.written(jnp.where(solved, x, 0)) for x in model]
