"""Linear matrix inequalities, solved as the dual of a `Problem`."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxsdp._api import checks
from jaxsdp._api.problem import Problem
from jaxsdp._api.solution import Solution, exportable, figure_text, status_text
from jaxsdp._api.solve import solve
from jaxsdp._api.sparse import frozen
from jaxsdp._driver.status import with_sides_swapped


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LmiSolution:
    """The result of `solve_lmi`. "Primal" in its status means the inequality itself."""

    x: Array
    value: Array
    status: Array
    Z: Any
    nu: Array
    solution: Solution

    def __repr__(self) -> str:
        return (
            f"LmiSolution({status_text(self.status)}, value {figure_text(self.value)}, x {self.x})"
        )


def solve_lmi(c: Any, F0: Any, F: Any, *, equalities: Any = None, **options: Any) -> LmiSolution:
    """Minimise `c'x` subject to `F0 + sum x_i F_i` positive semidefinite and `E x = f`.

    Args:
        c: Shape `(m,)`.
        F0, F: In the forms of a `Problem`'s `C` and `A`.
        equalities: `(E, f)` of shapes `(k, m)` and `(k,)`.
        **options: Those of `solve`. `initial` takes an earlier result of this function.

    Returns:
        A pytree with `x` `(m,)`, `value` and `status`; the multipliers `Z` (like `F0`) and `nu`
        `(k,)`, for which `c_i - <F_i, Z> + (E'nu)_i = 0`; and the underlying `solution`.

    Example:
        >>> result = jaxsdp.solve_lmi(np.ones(1), -np.diag([1.0, 3.0]), np.eye(2)[None])
        >>> round(float(result.x[0]), 5)
        3.0
    """
    c, free = checks.vector(c, "c"), None
    if equalities is not None:
        E, f = checks.pair(equalities, "equalities", "(E, f)")
        f = checks.vector(f, "f")
        E = checks.expect_shape(
            checks.densified(checks.array(frozen(E), "E", real=True)), (len(f), len(c)), "E"
        )
        free = -1 * f.astype(int if f.dtype.kind in "bu" else f.dtype), E.T
    if isinstance(options.get("initial"), LmiSolution):
        options["initial"] = options["initial"].solution
    try:
        s = solve(Problem(F0, F, c, free=free), **options)
    except ValueError as error:
        raise ValueError(f"{error} (In solve_lmi, C is F0, A is F and b is c.)") from None
    return LmiSolution(-s.y, -s.dual_value, with_sides_swapped(s.status), s.X, -s.u, s)
