"""The public `Splitting`."""

from __future__ import annotations

import dataclasses
from typing import ClassVar


@dataclasses.dataclass(frozen=True)
class Splitting:
    """Project on the cones and on the equations in turn, for problems with very many rows.

    It forms no Schur matrix, and takes every cone and quadratic term.

    Examples:
        >>> problem = jaxsdp.Problem(np.diag([2.0, 3.0]), np.eye(2)[None], np.ones(1))
        >>> round(float(jaxsdp.solve(problem, jaxsdp.Splitting()).value), 6)
        2.0
    """

    name: ClassVar[str] = "splitting"
    measure: ClassVar[str] = "sigma"
