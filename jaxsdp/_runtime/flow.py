"""How the stages of a function follow each other, so that its control flow is written once.

`Flow` traces them into one program. Its subclass in `host.py` compiles each stage apart, and
leaves the loops and branches to Python.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._runtime.clock import Deadline

T = TypeVar("T")


class Stages:
    """Pure methods on one chunk. Their keywords are static, and all other arguments are arrays.

    A subclass is made from a hashable value, the chunk's operands, and whatever it was `given`.
    """

    work: ClassVar[Mapping[str, int]] = {}  # of each method, in iterations, if more than one
    varying: ClassVar[tuple[str, ...]] = ()  # the methods whose arguments have types of their own

    @classmethod
    def seconds(cls, name: str, static: Any, iteration_time: float) -> float:
        """Roughly, in that method."""
        return cls.work.get(name, 1) * iteration_time

    def given(self, *found: Any) -> Self:
        """Pass on what a stage has found. In one program the object knows that already."""
        return self


class Flow:
    is_traced, rehearses = True, False
    deadline: Deadline

    @property
    def is_late(self) -> bool:
        """Whether the solve must end at the best point so far."""
        return False

    def report(self, iterations: int) -> None:
        """How far a long solve has come."""

    def stages(self, kind: Callable[..., T], static: Any, operands: Sequence[Array]) -> T:
        return kind(static, operands)

    def read(self, x: Array) -> Any:
        """A stage's result, for the arithmetic of a condition."""
        return x

    def flag(self, value: bool) -> Any:
        """As a stage's argument. Compiled apart, one stage serves both values."""
        return value

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return jnp.zeros(shape, dtype)

    def loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return lax.while_loop(goes_on, body, state)

    def when(self, lanes: Array, needed: Callable[[], T], otherwise: T) -> T:
        """`needed()` if any lane needs it."""
        return lax.cond(lanes.any(), needed, lambda: otherwise)
