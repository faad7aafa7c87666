"""Check and time jaxsdp on JAX's default device, and write one report, device.md, to send back.

It needs no data files. It uses CVXPY, Matplotlib and Moreau's CUDA build where they are installed.
"""

import importlib.util
import json
import subprocess
import sys
from importlib import metadata
from typing import Any

import jax
import numpy as np

import jaxsdp
from benchmarks import checks, common, peers
from benchmarks.problems import symmetric
from benchmarks.programs import BATCHES, PROGRAMS
from benchmarks.relaxations import LAYERS

# The largest DIMACS error, and the largest relative error of a gradient.
LIMITS = {"float64": (1e-7, 1e-6), "float32": (1e-3, 1e-2)}
CHECKS = [(4, 64, "float64"), (20, 16, "float64"), (4, 64, "float32")]
QUICK = ["sextic_gradient", "theta_splitting", "cut_low_rank"]
_SLACK = 10  # over a program's tolerance, which an error may reach
_MINUTES = 0.6  # of one job, nearly all of it compiling
_CUT_SHORT = "**This run was cut short.**"
_LEGEND = """
Each program runs in a new process, with no cache. The error is the largest of DIMACS's six,
computed in NumPy, and a figure whose error is too large reads "wrong". A batch runs under `jit` on
the device, and outside it on the CPU, where it then uses all cores. The first call includes
compiling. The other times are the best of the later calls, in seconds. Moreau runs on the GPU, in
the faster of its two forms, and is given and returns NumPy arrays."""


def eigenvector(n: int, batch: int, precision: str) -> dict[str, Any]:
    """Over trace one, X projects on the least eigenvector, whose derivative has a closed form."""
    rng = np.random.default_rng(0)
    V, gaps = np.linalg.qr(rng.standard_normal((batch, n, n))).Q, np.arange(n)
    C, W = (V * gaps) @ V.mT, symmetric(rng.standard_normal((n, n)))
    A, b = np.eye(n)[None], np.ones(1)

    def loss(C: Any) -> Any:
        s = jaxsdp.solve(jaxsdp.Problem(C, A, b), precision=precision)
        return (s.X * W).sum(), s

    gradient, s = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(C)
    exact = checks.least_projector_gradient(gaps, V, W)
    return {
        "error": float(checks.batch_errors(C, A, b, s.X, s.y, s.S).max()),
        "gradient": float(np.abs(gradient - exact).max() / np.abs(exact).max()),
    }


def by_jaxsdp(name: str, jits: bool) -> dict[str, Any]:
    run, operand, judged, tol = PROGRAMS[name]()
    members = len(operand) if operand.ndim else 1
    if members > 1 and jits:
        run, operand = jax.jit(run), jax.device_put(operand)
    result, first, warm = common.timed(lambda: run(operand))
    error, iterations = map(float, judged(result))
    found = {"members": members, "iterations": iterations, "error": error, "first": first}
    return {**found, "warm": warm, "is_right": error <= _SLACK * tol}


def by_moreau(name: str, device: str) -> dict[str, Any]:
    layer, _, gradient = name.partition("_")
    C, A, b = LAYERS[layer](np.random.default_rng(0), BATCHES[layer])
    n, found = C.shape[1], []
    weights = np.eye(n * n)[1] if gradient else None
    for form in ("X", "y"):
        flat = C.reshape(-1, n * n), A.reshape(-1, n * n), b
        run, unpack = peers.moreau_solver(form, [n], *flat, 0, weights, device)
        result, _, warm = common.timed(run, 0.3)
        error = np.median(checks.batch_errors(C, A, b, *unpack(result)[:3]))
        found.append({"warm": warm, "is_right": bool(error <= 1e-6)})  # in its favour
    return min(found, key=lambda x: (not x["is_right"], x["warm"]))


JOBS = {f.__name__: f for f in (eigenvector, by_jaxsdp, by_moreau)}


def is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def describe(report: common.Report) -> None:
    packages = (f"{found.name} {found.version}" for found in metadata.distributions())
    relevant = sorted({x for x in packages if x.startswith(("jax", "numpy", "scipy", "moreau"))})
    report.line(f"Python {sys.version.split()[0]}, {', '.join(relevant)}.")
    version = " ".join(jax.devices()[0].client.platform_version.split())
    report.line(f"Devices: {jax.device_count()}, on {version}.")
    try:
        query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv"]
        report.line(subprocess.run(query, capture_output=True, text=True).stdout.splitlines()[-1])
    except (OSError, IndexError):
        report.line("There is no nvidia-smi.")


