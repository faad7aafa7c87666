"""Derivatives by central differences in 80 digits, with none of the solver's code.

A problem is A X + v y = b, with X in a cone and S = C + w X - A'y complementary to it. X is flat:
one block of the named cone, and then two nonnegative numbers.
"""

import decimal
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

ALPHA = 0.25  # of the power cone
_DIGITS, _STEP, _CONVERGED = 80, Decimal("1e-22"), Decimal("1e-62")


class Data(NamedTuple):
    C: Any
    A: Any
    b: Any
    w: Any  # the weight of a quadratic term in X
    v: Any  # and of one in y


def _decimals(x: Any) -> np.ndarray:
    return np.vectorize(lambda entry: Decimal(float(entry)), [object])(x)


def _complementarity(cone: str, X: np.ndarray, S: np.ndarray) -> Any:
    if cone == "nonnegative":
        return X * S
    if cone == "second-order":
        return [X @ S, *(X[0] * S[1:] + S[0] * X[1:])]
    if cone == "semidefinite":
        X, S = X.reshape(3, 3), S.reshape(3, 3)
        return (X @ S + (X @ S).T + X - X.T).ravel()
    x, y, z = X  # on the curved boundary, with S along its normal
    if cone == "exponential":
        slope = (z / y).ln()
        return [y * slope - x, S[1] + S[0] * (slope - 1), S[2] + S[0] * y / z]
    alpha = Decimal(ALPHA)
    logs = alpha * x.ln() + (1 - alpha) * y.ln() - abs(z).ln()
    return [logs, S[0] * x + alpha * S[2] * z, S[1] * y + (1 - alpha) * S[2] * z]


def _conditions(cone: str, d: Data, point: np.ndarray) -> np.ndarray:
    X, y = np.split(point, [len(d.C)])
    S = d.C + d.w * X - y @ d.A
    own = _complementarity(cone, X[:-2], S[:-2])
    return np.array([*own, *(X[-2:] * S[-2:]), *(d.A @ X + d.v * y - d.b)])


def _inverse_jacobian(cone: str, d: Data, point: np.ndarray) -> np.ndarray:
    unit, here = _decimals(np.eye(len(point))), _conditions(cone, d, point)
    columns = [(_conditions(cone, d, point + _STEP**2 * e) - here) / _STEP**2 for e in unit]
    M = np.hstack([np.transpose(columns), unit])
    for k in range(len(M)):
        pivot = k + np.argmax(abs(M[k:, k]))
        M[[k, pivot]] = M[[pivot, k]]
        row = M[k] / M[k, k]
        M -= np.outer(M[:, k], row)
        M[k] = row
    return M[:, len(M) :]


def derivatives(cone: str, data: Data, direction: Data, start: np.ndarray) -> np.ndarray:
    """The solution (X, y) that is next to `start`, and its first and second derivative."""
    with decimal.localcontext(prec=_DIGITS):
        d, move, point = Data(*map(_decimals, data)), map(_decimals, direction), _decimals(start)
        for _ in range(12):
            inverse = _inverse_jacobian(cone, d, point)
            point = point - (step := inverse @ _conditions(cone, d, point))
            if abs(step).max() < _STEP:
                break

        def solution(d: Data) -> np.ndarray:
            z = point
            for _ in range(40):
                z = z - (step := inverse @ _conditions(cone, d, z))
                if abs(step).max() < _CONVERGED * abs(z).max():
                    return z
            raise ArithmeticError("The reference did not converge.")

        pairs = list(zip(d, move, strict=True))
        left, mid, right = (
            solution(Data(*(x + k * _STEP * dx for x, dx in pairs))) for k in (-1, 0, 1)
        )
        found = mid, (right - left) / (2 * _STEP), (right - 2 * mid + left) / _STEP**2
        return np.array(found, float)
