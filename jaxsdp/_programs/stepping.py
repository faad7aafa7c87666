"""A solve one iteration at a time, as functions of flat arrays. Its state travels as words."""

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

from jaxsdp._linalg.flat import pack, unpack
from jaxsdp._programs.prepare import driver_for
from jaxsdp._programs.results import outputs
from jaxsdp._programs.solve import Solve
from jaxsdp._programs.task import Program, Task
from jaxsdp._runtime.function import Spec, batch_size
from jaxsdp._runtime.operand import from_words, to_words
from jaxsdp._runtime.target import own_settings


def _driver(task: Task, leaves: Sequence[Array], lane_count: int) -> Any:
    return driver_for(task, task.read(leaves), lane_count, differentiates=False)


@functools.lru_cache(maxsize=64)
def state_length(task: Task, *shapes: jax.ShapeDtypeStruct) -> int:
    """How many numbers the driver's state holds, for operands of those shapes."""
    with jax.enable_x64(task.dtype == np.float64), own_settings():
        state = jax.eval_shape(lambda *leaves: _driver(task, leaves, 1)[0].init(), *shapes)
    return sum(math.prod(x.shape) for x in jax.tree.leaves(state))


@dataclasses.dataclass(frozen=True)
class _Stateful(Program):
    length: int

    @property
    def _state_spec(self) -> Spec:
        return (self.length, self.task.dtype.itemsize // 4), np.dtype(np.uint32)

    def _words(self, state: Any) -> Array:
        return to_words(pack(jax.tree.map(lambda x: x.astype(self.task.dtype), state)).T)

    @property
    def has_differentiable_form(self) -> bool:
        return True

    def differentiable_form(self, *leaves: Array) -> list[Array]:
        raise NotImplementedError("The iterates of a Stepper have no derivative. solve has.")


class Begin(_Stateful):
    """Returns the state before the first iterate."""

    @property
    def outputs(self) -> Sequence[Spec]:
        return [self._state_spec]

    def __call__(self, *leaves: Array) -> list[Array]:
        return [self._words(_driver(self.task, leaves, batch_size(leaves))[0].init())]


class NextIterate(_Stateful):
    """From a state and the operands: the next state, done, tau, kappa and `Solve`'s outputs."""

    @property
    def outputs(self) -> Sequence[Spec]:
        number = (), self.task.result_dtype
        return [self._state_spec, ((), np.dtype(bool)), number, number, *Solve(self.task).outputs]

    def __call__(self, *operands: Array) -> list[Array]:
        task, size, (words, *leaves) = self.task, batch_size(operands), operands
        driver, user, setup = _driver(task, leaves, size)
        numbers = from_words(jnp.broadcast_to(words, (size, *words.shape[1:])), task.dtype).T
        state = driver.next_iterate(unpack(numbers, jax.eval_shape(driver.init)))
        result = driver.current(state)
        point = setup.scales.restore(user.cone, result.point)
        scalars = map(task.written, (~state.attempt.active, point.tau, point.kappa))
        return [self._words(state), *scalars, *outputs(task, driver, user, setup, result, False)]
