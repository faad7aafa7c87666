"""Count the statuses of planted problems: smoothed ones, centres, and ones with no solution."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxsdp
from benchmarks import checks, common
from benchmarks.problems import Planted, Shape, planted, symmetric
from jaxsdp import Problem, Status
from jaxsdp._methods.registry import METHODS

CONES = {
    "linear": Shape((-8,), 4, free=1),
    "second-order": Shape((), 7, cones=((3, 3),)),
    "semidefinite": Shape((4,), 5),
    "exponential": Shape((), 6, exponential=3),
    "power": Shape((), 6, alpha=(0.2, 0.5, 0.9)),
}
OUTCOMES = {
    "infeasible": Status.PRIMAL_INFEASIBLE,
    "contradictory": Status.PRIMAL_INFEASIBLE,
    "unbounded": Status.DUAL_INFEASIBLE,
}


def with_interiors(count: int, n: int = 4, m: int = 5, seed: int = 0) -> Problem:
    """A batch that is strictly feasible on both sides, and whose first row fixes the trace."""
    rng = np.random.default_rng(seed)
    A, roots = (
        symmetric(rng.standard_normal((count, m, n, n))),
        rng.standard_normal((2, count, n, n)),
    )
    A[:, 0], (X, S) = np.eye(n), roots @ roots.mT / n + 0.1 * np.eye(n)
    C = S + np.einsum("bk,bkij->bij", rng.standard_normal((count, m)), A)
    return Problem(C, A, np.einsum("bkij,bij->bk", A, X))


def central_failures(count: int) -> Iterator[tuple[str, int]]:
    """A member fails unless it is OPTIMAL and the eigenvalues of X S are the ones asked for."""
    batch, weights = with_interiors(count), np.arange(1.0, 5)
    cases: dict[str, tuple[Callable[[Problem], Any], Any]] = {
        f"mu = {mu}": (functools.partial(jaxsdp.solve, mu=mu), mu) for mu in (0.1, 1.0, 10.0)
    }
    cases["analytic centre"] = jaxsdp.analytic_center, 1.0
    cases["weighted centre"] = (
        functools.partial(jaxsdp.weighted_center, W=np.diag(weights)),
        weights,
    )
    for name, (run, wanted) in cases.items():
        found = jax.device_get(jax.vmap(run)(batch))
        products = np.sort(np.linalg.eigvals(found.X @ found.S).real)
        is_right = (found.status == Status.OPTIMAL) & (abs(products / wanted - 1).max(1) < 1e-4)
        yield name, int((~is_right).sum())


def without_solution(seed: int, shape: Shape, outcome: str) -> Planted:
    if outcome != "contradictory":
        return planted(seed, shape, outcome)
    p = planted(seed, shape)  # its last row becomes the sum of the first two, but not in b
    for x in (*p.A, p.B, p.b):
        x[-1] = x[0] + x[1]
    p.b[-1] += 1
    p.C[:], p.c[:] = [S + np.tensordot(p.y, A, 1) for S, A in zip(p.S, p.A, strict=True)], p.y @ p.B
    return p


def proofs(shape: Shape, method: str, count: int) -> Iterator[int]:
    """For each of the outcomes, how many get its status and a certificate that holds."""
    members = [without_solution(k, shape, o).problem() for o in OUTCOMES for k in range(count)]
    batch = jax.tree.map(lambda *x: np.stack(x), *members)
    found = jax.device_get(jax.vmap(lambda p: jaxsdp.solve(p, method))(batch))

    def is_proved(k: int, status: Status) -> bool:
        own, primal = jax.tree.map(lambda x: x[k], found), status == Status.PRIMAL_INFEASIBLE
        return own.status == status and checks.certificate_error(members[k], own, primal) <= 1e-6

    for index, status in enumerate(OUTCOMES.values()):
        yield sum(is_proved(index * count + k, status) for k in range(count))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="for each mu and centre")
    parser.add_argument("--rays", type=int, default=200, help="for each cone, method and outcome")
    args = parser.parse_args()
    common.configure(args)
    report, is_short = common.Report(args.out, "statuses"), False
    report.table("wanted", "problems", "failures")
    for name, failures in central_failures(args.count):
        report.row(name, args.count, failures)
        is_short |= failures > 0
    report.table("cone", "method", *(f"{outcome}, proved of {args.rays}" for outcome in OUTCOMES))
    for cone, shape in CONES.items():
        for method in ["mehrotra"] if shape.exponential or shape.alpha else METHODS:
            report.row(cone, method, *(counts := list(proofs(shape, method, args.rays))))
            is_short |= min(counts) < 0.99 * args.rays
    raise SystemExit(int(is_short))


if __name__ == "__main__":
    main()
