"""What a front end knows of its problem, and a `Problem` does not say."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxsdp._problem.problem import Problem


class Ties(NamedTuple):
    """The last free variables stand for `roots` times the multipliers of `rows`."""

    rows: np.ndarray
    roots: Any


class Origin(NamedTuple):
    returns_X: bool = True  # the user gets `Solution.differentiable`
    watched: tuple[Any, Any, Any] | None = None  # (X, y, u): see `Sdp.watched`. X may be None.
    change: Problem | None = None  # see `Sdp.change`
    is_dual: bool = False  # the user's variables are y, and no P but that of the `ties` is given
    ties: Ties | None = None
    rounding: float = 0.0  # of the numbers that the data were made from, if their type hides it
    quadratic_rounding: float = 0.0  # likewise, for the quadratic term alone
    shares_program: bool = False  # with other problems, so it is not made for the rows' values
    # Where parameters enter the data: the problem for random values of them.
    sample: Problem | None = None


DIRECT = Origin()
