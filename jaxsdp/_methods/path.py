"""What the five papers' methods share: two step rules, and the way in and out of their paths."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._driver.method import Iterate, Method, Step
from jaxsdp._linalg.blocks import select
from jaxsdp._methods.frame import Direction, Frame, longest_step
from jaxsdp._model.sdp import Sdp

LOG_REDUCTION = math.log(1e16)  # the fall of the gap that a theory rule's limit allows for
ALMOST_ONE = 1 - 1e-4
_MAX_LIMIT = 1_000_000
_CENTRING_FRACTION = 0.9


class Move(NamedTuple):
    direction: Direction
    alpha: Array
    measure: Array
    memory: Any = ()


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def require_one_of(name: str, value: str, *choices: str) -> None:
    require(
        value in choices, f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class PathMethod(Method):
    rule: str = "practical"

    directions: ClassVar[tuple[str, ...]] = ("nt",)

    def __post_init__(self) -> None:
        require_one_of("rule", self.rule, "practical", "theory")
        require_one_of("direction", self._direction, *self.directions)

    @property
    def _direction(self) -> str:
        return getattr(self, "direction", self.directions[0])

    @property
    def theory(self) -> bool:
        return self.rule == "theory"

    def patience(self, order: int) -> int:
        return math.ceil(self.bound(order + 1, 2.0)) if self.theory else 10

    def check_quadratic(self) -> None:
        advice = "Use direction='nt', or " if "nt" in self.directions else "Use "
        require(
            self._direction == "nt",
            f"The method {self.name!r} with the {self._direction!r} direction does not solve "
            f"problems with a quadratic term. {advice}'mehrotra' or 'dikin-newton'.",
        )

    @abc.abstractmethod
    def bound(self, n: int, log_reduction: float) -> float:
        """The paper's bound on the iterations that shrink the gap by exp(log_reduction)."""

    def iteration_limit(self, order: int) -> int:
        return (
            math.ceil(min(self.bound(order + 1, LOG_REDUCTION), _MAX_LIMIT)) if self.theory else 500
        )

    def admits(self, lam: Array) -> Array:
        """Whether the method may start where the products are `lam`."""
        return jnp.ones(lam.shape[1:], bool)

    def first_memory(self, lam: Array) -> Any:
        return ()

    @abc.abstractmethod
    def move(self, frame: Frame, memory: Any) -> Move:
        """One iteration of the paper's algorithm."""

    def blank_memory(self, sdp: Sdp) -> Any:
        lam = jnp.ones((sdp.cone.degree + 1, sdp.b.shape[-1]), sdp.b.dtype)
        return jnp.zeros(lam.shape[1:], bool), self.first_memory(lam)

    def step(self, it: Iterate, memory: Any) -> Step:
        frame = Frame(it, self._direction)
        started, own = memory
        own = select(started, own, self.first_memory(frame.lam))
        d, alpha, measure, own = self.move(frame, own)
        started = started | self.admits(frame.lam) if it.warm else jnp.ones_like(started)
        if it.warm or it.sdp.mu is not None:
            # Damped Newton steps centre a given start, and end a smoothed solve.
            detour, taken = frame.direction(frame.mu - frame.lam), ~started
            if (centre := it.sdp.centre) is not None:
                # Blocks with a far smaller mu than others approach it by a digit at a time.
                level = it.sdp.excess(it.point) / (10 * frame.n * it.point.tau**2)
                target = centre.map(lambda mu: jnp.maximum(mu, level))
                arrived = it.has_arrived(frame.mu)
                detour = select(arrived, frame.newton_to(target), detour)
                taken |= arrived
            damped = jnp.minimum(1, _CENTRING_FRACTION * longest_step(frame.relative_steps(detour)))
            d, alpha = select(taken, (detour, damped), (d, alpha))
            started &= ~taken
        return Step(d.step, alpha, alpha, measure, frame.system.schur.shift, (started, own))
