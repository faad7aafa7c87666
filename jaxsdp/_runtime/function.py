"""Functions of a batch whose members are independent, and their derivatives."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Spec = tuple[tuple[int, ...], Any]  # one member's shape, and its dtype
Mask = tuple[bool, ...]


def chosen(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return [item for item, wanted in zip(items, mask, strict=True) if wanted]


def merged(
    mask: Sequence[bool], where_true: Sequence[Any], where_false: Sequence[Any]
) -> list[Any]:
    sources = iter(where_false), iter(where_true)
    return [next(sources[flag]) for flag in mask]


def inverted(mask: Sequence[bool]) -> Mask:
    return tuple(not flag for flag in mask)


def batch_size(operands: Sequence[Any]) -> int:
    return next((x.shape[0] for x in operands if x.shape[0] != 1), 1)


def _unshared(x: Array, size: int) -> Array:
    return jnp.broadcast_to(x, (size, *x.shape[1:]))


class BatchFunction(abc.ABC):
    """Operands have a leading axis: the batch, or length one if all members share them.

    Outputs always have the batch. Instances are hashable, to key the compilation cache.
    """

    @abc.abstractmethod
    def __call__(self, *operands: Array) -> list[Array]:
        """Evaluate one chunk of the batch."""

    @property
    @abc.abstractmethod
    def outputs(self) -> Sequence[Spec]:
        """What it returns for one member."""

    @property
    @abc.abstractmethod
    def lanes(self) -> int:
        """How many members make a chunk on the CPU."""

    @abc.abstractmethod
    def is_small(self, batch: int) -> bool:
        """Whether, in a batch of that size, a member is too small to gain from BLAS and LAPACK."""

    @property
    @abc.abstractmethod
    def iteration_time(self) -> float:
        """Roughly, in seconds for one member."""

    @property
    @abc.abstractmethod
    def uses_float64(self) -> bool:
        """Whether it is traced with 64-bit types enabled."""

    @property
    def scatters(self) -> bool:
        """Whether much of its time goes to scattering single numbers."""
        return False

    @property
    def prints(self) -> bool:
        return False

    def is_differentiable(self, index: int) -> bool:
        """Whether the outputs follow a change of that operand."""
        return True

    @property
    def has_differentiable_form(self) -> bool:
        return False

    def differentiable_form(self, *operands: Array) -> list[Array]:
        """What to differentiate in place of this function, if it has such a form."""
        raise NotImplementedError


class Interruptible(BatchFunction):
    """A function that need not wait for its slowest members."""

    @abc.abstractmethod
    def run_until(self, max_unfinished: Array, *operands: Array) -> list[Array]:
        """The outputs, then a mask of the members that it gave up on.

        It may give up whenever no more than `max_unfinished` members are still at work.
        """

    def __call__(self, *operands: Array) -> list[Array]:
        return self.run_until(jnp.int32(0), *operands)[:-1]


class InStages(BatchFunction):
    """A function that can serve a lone member with several programs, which Python calls in turn."""

    @property
    @abc.abstractmethod
    def silent(self) -> InStages:
        """The same function without its printing, which the stages leave to Python."""

    @abc.abstractmethod
    def in_stages(self, compiled: Callable[..., Any], operands: list[Any]) -> list[Array]:
        """`compiled(name, stage, shapes, repeats)` is the `Program` of `stage(operands, *args)`.

        `shapes()` describes the `args`, and is only called if the stage has to be traced.
        `repeats` marks the stages that take most of the time.
        """


@dataclasses.dataclass(frozen=True)
class _Derived(BatchFunction):
    function: BatchFunction
    mask: Mask  # of the operands of `function`

    @property
    def lanes(self) -> int:
        return self.function.lanes

    def is_small(self, batch: int) -> bool:
        return self.function.is_small(batch)

    @property
    def iteration_time(self) -> float:
        return self.function.iteration_time

    @property
    def uses_float64(self) -> bool:
        return self.function.uses_float64

    @property
    def scatters(self) -> bool:
        return self.function.scatters

    def _partial(self, fixed: Sequence[Array], *varying: Array) -> list[Array]:
        return self.function(*merged(self.mask, varying, fixed))


class Tangent(_Derived):
    """Takes the operands, then the tangents of the masked ones. Returns the outputs' tangents."""

    @property
    def outputs(self) -> Sequence[Spec]:
        return self.function.outputs

    def is_differentiable(self, index: int) -> bool:
        return index >= len(self.mask) or self.function.is_differentiable(index)

    def __call__(self, *operands: Array) -> list[Array]:
        size, primals = batch_size(operands), operands[: len(self.mask)]
        fixed = chosen(primals, inverted(self.mask))
        return jax.jvp(
            lambda *varying: [_unshared(x, size) for x in self._partial(fixed, *varying)],
            [_unshared(x, size) for x in chosen(primals, self.mask)],
            [_unshared(x, size) for x in operands[len(self.mask) :]],
        )[1]


@dataclasses.dataclass(frozen=True)
class Transpose(_Derived):
    """For a function linear in the masked operands: takes the others, then some cotangents."""

    linear: tuple[Spec, ...]
    given: Mask  # of the outputs of `function`

    @property
    def outputs(self) -> Sequence[Spec]:
        return self.linear

    def is_differentiable(self, index: int) -> bool:
        fixed = chosen(range(len(self.mask)), inverted(self.mask))
        return index >= len(fixed) or self.function.is_differentiable(fixed[index])

    def __call__(self, *operands: Array) -> list[Array]:
        size, count = batch_size(operands), self.mask.count(False)
        _, pull_back = jax.vjp(
            lambda *linear: chosen(self._partial(operands[:count], *linear), self.given),
            *(jnp.zeros((size, *shape), dtype) for shape, dtype in self.linear),
        )
        return list(pull_back([_unshared(x, size) for x in operands[count:]]))
