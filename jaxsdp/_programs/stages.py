"""A lone solve outside `jit`: the driver's steps as separate programs, which Python calls in turn.

So they compile side by side, a restart or a certificate costs nothing until there is one, and
between two calls Python can print, or be interrupted.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._driver import report
from jaxsdp._driver.driver import Driver, State, Verdict
from jaxsdp._driver.iteration import Attempt, Goal
from jaxsdp._driver.report import History, Table
from jaxsdp._driver.restarts import BY_SIZES, Next
from jaxsdp._model.sdp import Sdp
from jaxsdp._programs.prepare import Setup, driver_for
from jaxsdp._programs.results import outputs
from jaxsdp._programs.task import Task
from jaxsdp._runtime.compiler import solving_time

_RING = 64  # rows of the table
# Seconds between two returns to Python. Each call maps its working memory afresh, which can cost
# half an iteration. Ctrl-C ends the wait at once, but the call runs on to its end.
_SLICE, _PRINTED_SLICE = 3.0, 1.0


class _News(NamedTuple):
    flags: Array  # the iterations so far, and whether the attempt goes on
    latest: History | None


def _print(table: Table, latest: History, first: int, last: int) -> None:
    columns = np.array(jax.device_get(latest))[..., 0]
    for iteration in range(first, last + 1):
        if not np.isnan(row := columns[:, iteration % _RING]).all():
            table.print_line(iteration, History(*row))


@dataclasses.dataclass(frozen=True)
class Stages:
    task: Task
    keep_state: bool

    def _driver(self, leaves: list[Array], known: Setup | None) -> tuple[Driver, Sdp, Setup]:
        return driver_for(self.task, self.task.read(leaves), 1, self.keep_state, known=known)

    def begin(self, leaves: list[Array]) -> tuple[Setup, State]:
        driver, _, setup = self._driver(leaves, None)
        return setup, driver.init()

    def iterate(
        self,
        leaves: list[Array],
        setup: Setup,
        attempt: Attempt,
        goal: Goal,
        until: Array,
        logs: bool,
    ) -> tuple[Attempt, _News]:
        iteration = self._driver(leaves, setup)[0].iteration
        latest = report.blank_history(_RING, goal.tol) if logs else None
        attempt = iteration.run(attempt._replace(latest=latest), goal, until)
        flags = attempt.iterations[0], iteration.is_busy(attempt)
        return attempt._replace(latest=None), _News(jnp.stack(flags), attempt.latest)

    def review(
        self, leaves: list[Array], setup: Setup, state: State, is_usual: bool
    ) -> tuple[Verdict, Array, list[Array]]:
        """Also whether it left out something needed, and the outputs if the solve stops here."""
        driver, user, _ = self._driver(leaves, setup)
        review = driver.review(state, is_usual)
        verdict = driver.verdict(state, review)
        result = driver.result(state._replace(record=verdict.record))
        results = outputs(self.task, driver, user, setup, result, self.keep_state)
        return verdict, review.incomplete, results

    def resume(
        self, leaves: list[Array], setup: Setup, state: State, verdict: Verdict, by_sizes: bool
    ) -> State:
        driver = self._driver(leaves, setup)[0]
        return driver.resumed(state, verdict, driver.review(state) if by_sizes else None)

    def solve(self, compiled: Callable[..., Any], leaves: list[Any], table: Table | None) -> Any:
        """See `InStages.in_stages`."""
        linearises = self.task.purpose(self.keep_state).linearises

        def program(stage: Any, shapes: Callable[[], Any], **flags: bool) -> Any:
            name = "-".join([stage.__name__, *(flag for flag, on in flags.items() if on)])
            factors = stage == self.iterate or (stage == self.review and linearises)
            return compiled(name, functools.partial(stage, **flags), shapes, factors)

        begin = program(self.begin, tuple)
        iterate = program(
            self.iterate,
            lambda: (begin.shapes[0], *begin.shapes[1][:2], np.int32(0)),
            logs=table is not None,
        )
        review = program(self.review, lambda: begin.shapes, is_usual=True)
        (setup, state), done, pace = begin(leaves), 0, 1 / max(self.task.iteration_time, 1e-4)
        seconds, most = (_PRINTED_SLICE, _RING - 1) if table else (_SLICE, 10**6)
        while True:
            first, began = done, solving_time()
            count = max(min(int(seconds * pace), most), 1)
            attempt, news = iterate(leaves, setup, *state[:2], np.int32(first + count))
            state, (done, is_busy) = state._replace(attempt=attempt), news.flags.tolist()
            if table:
                _print(table, news.latest, first, done - is_busy)
            if is_busy:
                pace = count / (solving_time() - began)
                continue
            verdict, incomplete, results = review(leaves, setup, state)
            if incomplete.item():
                complete = program(self.review, lambda: begin.shapes, is_usual=False)
                verdict, _, results = complete(leaves, setup, state)
            if (chosen := verdict.chosen.item()) == Next.STOP:
                return results
            resume = program(
                self.resume,
                lambda: (*begin.shapes, review.shapes[0]),
                by_sizes=chosen in BY_SIZES,
            )
            state = resume(leaves, setup, state, verdict)
