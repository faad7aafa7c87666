"""From a program's operands to the problem that is iterated on."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._loop.task import Operands, Task
from jaxsdp._model import equilibrate
from jaxsdp._model.added import penalise_padding
from jaxsdp._model.assembly import assemble, is_valid, spread
from jaxsdp._model.convexity import convexified
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.layout import Layout
from jaxsdp._model.sdp import Point, Sdp
from jaxsdp._reduce.redundant import Independent, needed_columns, needed_rows


class Setup(NamedTuple):
    """What it takes a search to find. With it, the problem can be prepared again cheaply."""

    scales: Scales
    independent: Independent
    valid: Array


def packed_point(layout: Layout, lane_count: int, *flats: Array) -> Point:
    X, y, S, u = (spread(x, lane_count) for x in flats)
    one = jnp.ones_like(y[0])
    return Point(layout.pack(X), y, layout.pack(S), u, one, one)


def scaled_problem(
    task: Task, operands: Operands, lane_count: int, known: Setup | None = None
) -> tuple[Sdp, Sdp, Setup]:
    """As `prepare`, before any search for rounded copies."""
    layout, inputs = Layout(task.structure), operands.inputs
    user = assemble(layout, inputs, task.quadratic, lane_count)
    user, is_convex = convexified(user, inputs.weights, task.quadratic_rounding)
    if (change := operands.change) is not None:
        user = dataclasses.replace(user, change=assemble(layout, change, None, lane_count))
    if operands.watched is not None:
        X, y, u = operands.watched
        user = dataclasses.replace(user, watched=packed_point(layout, lane_count, X, y, 0 * X, u))
    scales = known.scales if known else equilibrate.find_scales(user, operands.balance)
    sdp = penalise_padding(equilibrate.scaled(user, scales))
    valid = known.valid if known else spread(is_valid(layout, inputs) & is_convex, lane_count)
    return user, sdp, Setup(scales, known.independent if known else Independent(), valid)


def prepare(
    task: Task, operands: Operands, lane_count: int, known: Setup | None = None
) -> tuple[Sdp, Sdp, Setup]:
    """The user's problem, the one that is iterated on, and what leads from one to the other."""
    user, sdp, setup = scaled_problem(task, operands, lane_count, known)
    if task.is_rounded and not known:
        columns = needed_columns(sdp, task.rounding) if task.is_dual else None
        setup = setup._replace(independent=Independent(needed_rows(sdp, task.rounding), columns))
    return user, setup.independent.applied(sdp), setup
