"""What a reduction is. It poses a problem as another, and maps that one's answer back.

It is a pytree of tables, which a search on the host has made. Its integers become part of the
compiled program, and its floating-point numbers are data. JAX takes derivatives through its maps.
What they give is verified on the user's data, so a reduction can lose a status, but cannot give a
wrong one.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp

from jaxsdp._reduce.program import Answer, Data, Program


@dataclass_transform(frozen_default=True)
class Reduction(abc.ABC):
    """A subclass is a dataclass of its tables."""

    swaps_sides: ClassVar[bool] = False  # the new primal is the given dual
    loses_multipliers: ClassVar[bool] = False  # the given dual may have no solution

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    @abc.abstractmethod
    def posed(self, given: Data) -> Data:
        """It must take NumPy arrays too, and be linear in b and in c."""

    @abc.abstractmethod
    def start(self, given: Data, point: Answer) -> Answer:
        """A warm start, forward."""

    @abc.abstractmethod
    def solution(self, given: Data, found: Answer, tol: Any) -> Answer:
        """A solution, back. With b and c zero, it takes a ray back."""

    def watched(self, given: Data, gradient: Answer, like: Answer) -> Answer:
        """The gradient of a function of the solution, forward."""
        data, zeros = jax.tree.map(jnp.zeros_like, (given, like))
        return jax.vjp(lambda found: self.solution(data, found, 0.0), zeros)[1](gradient)[0]

    def determines(self, gradient: Answer, found: Answer) -> Any:
        """Whether that function is the same at all solutions that reduce to the one `found`."""
        return True


class Link(NamedTuple):
    reduction: Reduction
    program: Program  # that it poses
    report: str  # what it has done, as a sentence
