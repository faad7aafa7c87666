"""What a reduction is. It poses a problem as another, and maps that one's answer back.

Its maps are written in `jax.numpy`, so JAX takes a derivative back through them. What they give is
verified on the user's data, so a reduction can lose a status, but cannot give a wrong one.
"""

from __future__ import annotations

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsdp._problem.checks import Checked
from jaxsdp._problem.origin import Origin
from jaxsdp._problem.problem import Problem


class Variables(NamedTuple):
    """As in a `Solution`, with the blocks in lists."""

    X: list[Any]
    y: Any
    S: list[Any]
    z: Any
    u: Any


class Reduction(abc.ABC):
    problem: Problem  # what is solved in place of the given one. Its blocks are a list.
    offset: Any = 0.0  # the given problem's objective, minus this one's

    @classmethod
    @abc.abstractmethod
    def of(cls, given: Checked) -> Self | None:
        """None unless it applies, and saves work. Only NumPy arrays have values to look at."""

    @abc.abstractmethod
    def start(self, given: Variables) -> Variables:
        """A warm start, forward."""

    @abc.abstractmethod
    def solution(self, reduced: Variables) -> Variables:
        """A solution, back."""

    def origin(self, given: Origin) -> Origin | None:
        """What the front end knows, forward. None where that cannot be said of the new problem."""
        is_general = given.watched is None and given.ties is None
        return given._replace(is_dual=False) if is_general else None

    def ray(self, reduced: Variables) -> Variables:
        """A certificate, back. Where `solution` is affine, this is its linear part."""
        origin = self.solution(jax.tree.map(jnp.zeros_like, reduced))
        return jax.tree.map(jnp.subtract, self.solution(reduced), origin)
