"""J. Peng, C. Roos and T. Terlaky, A new class of polynomial primal-dual methods for linear and
semidefinite optimization (1999), section 4."""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsdp._methods.frame import ScaledIterate, longest_step
from jaxsdp._methods.path import Move, PathMethod, require, require_one_of
from jaxsdp._methods.search import minimise


def _proximity(lam: Array, target: Array) -> Array:
    u = jnp.sqrt(lam / target)
    return jnp.linalg.norm(u - 1 / u, axis=0)  # (47)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelfRegular(PathMethod):
    """Peng, Roos and Terlaky's method: damped steps towards a target that shrinks by `1 - theta`.

    Args:
        rule: `"theory"` takes the step (64); `"practical"` minimises the proximity.
        rho: In [0, 2]. 0 is the classical Nesterov-Todd direction.
        update: `"large"` sets `theta = 0.9` and `threshold = sqrt(n)`; `"small"` sets
            `theta = 1 / sqrt(n)` and `threshold = 1`.
        theta: To override that share by which the target shrinks.
        threshold: At least 1. The target shrinks while the proximity is below it.

    Examples:
        >>> jaxsdp.SelfRegular(rho=1.0, update="small").name
        'self-regular'
    """

    rho: float = 2.0
    update: str = "large"
    theta: float | None = None
    threshold: float | None = None

    name: ClassVar[str] = "self-regular"
    measure: ClassVar[str] = "proximity |u - 1/u|"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("update", self.update, "large", "small")
        require(0 <= self.rho <= 2, "rho must lie in [0, 2].")
        require(self.theta is None or 0 < self.theta < 1, "theta must lie in (0, 1).")
        require(self.threshold is None or self.threshold >= 1, "threshold must be at least 1.")

    def _constants(self, n: int) -> tuple[float, float]:
        theta, threshold = (0.9, math.sqrt(n)) if self.update == "large" else (1 / math.sqrt(n), 1)
        return self.theta or theta, self.threshold or threshold

    def path_bound(self, n: int, log_reduction: float) -> float:
        theta, threshold = self._constants(n)
        after_update = (threshold + theta * math.sqrt(n)) / math.sqrt(1 - theta)
        inner = 7.5 * (4 + self.rho) * after_update ** (8 / (4 + self.rho))
        return math.ceil(inner) * math.ceil(log_reduction / theta)

    def admits(self, lam: Array) -> Array:
        return _proximity(lam, lam.mean(0)) <= self._constants(len(lam))[1]

    def first_memory(self, lam: Array) -> Array:
        return lam.mean(0)

    def _shrunk(self, lam: Array, target: Array) -> Array:
        """The paper's loop that shrinks the target until the proximity reaches the threshold."""
        theta, threshold = self._constants(len(lam))
        gap, middle = lam.sum(0), len(lam) + threshold**2 / 2
        lowest = gap / (middle + jnp.sqrt(middle**2 - gap * (1 / lam).sum(0)))
        updates = jnp.ceil(jnp.log(lowest / target) / math.log(1 - theta))
        return jnp.where(
            _proximity(lam, target) < threshold, target * (1 - theta) ** updates, target
        )

    def move(self, frame: ScaledIterate, memory: Array) -> Move:
        target = self._shrunk(frame.lam, memory)
        u = jnp.sqrt(frame.lam / target)
        d = frame.direction(target * u**-self.rho - frame.lam)  # (45)
        relative = frame.relative_steps(d)
        omega = jnp.linalg.norm(relative, axis=0)
        eta = ((u - u**-3) * (u - u ** (-1 - self.rho))).sum(0) * u.min(0) ** 2 / omega  # (65)
        alpha = 2 * eta / (omega * (3 + 2 * eta + jnp.sqrt(4 * eta + 9)))  # (64)
        if not self.theory:
            high = jnp.minimum(longest_step(relative), 2)
            alpha = minimise(lambda a: _proximity(frame.trial(d, a), target), high, alpha)
        return Move(d, alpha, _proximity(frame.lam, target), target)
