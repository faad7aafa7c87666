"""Pad a small problem to one of a few sizes, so that problems of many sizes share a program.

A block gets new indices with a cost and no constraint, so X is zero there, and S is definite. New
equations read 0 = 0, and new inequalities have no bound. None of that changes a solution.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxsdp._model.real_form import namespace
from jaxsdp._model.standard import SCANNED_SIZE
from jaxsdp._problem.checks import Checked, densified
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Variables

_LEAST_ORDER = 4


def _rung(size: int, least: int, growth: int) -> int:
    while least < size:
        least *= growth
    return least


def _padded(x: Any, shape: Sequence[int], value: Any = 0) -> Any:
    widths = [(0, new - old) for old, new in zip(x.shape, shape, strict=True)]
    return namespace(x, value).pad(x, widths, constant_values=value)


def _new_identity(C: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The identity on the indices that a block gains."""
    if shape == C.shape:
        return np.zeros(shape, bool)
    is_new = np.arange(shape[0]) >= len(C)
    return is_new if C.ndim == 1 else np.diag(is_new)


def _held(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def _largest(arrays: Sequence[Any]) -> Any:
    sizes = [abs(_held(x)).max(initial=0) for x in arrays]
    return functools.reduce(namespace(*sizes).maximum, sizes)


class Padding:
    def __init__(self, p: Checked, shapes: list[tuple[int, ...]], rows: int, bounds: int) -> None:
        self._given, self._shapes, self._rows, self._bounds = p, shapes, rows, bounds
        self.marks = list(map(_new_identity, p.C, shapes))
        largest = _largest([*p.C, p.c])
        self._cost = largest + 1.0 * (largest == 0)
        self.dual_error_share = (1 + largest) / (1 + self._cost)  # that the padded problem shows
        self._stiffness = [_largest([w]) for w in p.quadratic or ()]
        weights = list(map(_padded, p.quadratic or (), shapes, self._stiffness))

        def stacks(blocks: list[Any], old: int, new: int) -> list[Any]:
            return [
                _padded(densified(x).reshape(old, *C.shape), (new, *shape))
                for x, C, shape in zip(blocks, p.C, shapes, strict=True)
            ]

        inequalities, free = None, None
        if p.G is not None:
            h = p.h if p.h.dtype.kind == "f" else 1.0 * p.h
            inequalities = stacks(p.G, len(h), bounds), _padded(h, [bounds], np.inf)
        if len(p.c):
            P = None if p.P is None else densified(p.P)
            free = p.c, _padded(densified(p.B), (rows, len(p.c))), P
        self.problem = Problem(
            self._with_costs(p.C),
            stacks(p.A, len(p.b), rows),
            _padded(p.b, [rows]),
            quadratic=weights or None,
            inequalities=inequalities,
            free=free,
            cones=p.cones,
        )

    @classmethod
    def of(cls, given: Checked) -> Self | None:
        shapes = [
            C.shape if cone else (_rung(len(C), _LEAST_ORDER, 2),) * C.ndim
            for C, cone in zip(given.C, given.cones, strict=True)
        ]
        least = 2 * max(shape[0] for shape in shapes)
        rows, bounds = _rung(len(given.b), least, 4), len(given.h) and _rung(len(given.h), least, 4)
        is_small = (rows + bounds) * (sum(map(math.prod, shapes)) + len(given.c)) < SCANNED_SIZE
        return (
            cls(given, shapes, rows, bounds) if is_small and not callable(given.quadratic) else None
        )

    def _with_costs(self, blocks: Sequence[Any]) -> list[Any]:
        def with_cost(x: Any, mark: np.ndarray) -> Any:
            added = self._cost * mark
            return _padded(x, mark.shape) + (
                added.astype(x.dtype) if x.dtype.kind in "fc" else added
            )

        return list(map(with_cost, blocks, self.marks))

    def start(self, given: Variables) -> Variables:
        X, y = list(map(_padded, given.X, self._shapes)), _padded(given.y, [self._rows])
        return Variables(X, y, self._with_costs(given.S), _padded(given.z, [self._bounds]), given.u)

    def solution(self, reduced: Variables) -> Variables:
        p = self._given
        X, S = (
            [x[tuple(map(slice, C.shape))] for x, C in zip(side, p.C, strict=True)]
            for side in (reduced.X, reduced.S)
        )
        return Variables(X, reduced.y[: len(p.b)], S, reduced.z[: len(p.h)], reduced.u)

    def objective(self, X: Sequence[Any]) -> tuple[Any, Any]:
        """The linear and the quadratic term that the new indices add. They vanish with `mu`."""
        new = [(x * mark).real for x, mark in zip(X, self.marks, strict=True)]
        squares = (w * (x * x).sum() / 2 for w, x in zip(self._stiffness, new, strict=False))
        return self._cost * sum(x.sum() for x in new), sum(squares)
