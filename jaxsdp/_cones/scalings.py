"""The search directions that come from frames."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from jaxsdp._cones.base import Closing, Frame


class Framed(NamedTuple):
    """H(Z) = R (E * R'Z R) R', with E = 1 if it is None."""

    frame: Frame[Any]
    E: Any

    def apply(self, Z: Any) -> Any:
        Z = self.frame.into(Z)
        return self.frame.out_of(Z if self.E is None else self.frame.weighted(self.E, Z))

    def lift(self, rows: Any, y: Array) -> Any:
        return self.apply(rows.adjoint(y))

    def schur(self, rows: Any) -> Any:
        return self.frame.schur(rows, self.E)


class NesterovTodd:
    """The complementarity equation of a symmetric cone, in the frame where X = S = diag(v).

    Its scaling can absorb a `curvature` q, which stands in for a quadratic term.
    """

    def __init__(self, cone: Any, factors: Any, residual: Any, curvature: Any = None) -> None:
        self._cone, (self._frame, self._v) = cone, cone.nesterov_todd(factors)
        self.scaling = Framed(self._frame, None)
        self.inverse = self._frame.compose(1 / self._v)
        self.of_residual = self.scaling.apply(residual)
        if curvature is not None:
            self.scaling = Framed(*cone.damped(self._frame, curvature))

    def second_order(self, dX: Any, dual: Any, dS: Any, centre: Any) -> tuple[Any, None]:
        cone, frame, v = self._cone, self._frame, self._v
        dS = frame.into(dS)
        dX = frame.diagonal(-v if centre is None else centre / v - v) - dS
        term = cone.symmetric(cone.product(dX, dS))
        return frame.out_of(frame.weighted(cone.pairs(v, lambda a, b: 2 / (a + b)), term)), None

    # Each pass of the finish projects X - S on the cone, as a semismooth Newton step does.

    def opened(self, X: Any, S: Any) -> Closing:
        X, projected = self._cone.split(X, S, None, self._frame)[:2]
        return Closing(X, (S, projected - S))

    def predicted(self, state: Closing) -> Any:
        return state.X + self.scaling.apply(state.memory[1])

    def corrected(self, state: Closing, predicted: Any, rows: Any, dy: Array) -> Closing:
        change = rows.adjoint(dy)
        return self.opened(predicted + self.scaling.apply(change), state.memory[0] - change)
