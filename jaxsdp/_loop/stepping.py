"""A solve one iteration at a time, as a function of flat arrays. Its state travels as words."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxsdp._linalg.blocks import select
from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._loop.outer import Loop
from jaxsdp._loop.solve import Solve
from jaxsdp._loop.stages import SolveStages
from jaxsdp._loop.task import Task, TaskFunction
from jaxsdp._runtime.flow import Flow
from jaxsdp._runtime.function import Implicit, Spec, batch_size, unshared
from jaxsdp._runtime.operand import from_words, to_words
from jaxsdp._runtime.target import own_settings


@functools.lru_cache(maxsize=64)
def state_shape(task: Task, *shapes: jax.ShapeDtypeStruct) -> tuple[int, int]:
    """Of the words, for operands of those shapes."""
    with jax.enable_x64(task.dtype == np.float64), own_settings():
        state = jax.eval_shape(lambda *leaves: SolveStages(task, leaves).begin()[1], *shapes)
    return sum(math.prod(x.shape) for x in jax.tree.leaves(state)), task.dtype.itemsize // 4


@dataclasses.dataclass(frozen=True)
class NextIterate(TaskFunction):
    """From a state and the operands: the next state, done, tau, kappa and `Solve`'s outputs.

    Words that are all zero stand for the state before the first iterate.
    """

    shape: tuple[int, int]

    @property
    def outputs(self) -> Sequence[Spec]:
        words, number = (self.shape, np.dtype(np.uint32)), ((), self.task.result_dtype)
        return [words, ((), np.dtype(bool)), number, number, *Solve(self.task).outputs]

    def __call__(self, *operands: Array) -> list[Array]:
        task, size = self.task, batch_size(operands)
        words, *leaves = operands
        # The first operand gives the batch, if only the state has one.
        stages = SolveStages(task, [unshared(leaves[0], size), *leaves[1:]])
        words = unshared(words, size)
        state = unpack(from_words(words, task.dtype).T, jax.eval_shape(lambda: stages.begin()[1]))
        is_new = (words == 0).all((1, 2))
        state = Flow().when(is_new, lambda: select(is_new, stages.begin()[1], state), state)
        is_warm = bool(stages.operands.initial)
        state = Loop(Flow(), stages, task, is_warm=is_warm).one_iteration(state)
        found = stages.results(state, is_paused=True)
        words = to_words(pack(jax.tree.map(lambda x: x.astype(task.dtype), state)).T)
        return [words, ~state.run.active, *found.embedding, *found.outputs]

    def implicit(self) -> Implicit:
        raise NotImplementedError("The iterates of a Stepper have no derivative. solve has.")
