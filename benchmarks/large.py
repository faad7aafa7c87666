"""Problems with one large block, beside DSDP and SCS. All errors are computed outside the solvers.

Those of a modest order are solved by the default method, and the others as factors.

A file of `--cases` has functions that take a generator and return (C, (k, i, j, v), b), where row k
has the entry v at (i, j). A `--sketch` is a bare solver of that form, whose `solve` yields
(errors, value, R, y, z, _), with z for a unit diagonal; or (errors, value, X, y, S, _) if it takes
`newton_after`.
"""

import functools
import inspect
import json
import re
import runpy
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from benchmarks import checks, common, large_problems
from jaxsdp import Problem
from jaxsdp._api.factored import factored_plan
from jaxsdp._loop.factored_stages import FactoredStages
from jaxsdp._verify.spectrum import Spectrum

TOL = 1e-6
PROBLEMS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "cut_2000": lambda rng: large_problems.random_cut(rng, 2000),
    "cut_20000": lambda rng: large_problems.random_cut(rng, 20_000),
    "rotations_3000": lambda rng: large_problems.synchronisation(rng, 1000)[0],
    "completion_100000": lambda rng: large_problems.completion(rng, 1500, 10**5),
    "completion_1000000": lambda rng: large_problems.completion(rng, 15_000, 10**6),
    "theta_300": lambda rng: large_problems.random_theta(rng, 300, 9000),
    "theta_500": lambda rng: large_problems.random_theta(rng, 500, 40_000),
    "signs_24": lambda rng: large_problems.signs_quadratic(rng.standard_normal((24, 24))),
}
_MODEST_ORDER = 1000
_DENSE_ORDER = 3000  # beyond which the peers, which hold X whole, are not tried
_SCHUR_ROWS = 10_000  # likewise for DSDP, which holds a Schur matrix


def problem_named(name: str, cases: Path | None) -> Problem:
    rng = np.random.default_rng(0)
    if name in PROBLEMS:
        return PROBLEMS[name](rng)
    if Path(name).is_file():
        read = jaxsdp.read_sdpa(name)
        (C,), (A,) = (x if isinstance(x, list | tuple) else [x] for x in (read.C, read.A))
        return Problem(scipy.sparse.csr_array(C), scipy.sparse.coo_array(A), read.b)
    C, (k, i, j, v), b = runpy.run_path(str(cases))[name](rng)
    n = C.shape[0]
    return Problem(C, scipy.sparse.coo_array((v, (k, np.int64(i) * n + j)), (len(b), n * n)), b)


def _entries(problem: Problem) -> tuple[np.ndarray, ...]:
    """Of the symmetric rows, in both triangles."""
    A, n = scipy.sparse.coo_array(problem.A), problem.C.shape[0]
    i, j = np.divmod(np.int64(A.col), n)
    places = np.tile(A.row, 2), np.append(i * n + j, j * n + i)
    both = scipy.sparse.coo_array((np.tile(A.data, 2) / 2, places), A.shape)
    both.sum_duplicates()
    return both.row, *np.divmod(both.col, n), both.data


def _factor(lower: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(lower)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])


def _proof_seconds(problem: Problem, solution: Any) -> float:
    """The test of S that ended the solve, once more."""
    method = jaxsdp.LowRank(solution.X.shape[1], factored=True)
    planned = factored_plan(problem, method, initial=solution)

    @jax.jit
    def member(*operands: Any) -> Any:
        stages = FactoredStages(planned.function.task, operands)
        return stages.known, jax.tree.map(lambda x: x[0], stages.begin(True).state.point)

    @jax.jit
    def proof(known: Any, x: Any) -> Any:
        shift = 0.99 * TOL / known.yardstick.strictest_dual
        return Spectrum(known.p, x, seed=1).bound(shift, np.int32(10**5)).is_proved

    given = member(*planned.operands)
    return common.timed(lambda: proof(*given), 0.3)[2]


def by_jaxsdp(problem: Problem, args: Any) -> tuple[Any, Any, dict[str, Any]]:
    is_modest = problem.C.shape[0] <= _MODEST_ORDER
    method = "auto" if is_modest else jaxsdp.LowRank(factored=True)
    s, first, warm = common.timed(lambda: jaxsdp.solve(problem, method, tol=TOL), 2)
    found = {"first": first, "warm": warm, "memory": common.peak_gigabytes()}
    found["iterations"] = int(s.iterations)
    status, rank = jaxsdp.Status(int(s.status)).name, s.X.shape[1]
    if is_modest:
        return _factor(np.asarray(s.X)), s.y, {**found, "status": status}
    return s.X, s.y, {**found, "status": status, "rank": rank, "proof": _proof_seconds(problem, s)}


