"""Linear matrix inequalities, solved as the dual of a `Problem`."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp._api.run import run_watched
from jaxsdp._problem import checks
from jaxsdp._problem.solution import Solution, exportable, figure_text, status_text
from jaxsdp._problem.sparse import Sparse, Triplets, frozen
from jaxsdp._reduce import sides
from jaxsdp._verify.report import Table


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
    differentiable: Array | bool = False

    def __repr__(self) -> str:
        return (
            f"LmiSolution({status_text(self.status)}, value {figure_text(self.value)}, x {self.x})"
        )


def solve_lmi(
    c: Any, F0: Any, F: Any, *, equalities: Any = None, quadratic: Any = None, **options: Any
) -> LmiSolution:
    """Minimise `c'x + x'P x / 2` with `F0 + sum x_i F_i` positive semidefinite and `E x = f`.

    Args:
        c: Shape `(m,)`.
        F0: In the forms of a `Problem`'s `C`.
        F: In the forms of its `A`.
        equalities: `(E, f)` of shapes `(k, m)` and `(k,)`.
        quadratic: `P`, positive semidefinite and of shape `(m, m)`. It and `E` may be sparse.
        **options: Those of `solve`. `initial` takes an earlier result of this function.

    Returns:
        A pytree with `x` `(m,)`, `value` and `status`; the multipliers `Z` (like `F0`) and `nu`
        `(k,)`, for which `(c + P x)_i - <F_i, Z> + (E'nu)_i = 0`; `differentiable`, true if
        `x` was polished and has a derivative; and the underlying `solution`.

    Examples:
        >>> result = jaxsdp.solve_lmi(np.ones(1), -np.diag([1.0, 3.0]), np.eye(2)[None])
        >>> round(float(result.x[0]), 5)
        3.0
    """
    c = checks.vector(c, "c")
    E, f = np.zeros((0, len(c)), bool), np.zeros(0, bool)
    if equalities is not None:
        E, f = checks.pair(equalities, "equalities", "(E, f)")
        f = checks.vector(f, "f")
        E = checks.matrix(frozen(E), (len(f), len(c)), "E")
    B = E.T if not isinstance(E, Sparse) else Triplets.of(E).transposed().sparse(len(c), len(f))
    cost = -1 * f.astype(int if f.dtype.kind in "bu" else f.dtype)
    P = None if quadratic is None else checks.convex(frozen(quadratic), len(c), "quadratic")
    problem, origin = sides.posed(F0, F, c, (cost, B), P)  # so y is -x
    if isinstance(options.get("initial"), LmiSolution):
        options["initial"] = options["initial"].solution
    generic = np.random.default_rng(0).uniform(1, 2, len(c))
    origin = origin._replace(watched=(None, generic, np.zeros(0)))
    method, table = (
        options.pop("method", "auto"),
        Table() if options.pop("verbose", 0) else None,
    )
    try:
        s, smooth = run_watched(problem, method, table=table, origin=origin, **options)
    except ValueError as error:
        raise ValueError(f"{error} (In solve_lmi, C is F0, A is F and b is c.)") from None
    status = sides.swapped_status(s.status)
    return LmiSolution(-s.y, -s.dual_value, status, s.X, -s.u[: len(f)], s, smooth)
