"""What the outer loop gives an engine, and what it asks of one. All is in scaled units."""

from __future__ import annotations

import abc
import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxsdp._cones.product import Product
from jaxsdp._linalg.blocks import select
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._problem.solution import Phase
from jaxsdp._runtime.target import count_of
from jaxsdp._verify import report
from jaxsdp._verify.errors import Gauge, Weights
from jaxsdp._verify.report import Row, Table


class Finishing(enum.IntEnum):
    """When a solve ends on an engine's Newton finish."""

    NEVER = 0
    IF_EXACT = 1  # only from a warm start, or for a `Goal` that `wants_exact`
    ALWAYS = 2


class Job(NamedTuple):
    """What stays the same throughout a solve."""

    sdp: Sdp
    gauge: Gauge
    max_iter: Array
    table: Table | None
    finishing: Finishing


class Goal(NamedTuple):
    """What one attempt aims at."""

    tol: Array
    weights: Weights
    scales: Scales  # in which a solution is expected to have size one
    may_restart: Array  # it may end early, once it outgrows its start
    embeds: Array  # from its start, so that its residuals fall no faster than its gap
    wants_exact: Array  # beyond `tol`, a point at rounding level


class Run(NamedTuple):
    state: Any  # the engine's own. Each of its arrays ends in the lanes.
    active: Array
    iterations: Array  # over all attempts
    history: Row | None
    latest: Row | None = None  # a ring of rows, for the host to print
    restarted_at: Any = None  # the iteration at which this attempt began, or -1 in the first

    def reported(self, job: Job, row: Row, stored: Array, printed: Array) -> Run:
        """With this iteration's row in the history of some lanes, and in the table of some."""
        history, latest, index = self.history, self.latest, self.iterations
        row = row.in_phase(Phase.RESTART, index == self.restarted_at)
        if job.table:
            job.table.show(row, index, printed)
        if latest:
            own = select(printed, row, jax.tree.map(lambda x: x * np.nan, row))
            latest = report.stored(latest, own, index % len(latest.value), stored)
        history = history and report.stored(history, row, index, stored)
        return self._replace(history=history, latest=latest)


class Budget(NamedTuple):
    iterations: Any  # or None, to the attempt's end
    spare: Any  # so many lanes may be left unfinished

    def is_busy(self, run: Run) -> Array:
        return count_of(run.active, run.iterations >= 0) > self.spare


class Shown(NamedTuple):
    """An attempt's best point. The verifier takes none of this on trust."""

    point: Point
    error: Array  # by the engine's own measure, which ends the attempt at `Goal.tol`
    ratios: Any = None  # see `rays.ratios`. Where one is finite, the point is meant as a ray.
    outgrown: Any = False  # see `Findings`
    drifted: Any = False
    is_exact: Any = False  # a polish would not improve it


@dataclasses.dataclass(frozen=True)
class Engine(abc.ABC):
    """Instances are hashable: they key the compilation cache."""

    forms_schur: ClassVar[bool] = True  # see `Structure`
    title: ClassVar[str] = "interior points"

    @abc.abstractmethod
    def start(self, job: Job, initial: Point | None) -> Any:
        """The state before the first iteration."""

    def completed(self, job: Job, initial: Point) -> Point:
        """A start that came without the inequalities' multipliers and the free variables."""
        return initial

    @abc.abstractmethod
    def iterate(self, job: Job, run: Run, goal: Goal, budget: Budget) -> Run:
        """One iteration. Lanes that end become inactive, and must go on showing the same point."""

    @abc.abstractmethod
    def show(self, job: Job, state: Any) -> Shown: ...

    def advance(self, job: Job, run: Run, goal: Goal, budget: Budget) -> Run:
        def goes_on(carry: tuple[Run, Any]) -> Array:
            return budget.is_busy(carry[0]) & (carry[1] is None or carry[1] > 0)

        def counted(carry: tuple[Run, Any]) -> tuple[Run, Any]:
            run, left = self.iterate(job, carry[0], goal, budget), carry[1]
            active = run.active & (run.iterations < job.max_iter)
            run = run._replace(active=active, iterations=run.iterations + active)
            return run, None if left is None else left - 1

        with jax.named_scope("iterations"):  # for profiles
            return lax.while_loop(goes_on, counted, (run, budget.iterations))[0]

    def restart(self, job: Job, state: Any, goal: Goal, goes_on: Array, large: Array) -> Any:
        """The state for a new goal: at the best point where it `goes_on`, and else at a start."""
        return state

    def current(self, job: Job, state: Any) -> Point:
        """The latest point, which a `Stepper` shows."""
        return self.show(job, state).point

    def iteration_limit(self, degree: int) -> Any:
        """An array, and no `int`, if it may depend on the `operands`."""
        return 200

    def suited_to(self, cone: Product, is_quadratic: bool, is_warm: bool) -> Engine:
        """The form of this engine for such a problem. Raises a ValueError if there is none."""
        return self

    def finishing(
        self, cone: Product, rows: int, polishes: bool, is_warm: bool, expects_derivative: bool
    ) -> Finishing:
        """For a problem with no `mu` and no quadratic term on the cones."""
        return Finishing.NEVER

    @property
    def stops_early(self) -> bool:
        """It may be stopped short of `tol` for a polish, and can go on if that fails."""
        return False

    @property
    def orders_weights(self) -> bool:
        """See `Structure`."""
        return True

    @property
    def is_verbatim(self) -> bool:
        """See `Structure`."""
        return False

    @property
    def depends_on_start(self) -> bool:
        """So `restart` may be asked to begin elsewhere."""
        return False

    @property
    def operands(self) -> tuple[Any, ...]:
        """Its numbers that enter a program as data, so that a new value compiles nothing."""
        return ()

    def with_operands(self, values: Sequence[Any]) -> Engine:
        return self

    def has_valid_operands(self) -> Any:
        return True