def by_sketch(problem: Problem, args: Any) -> tuple[Any, Any, dict[str, Any]]:
    solve, (k, i, j, v) = runpy.run_path(str(args.sketch))["solve"], _entries(problem)
    is_unit = len(k) == problem.C.shape[0] and (i == j).all() and (v == problem.b[k]).all()
    given = (tuple(x[:0] for x in (k, i, j, v)), v[:0]) if is_unit else ((k, i, j, v), problem.b)

    def run() -> Any:
        *_, last = solve(scipy.sparse.csr_array(problem.C), *given, TOL, is_unit)
        return last[2], last[4].ravel()[i] / v if is_unit else last[3]

    def run_whole() -> Any:
        C = scipy.sparse.csr_array(problem.C).toarray()
        *_, last = solve(C, *given, TOL, newton_after=args.newton_after)
        return last[2:4]

    is_whole = "newton_after" in inspect.signature(solve).parameters
    (R, y), _, warm = common.timed(run_whole if is_whole else run, 2)
    return _factor(R) if is_whole else R, y, {"warm": warm, "memory": common.peak_gigabytes()}


def by_scs(problem: Problem, args: Any) -> tuple[Any, Any, dict[str, Any]]:
    """As the matrix inequality, whose multiplier is X. Its tolerance falls until ours is met."""
    import scs

    (k, i, j, v), n = _entries(problem), problem.C.shape[0]
    upper, keep = np.triu_indices(n), i <= j
    weights = np.where(upper[0] == upper[1], 1, 2**0.5)
    at = (i * n - i * (i + 1) // 2 + j)[keep]
    A = scipy.sparse.csc_array(
        (v[keep] * weights[at], (at, k[keep])), (len(weights), len(problem.b))
    )
    data = {"A": A, "b": scipy.sparse.csr_array(problem.C).toarray()[upper] * weights}
    data["c"], X = -np.asarray(problem.b), np.zeros((n, n))
    for eps in TOL / 10.0 ** np.arange(4):  # its own errors are scaled otherwise
        options = {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": args.limit, "verbose": False}
        found, seconds = common.once(functools.partial(scs.solve, data, {"s": [n]}, **options))
        X.T[upper] = found["y"] / weights
        R, y = _factor(X), found["x"]
        if seconds >= args.limit or np.abs(checks.factored_errors(problem, R, y)).max() <= TOL:
            break
    return R, y, {"warm": seconds, "memory": common.peak_gigabytes()}


def by_dsdp(problem: Problem, args: Any) -> tuple[Any, Any, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        jaxsdp.write_sdpa(Path(folder) / "problem.dat-s", problem)
        command = f"time -f memory=%M timeout {args.limit} dsdp5 problem.dat-s -save solution"
        done = subprocess.run(
            command.split(), cwd=folder, capture_output=True, text=True, check=True
        )
        with (Path(folder) / "solution").open() as file:
            y, entries = np.array(file.readline().split(), float), np.loadtxt(file)
    _, _, i, j, v = entries[entries[:, 0] == 2].T
    X = np.zeros(problem.C.shape)
    X[np.maximum(i, j).astype(int) - 1, np.minimum(i, j).astype(int) - 1] = v
    seconds = float(re.findall(r"DSDP Solve Time:\s*(\S+)", done.stdout)[0])
    memory = int(re.findall(r"memory=(\d+)", done.stderr)[0]) * 1024 / 1e9
    return _factor(X), -y, {"warm": seconds, "memory": memory}


SOLVERS = {"jaxsdp": by_jaxsdp, "sketch": by_sketch, "DSDP": by_dsdp, "SCS": by_scs}


def _peers(order: int, rows: int, args: Any) -> list[str]:
    dense = ["DSDP"] * bool(shutil.which("dsdp5") and rows <= _SCHUR_ROWS) + ["SCS"]
    return ["sketch"] * bool(args.sketch) + dense * (order <= _DENSE_ORDER and args.limit > 0)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", help="problems, SDPA files, or functions of --cases")
    parser.add_argument("--cases", type=Path)
    parser.add_argument("--sketch", type=Path)
    parser.add_argument("--newton-after", type=float, default=np.inf, help="for such a sketch")
    parser.add_argument("--limit", type=float, default=60, help="seconds for DSDP and SCS")
    common.configure(args := parser.parse_args())
    if args.worker:
        problem = problem_named(args.worker[0], args.cases)
        R, y, found = SOLVERS[args.worker[1]](problem, args)
        error = np.abs(checks.factored_errors(problem, R, y)).max()
        print(json.dumps({**found, "error": error, "order": len(R), "rows": len(y)}))
        return
    report, is_wrong = common.Report(args.out, "large"), False
    report.line(f"The tolerance is {TOL}. Times are seconds, and ours include the proof.")
    columns = (
        "order",
        "rows",
        "status",
        "iterations",
        "rank",
        "error",
        "warm",
        "proof",
        "first",
        "memory",
    )
    report.table("problem", "solver", *columns[:-2], "first call", "GB")
    for name in args.names or PROBLEMS:
        ours = common.in_worker(__spec__.name, [name, "jaxsdp"])
        is_wrong |= ours["status"] == "OPTIMAL" and ours["error"] > TOL
        report.row(Path(name).stem, "jaxsdp", *map(ours.get, columns))
        for solver in _peers(ours["order"], ours["rows"], args):
            try:
                found = common.in_worker(__spec__.name, [name, solver])
            except RuntimeError:
                found = {"status": f"no answer in {args.limit:g} s"}
            report.row(None, solver, None, None, *map(found.get, columns[2:]))
    raise SystemExit(is_wrong)


if __name__ == "__main__":
    main()