class Session:
    """A job that crashes is reported too, and the others go on."""

    def __init__(self, report: common.Report) -> None:
        self.report, self.crashes, self.is_right = report, [], True
        self.times: dict[str, dict[str, float]] = {}
        self._done: dict[Any, dict[str, Any]] = {}

    def run_together(self, tests: list[Any], names: list[str]) -> None:
        """Ahead of the report. A job that crashes here runs again alone, which shows its error."""
        jobs = [("eigenvector", *test) for test in tests] + [("by_jaxsdp", x, True) for x in names]
        self._done = common.in_workers(__spec__.name, jobs)

    def _run(self, *job: Any, **environment: str) -> dict[str, Any]:
        try:
            return self._done.get(job) or common.in_worker(__spec__.name, job, **environment)
        except RuntimeError as error:
            self.crashes.append(str(error))
            return {}

    def check(self, n: int, batch: int, precision: str) -> None:
        found = self._run("eigenvector", n, batch, precision)
        fits = bool(found) and bool((np.array([*found.values()]) <= LIMITS[precision]).all())
        self.report.row(n, batch, precision, "yes" if fits else "NO", *found.values())
        self.is_right &= fits

    def time(self, name: str) -> None:
        own = self._run("by_jaxsdp", name, True)
        runs = {"device": own, "CPU": {}, "Moreau": {}}
        if jax.default_backend() != "cpu" and not self._done:
            runs["CPU"] = self._run("by_jaxsdp", name, False, JAX_PLATFORMS="cpu")
            if name.removesuffix("_gradient") in BATCHES and is_installed("moreau_cuda"):
                runs["Moreau"] = self._run("by_moreau", name, "cuda")
        self.times[name] = times = {k: x["warm"] for k, x in runs.items() if x.get("is_right")}
        self.is_right &= "device" in times
        cells = [times.get(k, "wrong" if x else None) for k, x in runs.items()]
        rates = [own["members"] / times[k] if own and k in times else None for k in runs]
        facts = (own.get(k) for k in ("members", "iterations", "error", "first"))
        self.report.row(name, *facts, runs["CPU"].get("first"), *cells, *rates[:2])

    def draw(self) -> None:
        from matplotlib.figure import Figure

        axes = Figure((7, 1 + 0.45 * len(self.times)), layout="constrained").subplots()
        for k, where in enumerate(("device", "CPU", "Moreau")):
            seconds = np.array([times.get(where, np.nan) for times in self.times.values()])
            if np.isfinite(seconds).any():
                label = jax.devices()[0].device_kind if where == "device" else where
                axes.barh(np.arange(len(seconds)) + (k - 1) / 4, seconds, 1 / 4, label=label)
        axes.set(xscale="log", xlabel="seconds, warm")
        axes.set_yticks(range(len(self.times)), list(self.times))
        axes.invert_yaxis()
        axes.legend()
        axes.figure.savefig(self.report.picture, dpi=90)
        self.report.line(f"\n![Warm times]({self.report.picture.name})")


def run(session: Session, tests: list[Any], names: list[str]) -> None:
    report = session.report
    if tests:
        report.line("\nThe least eigenvector and its gradient are checked against a closed form.")
        report.table("order", "batch", "precision", "right", "error", "gradient error")
    for test in tests:
        session.check(*test)
    if not session.is_right:
        report.line("\nA check failed, so nothing was timed.")
        return
    report.line(_LEGEND)
    headings = "program, batch, iterations, error, first call, CPU's first, device, CPU, Moreau"
    report.table(*headings.split(", "), "solves a second", "CPU's solves")
    for name in names:
        session.time(name)
    if is_installed("matplotlib") and any(session.times.values()):
        session.draw()


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", help="time these programs, and skip the checks")
    parser.add_argument("--quick", action="store_true", help="one program for each engine")
    parser.add_argument("--together", action="store_true", help="compile side by side; no peers")
    args = parser.parse_args()
    args.device = None if args.worker else args.device  # a worker's is in its environment
    common.configure(args)
    if args.worker:
        print(json.dumps(JOBS[args.worker[0]](*args.worker[1:])))
        return
    every = [name for name in PROGRAMS if name != "landing" or is_installed("cvxpy")]
    names = args.names or (QUICK if args.quick else every)
    tests = [] if args.names else CHECKS[:1] if args.quick else CHECKS
    if not args.together:
        print(f"This takes about {_MINUTES * (len(tests) + 2 * len(names)):.0f} minutes.")
    session = Session(report := common.Report(args.out, "device"))
    with report.path.open("a") as file:  # it stays there if the process is killed
        print(_CUT_SHORT, file=file)
    describe(report)
    if args.together:
        report.line("The programs compiled side by side, and were then timed one at a time.")
        session.run_together(tests, names)
    run(session, tests, names)
    for text in session.crashes:
        report.line(f"\n```\n{text}\n```")
    report.path.write_text(report.path.read_text().replace(f"{_CUT_SHORT}\n", ""))
    print(f"Please send {report.path}.")
    raise SystemExit(not session.is_right)


if __name__ == "__main__":
    main()
