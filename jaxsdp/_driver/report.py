"""The figures of each iteration: stored as a history, or printed."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._driver.monitor import Figures, Monitor


class History(NamedTuple):
    """One array per figure. Entry k is iterate k, and unused ones are NaN."""

    value: Array
    dual_value: Array
    gap: Array  # <X, S>
    primal_error: Array
    dual_error: Array
    gap_error: Array
    primal_step: Array  # the step that led here
    dual_step: Array
    measure: Array  # the method's own; NaN at the last iterate, from which no step is planned


def row(monitor: Monitor, f: Figures, steps: Array, measure: Array) -> History:
    value, dual_value = f.values / monitor.user.unit
    primal, _, dual, _, difference, product = monitor.dimacs(f)
    gap, gap_error = (
        f.gap / (monitor.user.unit * f.tau**2),
        jnp.maximum(jnp.abs(difference), product),
    )
    return History(value, dual_value, gap, primal, dual, gap_error, steps[0], steps[1], measure)


def blank_history(length: int, like: Array) -> History:
    return History(*[jnp.full((length, len(like)), jnp.nan, like.dtype)] * len(History._fields))


def stored(history: History, row: History, index: Array, active: Array) -> History:
    where = jnp.where(active, index, len(history.value)), jnp.arange(len(index))
    return jax.tree.map(lambda column, x: column.at[where].set(x, mode="drop"), history, row)


@dataclasses.dataclass(frozen=True)
class Table:
    """Prints one line per iteration. A file may have the sides `swapped`, and its own `sign`."""

    swapped: bool = False
    sign: int = 1

    def in_own_terms(self, row: History) -> History:
        row = row._replace(value=self.sign * row.value, dual_value=self.sign * row.dual_value)
        if not self.swapped:
            return row
        return row._replace(
            value=row.dual_value,
            dual_value=row.value,
            primal_error=row.dual_error,
            dual_error=row.primal_error,
            primal_step=row.dual_step,
            dual_step=row.primal_step,
        )

    def print_line(self, iteration: int, row: History) -> None:
        row = self.in_own_terms(row)
        if iteration == 0:
            print(
                "iter          primal            dual  p error  d error  gap error  p step  d step"
            )
        print(
            f"{iteration:4d} {row.value:15.8e} {row.dual_value:15.8e} {row.primal_error:8.1e} "
            f"{row.dual_error:8.1e} {row.gap_error:10.1e} "
            f"{row.primal_step:7.3f} {row.dual_step:7.3f}"
            + "  restart"
            * bool(iteration and row.primal_step == row.dual_step == 0),
            flush=True,
        )

    def show(self, row: History, iterations: Array, active: Array) -> None:
        """Print from inside the compiled loop."""
        dtype = row.value.dtype

        def receive(words: Array, iterations: Array, active: Array) -> None:
            figures = np.ascontiguousarray(words).view(dtype).reshape(len(History._fields), -1)
            for lane in np.flatnonzero(active):
                self.print_line(int(np.asarray(iterations)[lane]), History(*figures[:, lane]))

        # The callback runs outside the solver's float64 scope, so the figures travel as bits.
        words = jax.lax.bitcast_convert_type(jnp.stack(row), jnp.uint32)
        jax.debug.callback(receive, words, iterations, active)
