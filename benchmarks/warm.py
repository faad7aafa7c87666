"""Batches from a warm start and from a cold one, after their costs have moved by 1%."""

import jax
import numpy as np

import jaxsdp
from benchmarks import common
from benchmarks.batch import work_for
from benchmarks.problems import symmetric
from benchmarks.relaxations import LAYERS

_MOVE = 0.01


def measure(name: str) -> list[float]:
    """Microseconds a solve, mean iterations and the largest error: each cold, and then warm."""
    work = work_for("solve", name)
    (n,), count = work.orders, len(work.C)
    noise = symmetric(np.random.default_rng(1).standard_normal((count, n, n))).reshape(count, -1)
    sizes = np.linalg.norm(work.C, axis=1) / np.linalg.norm(noise, axis=1)
    moved = work._replace(C=work.C + _MOVE * sizes[:, None] * noise)

    @jax.jit
    @jax.vmap
    def solve(C: jax.Array, initial: jaxsdp.Solution | None = None) -> jaxsdp.Solution:
        return jaxsdp.solve(work.problem(C, work.A, work.b), initial=initial)

    def figures(*start: jaxsdp.Solution) -> tuple[float, ...]:
        s, _, seconds = common.timed(lambda: solve(moved.C, *start))
        error = moved.error(s.X[0].reshape(count, -1), s.y, s.S[0].reshape(count, -1))
        return 1e6 * seconds / count, float(s.iterations.mean()), error

    return np.transpose([figures(), figures(solve(work.C))]).ravel().tolist()


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(LAYERS))
    args = parser.parse_args()
    common.configure(args)
    report, ratios, errors = common.Report(args.out, "warm"), [], []
    headings = "microseconds", "iterations", "error"
    report.table("layer", *(f"{x}, {y}" for x in headings for y in ("cold", "warm")), "ratio")
    for name in args.names:
        found = measure(name)
        ratios.append(found[0] / found[1])
        errors += found[-2:]
        report.row(name, *found, ratios[-1])
    mean = common.geometric_mean(ratios)
    report.line(f"\nA warm start is {mean:.1f} times as fast, and {min(ratios):.1f} at worst.")
    raise SystemExit(not max(errors) <= 1e-6)


if __name__ == "__main__":
    main()
