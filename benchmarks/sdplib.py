"""SDPLIB beside CSDP and SDPA. Ours are checked in NumPy; the peers report their own errors."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxsdp
from benchmarks import checks, common
from jaxsdp import Status

_NUMBER = r"[-+]?\d\.\d+e[-+]\d+"


def arithmetic(problem: jaxsdp.Problem) -> float:
    """The operations of an iteration's three factorisations, one inverse and two products."""
    return len(problem.b) ** 3 / 3 + sum(16 / 3 * len(C) ** 3 for C in problem.C if C.ndim == 2)


def ours(path: Path) -> dict[str, Any]:
    problem = jaxsdp.read_sdpa(path)
    solution, first, warm = common.timed(lambda: jaxsdp.solve(problem), 0.5)
    status, memory = Status(int(solution.status)), common.peak_gigabytes()
    infeasible = status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    if infeasible:
        error = checks.certificate_error(problem, solution, status == Status.PRIMAL_INFEASIBLE)
    else:
        error = checks.largest_error(problem, solution)
    figures = {
        "status": status.name.lower(),
        "error": error,
        "iterations": int(solution.iterations),
    }
    return {**figures, "first": first, "warm": warm, "memory": memory, "work": arithmetic(problem)}


def process(*command: Any) -> tuple[str, float, float]:
    """A command's output, seconds and peak gigabytes."""
    began = time.perf_counter()
    done = subprocess.run(["time", "-f", "%M", *map(str, command)], capture_output=True, text=True)
    return done.stdout, time.perf_counter() - began, int(done.stderr.split()[-1]) * 1024 / 1e9


def largest(text: str) -> float:
    return max((abs(float(x)) for x in re.findall(_NUMBER, text)), default=np.nan)


def peers(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    text, seconds, memory = process("csdp", path)
    csdp = {"warm": seconds, "memory": memory, "error": largest(text.partition("DIMACS")[2])}
    csdp["iterations"] = max(map(int, re.findall(r"Iter: *(\d+)", text)))
    with tempfile.NamedTemporaryFile("r") as out:
        _, seconds, _ = process("sdpa", "-ds", path, "-o", out.name, "-dimacs", "-numThreads", 2)
        errors = " ".join(re.findall(rf"^err\d *= *({_NUMBER})", out.read(), re.MULTILINE))
    return csdp, {"warm": seconds, "error": largest(errors)}


def summarise(report: common.Report, rows: dict[str, dict[str, Any]]) -> None:
    report.table("solver", "errors within 1e-6", "within 1e-7", "iterations")
    feasible = [row for row in rows.values() if "infeasible" not in row["jaxsdp"]["status"]]
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for solver in ("jaxsdp", "CSDP", "SDPA"):
        errors = np.array([row[solver]["error"] for row in feasible])
        total = sum(row[solver].get("iterations", 0) for row in rows.values())
        report.row(solver, (errors <= 1e-6).sum(), (errors <= 1e-7).sum(), total or None)
        ratios = [row[solver]["warm"] / min(x["warm"] for x in row.values()) for row in feasible]
        ratios = np.sort(np.array(ratios)[errors <= 1e-6])
        axes.step(ratios, np.arange(1, len(ratios) + 1) / len(feasible), where="post", label=solver)
    axes.set(xscale="log", xlabel="time over the fastest", ylabel="share solved to 1e-6")
    axes.legend()
    figure.savefig(report.picture)
    report.line()
    for label, names, least, ours in (
        ("Warm, where the faster peer needs over 1 s", ("CSDP", "SDPA"), 1, "warm"),
        ("Warm, where CSDP needs over 1 s, against CSDP", ("CSDP",), 1, "warm"),
        ("Whole process, where the faster peer needs over 10 s", ("CSDP", "SDPA"), 10, "process"),
    ):
        best = {key: min(row[name]["warm"] for name in names) for key, row in rows.items()}
        gains = [t / rows[key]["jaxsdp"][ours] for key, t in best.items() if t > least]
        mean, worst = common.geometric_mean(gains), min(gains, default=np.nan)
        report.line(
            f"- {label}: {mean:.2f} times as fast on {len(gains)} problems, {worst:.2f} at worst."
        )


def main() -> None:
    parser = common.parser(__doc__)
    common.sdplib_option(parser)
    parser.add_argument("names", nargs="*", help="by default, every problem in the folder")
    args = parser.parse_args()
    common.configure(args)
    if args.worker:
        print(json.dumps(ours(Path(args.worker))))
        return
    report, rows, rate = common.Report(args.out, "sdplib"), {}, common.matmul_rate()
    report.line(f"Matrix products reach {rate / 1e9:.0f} GFLOP/s. Times are seconds.")
    report.table(
        "problem",
        "status",
        "error",
        "CSDP's",
        "SDPA's",
        "iterations",
        "CSDP's",
        "warm",
        "arithmetic",
        "CSDP",
        "SDPA",
        "ratio",
        "compile",
        "GB",
        "CSDP's",
    )
    for name in args.names or sorted(path.stem for path in args.sdplib.glob("*.dat-s")):
        path = args.sdplib / f"{name}.dat-s"
        us, (csdp, sdpa) = common.in_worker(__spec__.name, str(path)), peers(path)
        faster = min(csdp["warm"], sdpa["warm"])
        if faster > 10:
            us["process"] = process(sys.executable, "-m", "jaxsdp", "solve", path, "--no-cache")[1]
        rows[name] = {"jaxsdp": us, "CSDP": csdp, "SDPA": sdpa}
        accuracy = (
            us["status"],
            us["error"],
            csdp["error"],
            sdpa["error"],
            us["iterations"],
            csdp["iterations"],
        )
        times = us["warm"], us["iterations"] * us["work"] / rate, csdp["warm"], sdpa["warm"]
        report.row(
            name,
            *accuracy,
            *times,
            faster / us["warm"],
            us["first"] - us["warm"],
            us["memory"],
            csdp["memory"],
        )
    summarise(report, rows)


if __name__ == "__main__":
    main()
