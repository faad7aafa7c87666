"""The public `solve`."""

from __future__ import annotations

from typing import Any

from jaxsdp._api.run import run
from jaxsdp._engines.interior.method import Method
from jaxsdp._methods.low_rank import LowRank
from jaxsdp._methods.splitting import Splitting
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._verify.report import Table


def solve(
    problem: Problem,
    method: str | Method | LowRank | Splitting = "auto",
    *,
    tol: Any = None,
    max_iter: int | None = None,
    mu: Any = 0.0,
    initial: Solution | tuple[Any, Any, Any] | None = None,
    polish: bool | None = None,
    verbose: bool = False,
    history: bool = False,
    precision: str = "float64",
    presolve: bool = True,
    time_limit: float | None = None,
) -> Solution:
    """Solve one problem. For a batch, a derivative or a compiled program, transform this function.

    Args:
        problem: See `Problem` for the shapes.
        method: `"auto"` chooses among interior points, `"mehrotra"`, `"low-rank"` and
            `"splitting"`. The papers' methods are `"short-step"`, `"long-step"`,
            `"wide-neighborhood"`, `"self-regular"`, `"dikin-newton"` and `"target-following"`.
            Or give a method object.
        tol: The bound on all six DIMACS errors, on the given and on the equilibrated data.
            The default is 1e-8, or 1e-4 with `precision="float32"`.
        max_iter: The default suits the method.
        mu: Above 0, return the point of the central path with `X S = mu I`. May be traced.
            With one number a block, in the structure of `C`, each block's `log det` is subtracted
            from the objective with that weight. `value` leaves those terms out.
        initial: A warm start: an earlier `Solution`, or a point `(X, y, S)`.
        polish: Finish with Newton steps that take `X` from an error near `sqrt(tol)` to rounding
            level. By default only a solve that is being differentiated is polished.
        verbose: Print one line per iteration.
        history: Record each iteration's figures in `Solution.history`. Under `jit` or `vmap`,
            give a `max_iter` to keep more than 2,000 iterations.
        precision: Of the arithmetic, `"float64"` or `"float32"`, whether or not x64 is enabled.
        presolve: Solve a smaller problem in place of this one, where the data allow that. The
            answer is still verified on the given data.
        time_limit: Seconds, apart from compiling, after which the best point so far is returned
            with `ITERATION_LIMIT`. It is refused inside `jit`.

    Raises:
        ValueError: A shape does not fit, concrete data are not finite, or memory is too small.
        KeyboardInterrupt: After Ctrl-C. Its `solution` is a lone solve's best point, or None.

    Examples:
        >>> def least_eigenvalue(C):
        ...     return jaxsdp.solve(jaxsdp.Problem(C, np.eye(2)[None], np.ones(1))).value
        >>> jax.grad(least_eigenvalue)(jnp.diag(jnp.array([1.0, 2.0]))).round(3).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    return run(
        problem,
        method,
        tol=tol,
        max_iter=max_iter,
        mu=mu,
        initial=initial,
        polish=polish,
        table=Table() if verbose else None,
        history=history,
        precision=precision,
        presolve=presolve,
        time_limit=time_limit,
    )
