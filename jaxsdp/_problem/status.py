"""How a solve ended."""

import enum
from typing import Any

INACCURATE_TOL = 1e-4


class Status(enum.IntEnum):
    """The values of `Solution.status`, which is an integer array of shape `()`.

    - `OPTIMAL`: the returned point meets `tol`.
    - `INACCURATE`: no more progress; the best point seen meets 1e-4. If a problem has no interior,
      that may hold only for one side and the value.
    - `PRIMAL_INFEASIBLE`: `y`, `z` and `S` hold a certificate with `b'y - h'z = 1`.
    - `DUAL_INFEASIBLE`: `X` and `u` hold a ray along which the objective falls by 1.
    - `ITERATION_LIMIT`, `STALLED`: the best point seen is returned, with its errors.
    - `INVALID_INPUT`: traced data held a NaN or an infinity.

    Examples:
        >>> jaxsdp.Status(0).name
        'OPTIMAL'
    """

    OPTIMAL = 0
    INACCURATE = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    ITERATION_LIMIT = 4
    STALLED = 5
    INVALID_INPUT = 6


def is_solved(status: Any) -> Any:
    return (status == Status.OPTIMAL) | (status == Status.INACCURATE)


def is_ray(status: Any) -> Any:
    return (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)
