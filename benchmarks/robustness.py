"""Solve planted problems in every form and disguise, and count the outcomes."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator

import cvxpy as cp
import jax
import numpy as np

import jaxsdp
from benchmarks import checks, common, scales
from benchmarks.problems import DISGUISES, Planted, Shape, disguised, planted
from jaxsdp import Status
from jaxsdp.cvxpy import JaxSDP

SHAPES = [
    Shape((6,), 8),
    Shape((-12,), 6, free=1),
    Shape((4, 4, -3), 7, inequalities=3),
    Shape((3j, 2), 5, inequalities=2, free=2, sparse=True),
    Shape((14, -4), 12, sparse=True),
    Shape((3, -2), 12, inequalities=2, free=1, cones=((4, 3), (7,))),
    Shape((), 20, sparse=True, cones=((6, 4), (40,), (2,))),
]
MIXED = [
    Shape((), 4, exponential=2, alpha=(0.5,)),
    Shape((3, -2), 14, inequalities=2, free=1, cones=((2, 3),), exponential=3, alpha=(0.2, 0.9)),
    Shape((2j, 4), 45, free=3, sparse=True, cones=((7,),), exponential=12, alpha=(0.03, 0.6) * 4),
]
EXPECTED = {np.inf: Status.PRIMAL_INFEASIBLE, -np.inf: Status.DUAL_INFEASIBLE}


def _is_close(found: float, value: float, optimal: bool) -> bool:
    return bool(abs(found - value) <= (1e-5 if optimal else 0.1) * abs(value))


def verdict(p: Planted, solution: jaxsdp.Solution) -> str:
    expected = EXPECTED.get(p.value, Status.OPTIMAL)
    status = Status(int(solution.status))
    if not all(np.isfinite(x).all() for x in jax.tree.leaves((solution.X, solution.y, solution.S))):
        return "WRONG"
    if status in (Status.STALLED, Status.ITERATION_LIMIT):
        return "undecided"
    if status in EXPECTED.values():
        error = checks.certificate_error(p.problem(), solution, status == Status.PRIMAL_INFEASIBLE)
        return "right" if status == expected and error <= 1e-6 else "WRONG"
    tol = 1e-8 if status == Status.OPTIMAL else 1e-4
    close = _is_close(solution.value, p.value, status == Status.OPTIMAL)
    if expected != Status.OPTIMAL or not close or checks.largest_error(p.problem(), solution) > tol:
        return "WRONG"
    return "right" if status == Status.OPTIMAL else "inaccurate"


def cvxpy_verdict(p: Planted, dual: bool) -> str:
    model = scales.dual_model(p) if dual else scales.primal_model(p)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = model.solve(solver=JaxSDP())
    except cp.SolverError:
        return "undecided"
    if model.status == cp.USER_LIMIT:
        return "undecided"
    if np.isinf(p.value) or np.isinf(found):
        return "right" if found == p.value else "WRONG"
    if not _is_close(found, p.value, model.status == cp.OPTIMAL):
        return "WRONG"
    return "right" if model.status == cp.OPTIMAL else "inaccurate"


def native_verdict(p: Planted) -> str:
    return verdict(p, jax.device_get(jaxsdp.solve(p.problem())))


def trials(count: int, mixed: int, scaled: int) -> Iterator[tuple[str, int, str]]:
    """Each problem's kind, seed and verdict."""
    kinds = [*DISGUISES, "infeasible", "unbounded"]
    for shapes, label, total in ((SHAPES, "", count), (MIXED, ", every cone", mixed)):
        for seed in range(total):
            kind, shape = kinds[seed % len(kinds)], shapes[seed % len(shapes)]
            if kind in DISGUISES:
                p = disguised(planted(seed, shape), kind, seed)
            else:
                p = planted(seed, shape, kind)
            yield kind + label, seed, native_verdict(p)
    for kind, make in scales.KINDS.items():
        for seed in range(scaled):
            p = make(seed, 10.0 ** (seed % 25 - 12))
            yield kind, seed, native_verdict(p)
            yield f"{kind}, CVXPY", seed, cvxpy_verdict(p, dual=seed % 2 == 1)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="problems in disguise")
    parser.add_argument("--mixed", type=int, default=2000, help="likewise, with every cone")
    parser.add_argument("--scaled", type=int, default=100, help="of each misleading kind")
    args = parser.parse_args()
    common.configure(args)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for kind, seed, found in trials(args.count, args.mixed, args.scaled):
        counts[kind][found] += 1
        if found in ("undecided", "WRONG"):
            print(f"seed {seed}, {kind}: {found}", flush=True)
    report, outcomes = (
        common.Report(args.out, "robustness"),
        ("right", "inaccurate", "undecided", "WRONG"),
    )
    report.table("problems", *(outcome.lower() for outcome in outcomes))
    for kind, count in {**counts, "all": sum(counts.values(), Counter())}.items():
        report.row(kind, *(count[outcome] for outcome in outcomes))
    raise SystemExit(any(count["WRONG"] for count in counts.values()))


if __name__ == "__main__":
    main()
