"""How well "auto" chooses: its warm time over the best engine's, on files and CVXPY models."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

import jaxsdp
from benchmarks import common
from benchmarks.models import MODELS
from jaxsdp import Status
from jaxsdp.cvxpy import JaxSDP

Solver = Callable[[str, float | None], str]  # from a method and a time limit to a status
_RANKS = {"optimal": 2, "primal_infeasible": 2, "dual_infeasible": 2, "inaccurate": 1}
_STATUSES = {cp.OPTIMAL: "optimal", cp.OPTIMAL_INACCURATE: "inaccurate"}
_CLOSE = 1.5


def native(problem: jaxsdp.Problem, method: str, limit: float | None) -> str:
    return Status(int(jaxsdp.solve(problem, method, time_limit=limit).status)).name.lower()


def modelled(problem: cp.Problem, method: str, limit: float | None) -> str:
    try:
        problem.solve(JaxSDP(method=method), warm_start=False, time_limit=limit)
    except cp.SolverError:
        return "failed"
    return _STATUSES.get(problem.status, problem.status)


def cases(folders: list[Path]) -> Iterator[tuple[str, Callable[[], Solver]]]:
    def read(path: Path) -> Solver:
        if path.suffix == ".dat-s":
            return functools.partial(native, jaxsdp.read_sdpa(path))
        return functools.partial(native, jaxsdp.read_sedumi(path, native=True))

    def build(name: str) -> Solver:
        return functools.partial(modelled, MODELS[name](np.random.default_rng(0), 1))

    for folder in folders:
        for path in sorted([*folder.glob("*.dat-s"), *folder.glob("*.mat.gz")]):
            yield path.name.partition(".")[0], functools.partial(read, path)
    for name in MODELS:
        yield name, functools.partial(build, name)


def attempt(solve: Solver, method: str, limit: float | None = None) -> tuple[str, float]:
    """The status and the warm time. An engine that is stopped by the limit gets no second call."""
    try:
        status = solve(method, limit)
    except ValueError:  # the engine does not take this problem
        return "refused", np.inf
    if limit and status not in _RANKS:
        return status, np.inf
    times: list[float] = []
    while sum(times) < 0.3:
        times.append(common.once(lambda: solve(method, limit))[1])
    return status, min(times)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="of SDPA and SeDuMi files")
    parser.add_argument("--only", nargs="+", help="names of problems")
    args = parser.parse_args()
    common.configure(args)
    warnings.simplefilter("ignore")
    report, ratios, worse = common.Report(args.out, "engines"), [], []
    report.line('Times are warm seconds. A blank means a worse status than "auto" has in its time.')
    report.table("problem", "status", "auto", "interior points", "splitting", "low rank", "ratio")
    for name, make in cases(args.folders):
        if args.only and name not in args.only:
            continue
        status, seconds = attempt(solve := make(), "auto")
        rivals = [attempt(solve, "mehrotra")]
        rivals += [attempt(solve, method, seconds) for method in ("splitting", "low-rank")]
        rank = _RANKS.get(status, 0)
        times = [t if _RANKS.get(s, 0) >= rank and t < np.inf else None for s, t in rivals]
        ratios.append(seconds / min([seconds, *filter(None, times)]))
        worse += [name] * (_RANKS.get(rivals[0][0], 0) > rank)
        report.row(name, status, seconds, *times, ratios[-1])
        jax.clear_caches()
    close = sum(ratio <= _CLOSE for ratio in ratios)
    report.line(f"\nWithin {_CLOSE} times the best engine: {close} of {len(ratios)}.")
    report.line(f"With a worse status than interior points: {', '.join(worse) or 'none'}.")
    raise SystemExit(bool(worse))


if __name__ == "__main__":
    main()
