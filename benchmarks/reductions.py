"""Models that are larger than their problem, beside Clarabel, SCS, CSDP and `presolve=False`.

Each answer is checked against the model's own constraints. CSDP reports its own errors.
"""

import itertools
import json
import runpy
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse

import jaxsdp
from benchmarks import common, sdplib
from benchmarks.problems import symmetric
from jaxsdp.cvxpy import JaxSDP, _solve

MODELS: dict[str, Callable[[np.random.Generator], cp.Problem]] = {}
_SECONDS = 20  # for one solve of a peer
_AGREEMENT = 1e-5


def model(build: Any) -> Any:
    MODELS[build.__name__] = build
    return build


@model
def spins(rng: np.random.Generator, n: int = 10) -> cp.Problem:
    """The second level of Lasserre's hierarchy over signs, as a matrix whose entries are tied."""
    subsets = [
        sum(1 << k for k in own) for r in range(3) for own in itertools.combinations(range(n), r)
    ]
    i, j = np.triu_indices(len(subsets))
    _, first, moment = np.unique(np.take(subsets, i) ^ np.take(subsets, j), True, True)
    X, tied = cp.Variable((len(subsets),) * 2, PSD=True), first[moment] != np.arange(len(i))
    rows = [X[0, 0] == 1, X[i[tied], j[tied]] == X[i[first[moment]][tied], j[first[moment]][tied]]]
    return cp.Problem(cp.Minimize(rng.standard_normal(len(subsets)) @ X[0]), rows)


@model
def bosons(rng: np.random.Generator, d: int = 7) -> cp.Problem:
    """The least energy of two bosons whose state has a positive partial transpose."""
    state, exchanged = cp.Variable((d * d, d * d), PSD=True), np.arange(d * d).reshape(d, d).T
    rows = [cp.trace(state) == 1, state[exchanged.ravel()] == state]
    energy = cp.sum(cp.multiply(symmetric(rng.standard_normal(state.shape)), state))
    return cp.Problem(cp.Minimize(energy), [*rows, cp.partial_transpose(state, (d, d)) >> 0])


@model
def unfolding(rng: np.random.Generator, n: int = 200) -> cp.Problem:
    """Unit vectors along a chain, each kept near a few of the next. Few entries are read."""
    i = np.repeat(np.arange(n - 4), 2)
    j, gram = i + rng.integers(1, 5, len(i)), cp.Variable((n, n), PSD=True)
    rows = [cp.diag(gram) == 1, gram[i, j] >= rng.uniform(-0.5, 0.5, len(i))]
    return cp.Problem(cp.Minimize(rng.standard_normal(len(i)) @ gram[i, j]), rows)


@model
def arrow(rng: np.random.Generator, n: int = 400) -> cp.Problem:
    """The cheapest diagonal that makes a tridiagonal matrix with a full last row semidefinite."""
    i, j = np.tile(np.arange(n - 1), 2), np.append(np.arange(1, n), np.full(n - 1, n - 1))
    links, shift = (
        scipy.sparse.csr_array((rng.standard_normal(len(i)), (i, j)), (n, n)),
        cp.Variable(n),
    )
    return cp.Problem(
        cp.Minimize(rng.uniform(1, 2, n) @ shift), [cp.diag(shift) >> links + links.T]
    )


@model
def loose_squares(rng: np.random.Generator, degree: int = 4) -> cp.Problem:
    """A bound on a quartic in three variables, by a sum of squares of far too high a degree."""
    powers = np.array([p for p in np.ndindex((degree + 1,) * 3) if sum(p) <= degree])
    factor = rng.standard_normal((len(powers),) * 2) * (powers.sum(1) <= 2)
    code = powers @ (2 * degree + 1) ** np.arange(3)
    monomial = np.unique(np.add.outer(code, code).ravel(), return_inverse=True)[1]
    sums = scipy.sparse.csr_array((np.ones(len(monomial)), (monomial, np.arange(len(monomial)))))
    gram, bound = cp.Variable(factor.shape, PSD=True), cp.Variable()
    left = sums @ (cp.vec(gram, order="C") - (factor.T @ factor).ravel() / len(factor))
    return cp.Problem(cp.Maximize(bound), [left[0] == -bound, left[1:] == 0])


