"""The time of a batch against the order and the number of sparse rows, to show any cliff."""

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

import jaxsdp
from benchmarks import checks, common
from benchmarks.relaxations import scattered

ORDERS = 2, 4, 8, 12, 16, 17, 24, 32, 48, 64


def measure(n: int, m: int) -> tuple[int, float, float, float]:
    """The rows that fit that order, microseconds a problem, the largest error, the first call."""
    batch = 1024 if n <= 12 else 128 if n <= 32 else 16
    C, A, b = scattered(np.random.default_rng(0), batch, n, m)
    run = jax.jit(jax.vmap(lambda C: jaxsdp.solve(jaxsdp.Problem(C, A, b))))
    s, first, warm = common.timed(lambda: run(C), 0.3)
    error = float(checks.batch_errors(C, A, b, s.X, s.y, s.S).max())
    return len(b), 1e6 * warm / batch, error, first


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.configure(args)
    report, figure = common.Report(args.out, "orders"), Figure(figsize=(6, 4), layout="constrained")
    report.table("order", "rows", "microseconds", "error", "first call, s")
    axes = figure.subplots()
    for factor in (1, 2, 4):
        orders, times = [n for n in ORDERS if n > 4 * (factor - 1)], []
        for n in orders:
            report.row(n, *(figures := measure(n, factor * n)))
            times.append(figures[1])
        axes.loglog(orders, times, "o-", label=f"{factor} n rows")
    axes.set(xlabel="order n", ylabel="microseconds a problem")
    axes.set_xticks(ticks := [2, 4, 8, 16, 32, 64], list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.legend()
    figure.savefig(report.picture)


if __name__ == "__main__":
    main()
