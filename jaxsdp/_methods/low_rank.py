"""The public `LowRank`."""

from __future__ import annotations

import dataclasses
import numbers
from typing import ClassVar


@dataclasses.dataclass(frozen=True)
class LowRank:
    """Work on `X = R R'`, for large problems whose solutions have a low rank.

    It takes semidefinite, Hermitian and nonnegative blocks, inequalities and free variables.

    Args:
        rank: The most columns of `R`. With `None` they grow as needed. Inside `jit` they are fixed.
        factored: Return each matrix block of `X` as its `R`, and `S` as `None`. Nothing as large
            as a block is then made.

    Examples:
        >>> problem = jaxsdp.Problem(np.diag([2.0, 3.0]), np.eye(2)[None], np.ones(1))
        >>> R = jaxsdp.solve(problem, jaxsdp.LowRank(rank=1, factored=True)).X
        >>> abs(R).round(3).tolist()
        [[1.0], [0.0]]
    """

    name: ClassVar[str] = "low-rank"
    measure: ClassVar[str] = "|S R| / |R|"
    rank: int | None = None
    factored: bool = False

    def __post_init__(self) -> None:
        if self.rank is not None and (not isinstance(self.rank, numbers.Integral) or self.rank < 1):
            raise ValueError(f"rank must be None or a whole number, at least 1, not {self.rank!r}.")
