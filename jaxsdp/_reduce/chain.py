"""Reductions in a row, as a compiled program takes them: a static part, and a vector of numbers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._problem.sparse import Frozen
from jaxsdp._reduce.base import Reduction
from jaxsdp._reduce.linear import Linear
from jaxsdp._reduce.program import Answer, Data


class Tables(NamedTuple):
    reductions: tuple[Reduction, ...]
    values: Any  # of the last problem's rows, but for the leading ones if those are the user's
    in_cones: np.ndarray  # which of all those values are not in the free variables' columns

    def data(self, given: Data) -> list[Data]:
        """Of the given problem, and after each reduction."""
        found = [given]
        for reduction in self.reductions:
            found.append(reduction.posed(found[-1]))
        return found

    def start(self, data: Sequence[Data], point: Answer) -> Answer:
        for reduction, given in zip(self.reductions, data, strict=False):
            point = reduction.start(given, point)
        return point

    def answers(self, data: Sequence[Data], found: Answer, tol: Any) -> list[Answer]:
        """In the order of `data`."""
        answers = [found]
        for reduction, given in reversed(list(zip(self.reductions, data, strict=False))):
            answers.insert(0, reduction.solution(given, answers[0], tol))
        return answers

    def gradients(self, data: Sequence[Data], given: Answer) -> list[Answer]:
        """Of a function of the solution, in the order of `data`."""
        found = [given]
        for reduction, before, (b, c, _) in zip(self.reductions, data, data[1:], strict=False):
            found.append(reduction.watched(before, found[-1], Answer(c, b, c)))
        return found

    def determines(self, data: Sequence[Data], gradient: Answer, answers: Sequence[Answer]) -> Any:
        stages = zip(self.reductions, self.gradients(data, gradient), answers[1:], strict=False)
        return jnp.array([x.determines(own, found) for x, own, found in stages]).all()


@dataclasses.dataclass(frozen=True)
class Chain:
    """All of some `Tables` but their floating-point numbers."""

    tree: Any
    leaves: tuple[tuple[str, tuple[int, ...] | None], ...]  # each one's kind, and an array's shape
    integers: Frozen
    swaps: int
    loses_multipliers: bool
    keeps_values: bool  # the user's rows are traced, and lead the last problem's

    @classmethod
    def of(
        cls, reductions: Sequence[Reduction], rows: Linear, size: int, kept: int | None
    ) -> tuple[Chain, Any]:
        """And the numbers. `rows` are the last problem's, whose cones have that `size`."""
        tables = Tables(tuple(reductions), rows.values[kept:], rows.column < size)
        leaves, tree = jax.tree.flatten(tables)
        arrays = list(map(np.asarray, leaves))
        kinds = tuple(
            (x.dtype.kind, x.shape if isinstance(leaf, np.ndarray) else None)
            for x, leaf in zip(arrays, leaves, strict=True)
        )
        integers, numbers = (
            np.concatenate([x.ravel() for x in arrays if (x.dtype.kind == "f") == is_float])
            for is_float in (False, True)
        )
        swaps, loses = (
            sum(getattr(x, name) for x in reductions)
            for name in ("swaps_sides", "loses_multipliers")
        )
        return cls(tree, kinds, Frozen(integers), swaps, bool(loses), kept is not None), numbers

    def tables(self, numbers: Any) -> Tables:
        sources, used, leaves = (self.integers.arrays[0], numbers), [0, 0], []
        for kind, shape in self.leaves:
            side, size = int(kind == "f"), math.prod(shape or ())
            leaf = sources[side][used[side] : used[side] + size].reshape(shape or ())
            leaf = leaf if side else leaf.astype(bool if kind == "b" else np.int32)
            leaves.append(leaf.item() if shape is None and not side else leaf)
            used[side] += size
        return self.tree.unflatten(leaves)