def cases(path: Path | None) -> dict[str, Any]:
    return {f.__name__: f for f in runpy.run_path(str(path))["MODELS"]} if path else MODELS


def by_csdp(problem: cp.Problem) -> dict[str, Any]:
    """On the form that our solver is given, before any reduction."""
    with mock.patch.object(_solve, "plan", side_effect=InterruptedError) as plan:
        try:
            problem.solve(JaxSDP())
        except InterruptedError:
            posed = plan.call_args.args[0]
    with tempfile.TemporaryDirectory() as folder:
        jaxsdp.write_sdpa(path := Path(folder) / "model.dat-s", posed)
        done, seconds = common.once(
            lambda: subprocess.run(["csdp", path], capture_output=True, text=True, timeout=_SECONDS)
        )
    return {"warm": seconds, "violation": sdplib.largest(done.stdout.partition("DIMACS")[2])}


def measure(build: Any, solver: str) -> dict[str, Any]:
    problem = build(np.random.default_rng(0))
    if solver == "CSDP":
        return by_csdp(problem)
    options = {"SCS": {"eps": 1e-8}, "as given": {"presolve": False}}.get(solver, {})
    is_peer = solver.isupper()
    if is_peer:
        signal.alarm(2 * _SECONDS)  # which ends this process
    chosen = solver if is_peer else JaxSDP()
    value, first, warm = common.timed(lambda: problem.solve(chosen, warm_start=False, **options))
    signal.alarm(0)
    violation = max(float(np.max(row.violation())) for row in problem.constraints)
    return {
        "value": value,
        "violation": violation,
        "status": problem.status,
        "first": first,
        "warm": warm,
    }


def _peer(name: str, solver: str, ours: dict[str, Any]) -> float | None:
    """Its time, if it has the answer."""
    try:
        found = common.in_worker(__spec__.name, [name, solver])
    except RuntimeError:
        return None
    miss = abs(found.get("value", ours["value"]) - ours["value"]) / (1 + abs(ours["value"]))
    return found["warm"] if miss <= _AGREEMENT and found["violation"] <= _AGREEMENT else None


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--cases", type=Path, help="a Python file with a list of MODELS")
    parser.add_argument("--as-given", action="store_true", help="also time presolve=False")
    common.configure(args := parser.parse_args())
    if args.worker:
        print(json.dumps(measure(cases(args.cases)[args.worker[0]], args.worker[1])))
        return
    report, ratios, is_wrong = common.Report(args.out, "reductions"), [], False
    report.line(
        f"Times are seconds. A dash is no answer within {_AGREEMENT} of ours in {_SECONDS} s. "
        "The ratio is our time over that of the faster of Clarabel and SCS."
    )
    others = [
        "CLARABEL",
        "SCS",
        *["CSDP"] * bool(shutil.which("csdp")),
        *["as given"] * args.as_given,
    ]
    report.table("model", "status", "violation", "first call", "warm", *others, "ratio")
    for name in args.names or cases(args.cases):
        ours = common.in_worker(__spec__.name, [name, "jaxsdp"])
        times = [_peer(name, solver, ours) for solver in others]
        ratio = ours["warm"] / min(filter(None, times[:2])) if any(times[:2]) else None
        ratios += [ratio] if ratio else []
        is_wrong |= ours["violation"] > _AGREEMENT
        figures = (ours[key] for key in ("status", "violation", "first", "warm"))
        report.row(name, *figures, *(x or "-" for x in [*times, ratio]))
    report.line(f"\nThe ratio is {common.geometric_mean(ratios):.2f} in the geometric mean.")
    raise SystemExit(is_wrong)


if __name__ == "__main__":
    main()
