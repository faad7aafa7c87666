"""Iterations of every method on SDPLIB."""

import jax

import jaxsdp
from benchmarks import checks, common
from jaxsdp._methods.registry import METHODS

PROBLEMS = ["truss1", "truss3", "truss4", "control1", "theta1", "mcp100", "qap5", "infp1", "infd1"]
TOL = 1e-6


def outcome(problem: jaxsdp.Problem, method: str) -> str:
    solution = jaxsdp.solve(problem, method, tol=TOL, max_iter=100)
    status = jaxsdp.Status(int(solution.status))
    if "INFEASIBLE" in status.name:
        error = checks.certificate_error(problem, solution, status.name.startswith("PRIMAL"))
    else:
        error = checks.largest_error(problem, solution)
    verdict = "" if status.name == "OPTIMAL" else f" {status.name.lower()}"
    return f"{solution.iterations}{verdict}" + ("" if error <= TOL else f" (error {error:.0e})")


def main() -> None:
    parser = common.parser(__doc__)
    common.sdplib_option(parser)
    parser.add_argument("--problems", nargs="*", default=PROBLEMS)
    args = parser.parse_args()
    common.configure(args)
    report = common.Report(args.out, "methods")
    report.table("problem", *METHODS)
    for name in args.problems:
        problem = jaxsdp.read_sdpa(args.sdplib / f"{name}.dat-s")
        report.row(name, *(outcome(problem, method) for method in METHODS))
        jax.clear_caches()


if __name__ == "__main__":
    main()
