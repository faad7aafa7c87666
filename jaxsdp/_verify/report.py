"""The figures of each iteration: stored as a history, or printed."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._model.real_form import namespace
from jaxsdp._problem.solution import History, Phase
from jaxsdp._reduce import sides
from jaxsdp._verify.errors import Figures, Gauge, relative_errors


class Row(NamedTuple):
    """The fields of `History`, and a `Phase`. All are floats, and NaN where they are unused."""

    value: Any
    dual_value: Any
    gap: Any
    primal_error: Any
    dual_error: Any
    gap_error: Any
    primal_step: Any
    dual_step: Any
    measure: Any
    phase: Any

    def in_phase(self, phase: Phase, lanes: Array) -> Row:
        return self._replace(phase=jnp.where(lanes, int(phase), self.phase))

    def published(self) -> tuple[History, Any]:
        """As `Solution.history` and `Solution.phases`."""
        xp = namespace(self.phase)
        return History(*self[:-1]), xp.nan_to_num(self.phase, nan=Phase.UNUSED).astype(np.int32)


def row(gauge: Gauge, f: Figures, steps: Array, measure: Array) -> Row:
    value, dual_value = f.values / gauge.user.unit
    primal, dual, difference, product = relative_errors(f, gauge.user)
    gap, gap_error = (
        f.gap / (gauge.user.unit * f.tau**2),
        jnp.maximum(jnp.abs(difference), product),
    )
    ordinary = jnp.zeros_like(value)
    return Row(
        value, dual_value, gap, primal, dual, gap_error, steps[0], steps[1], measure, ordinary
    )


def blank_history(length: int, like: Array) -> Row:
    return Row(*[jnp.full((length, len(like)), jnp.nan, like.dtype)] * len(Row._fields))


def stored(history: Row, row: Row, index: Array, active: Array) -> Row:
    where = jnp.where(active, index, len(history.value)), jnp.arange(len(index))
    return jax.tree.map(lambda column, x: column.at[where].set(x, mode="drop"), history, row)


@dataclasses.dataclass(frozen=True)
class Table:
    """Prints one line per iteration. A file may have the sides `swapped`, and its own `sign`."""

    swapped: bool = False
    sign: int = 1
    constant: float = 0.0  # that reductions have taken out of the objective
    heading: tuple[str, ...] = ()

    def headed(self, line: str) -> Table:
        return dataclasses.replace(self, heading=(*self.heading, line))

    def after(self, reports: tuple[str, ...], swaps: bool, constant: float | None) -> Table:
        """For the problem that reductions have posed. The `constant` is None if it is traced."""
        note = ("The objectives below may lack a constant.",) * (constant is None)
        sign = -self.sign if swaps else self.sign
        return Table(
            self.swapped != swaps, sign, float(constant or 0), self.heading + reports + note
        )

    def as_in_the_file(self, row: Any) -> Any:
        """For a `Row` or a `History`."""
        value, dual_value = (self.sign * (x + self.constant) for x in row[:2])
        row = row._replace(value=value, dual_value=dual_value)
        return sides.swapped_history(row) if self.swapped else row

    def print_line(self, iteration: int, row: Row) -> None:
        row = self.as_in_the_file(row)
        if iteration == 0 and row.phase == Phase.ORDINARY:
            for line in self.heading:
                print(line)
            print(
                "iter          primal            dual  p error  d error  gap error  p step  d step"
            )
        print(
            f"{iteration:4d} {row.value:15.8e} {row.dual_value:15.8e} {row.primal_error:8.1e} "
            f"{row.dual_error:8.1e} {row.gap_error:10.1e} "
            + f"{row.primal_step:7.3f} {row.dual_step:7.3f}" * (not np.isnan(row.primal_step))
            + "  restart" * bool(row.phase == Phase.RESTART),
            flush=True,
        )

    def print_ring(self, rows: np.ndarray, first: int, last: int) -> None:
        """Those iterations, of which k is in column k modulo their number, unless that is NaN."""
        for iteration in range(first, last + 1):
            if not np.isnan(row := rows[:, iteration % rows.shape[1]]).all():
                self.print_line(iteration, Row(*row))

    def show(self, row: Row, iterations: Array, active: Array) -> None:
        """Print from inside the compiled loop."""
        dtype = row.value.dtype

        def receive(words: Array, iterations: Array, active: Array) -> None:
            figures = np.ascontiguousarray(words).view(dtype).reshape(len(Row._fields), -1)
            for lane in np.flatnonzero(active):
                self.print_line(int(np.asarray(iterations)[lane]), Row(*figures[:, lane]))

        # The callback runs outside the solver's float64 scope, so the figures travel as bits.
        words = jax.lax.bitcast_convert_type(jnp.stack(row), jnp.uint32)
        jax.debug.callback(receive, words, iterations, active)
