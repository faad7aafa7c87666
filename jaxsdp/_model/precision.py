"""Choose the types of a solve, and carry its data into them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._problem.checks import Checked
from jaxsdp._problem.origin import DIRECT, Origin
from jaxsdp._runtime.operand import Operand
from jaxsdp._runtime.traced import uses_x64

SINGLE = float(np.finfo(np.float32).eps)


@dataclasses.dataclass(frozen=True)
class Precision:
    working: np.dtype
    result: np.dtype
    rounding: float  # of the rows
    quadratic_rounding: float

    @property
    def uses_float64(self) -> bool:
        return bool(self.working == np.float64)

    def floated(self, x: Any) -> Any:
        """Concrete data in float64, traced data in the widest type that the program has."""
        real = np.float64
        if isinstance(x, jax.Array) and not (self.uses_float64 and uses_x64()):
            real = np.float32  # type: ignore[assignment]
        dtype = np.result_type(real, np.complex64) if jnp.iscomplexobj(x) else real
        return x.astype(dtype) if x.dtype != dtype else x

    def operand(self, parts: Sequence[Any]) -> Operand:
        """The parts joined along their first axis."""
        return self._joined([[x] for x in parts])

    def grid(self, rows: Sequence[Sequence[Any]], shape: tuple[int, int]) -> Operand:
        """The matrix of that shape made of these rows of matrices."""
        filled = any(x.size for row in rows for x in row)
        return self._joined([row for row in rows if row] if filled else [[np.zeros(shape)]])

    def _joined(self, rows: Sequence[Sequence[Any]]) -> Operand:
        """Traced and concrete parts are joined apart, so that the concrete are not rounded."""
        rows = [[self.floated(x) for x in row] for row in rows]
        parts = [x for row in rows for x in row]
        traced = [x for x in parts if isinstance(x, jax.Array)]

        def joined(xp: Any, dtype: Any) -> Any:
            def own(x: Any) -> Any:
                return x if isinstance(x, jax.Array) == (xp is jnp) else xp.zeros(x.shape, dtype)

            def join(arrays: list[Any], axis: int) -> Any:
                return xp.concatenate(arrays, axis) if arrays[1:] else arrays[0]

            return join([join(list(map(own, row)), 1) for row in rows], 0)

        known = Operand()
        if len(traced) < len(parts):
            known = Operand.exact(joined(np, np.float64), self.uses_float64)
        if not traced:
            return known
        plain = joined(jnp, traced[0].dtype)
        return Operand(plain if known.plain is None else plain + known.plain, known.words)


def _dtypes(tree: Any) -> list[np.dtype]:
    """The real floating-point types among the arrays. Python scalars adapt, as in JAX."""
    arrays = [x for x in jax.tree.leaves(tree) if not getattr(x, "weak_type", False) and x.size]
    return [jnp.finfo(x.dtype).dtype for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact)]


def rounding_of(tree: Any) -> float:
    """The relative rounding error of the coarsest type among the arrays."""
    return max((float(jnp.finfo(t).eps) for t in _dtypes(tree)), default=0.0)


def precision_of(p: Checked, working: np.dtype, origin: Origin = DIRECT) -> Precision:
    given = _dtypes((p.C, p.A, p.b, p.G, p.h, p.c, p.B, p.P))
    double = uses_x64() and working == np.float64
    double = double and (not given or max(t.itemsize for t in given) >= 8)
    least = max(float(np.finfo(working).eps), origin.rounding)
    rows = min(max(least, rounding_of((p.A, p.b, p.B))), SINGLE)
    terms = jax.tree.leaves((p.P, None if callable(p.quadratic) else p.quadratic))
    # A concrete term has been refused if it is worse, and its type may be wider than its source's.
    concrete = SINGLE * any(isinstance(x, np.ndarray) for x in terms)
    quadratic = max(least, rounding_of(terms), concrete, origin.quadratic_rounding)
    return Precision(working, np.dtype(np.float64 if double else np.float32), rows, quadratic)
