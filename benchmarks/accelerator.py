"""Count the kernels and loops of an iteration on an accelerator's code path, run on the CPU.

A GPU's compiler fuses differently, so the counts only guide. They say nothing about its speed.
"""

import collections
import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax.interpreters import mlir

import jaxsdp
from benchmarks import common
from benchmarks.relaxations import LAYERS
from jaxsdp._runtime import primitive

BATCH = 32  # a larger one could meet the deadlock of batched LAPACK calls


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """What is compiled meanwhile for the CPU gets the code that an accelerator would."""

    def lower_as(platform: str) -> None:
        rule = functools.partial(primitive._lower, platform)
        mlir.register_lowering(primitive._primitive, rule, platform="cpu")

    lower_as("accelerator")
    try:
        yield
    finally:
        lower_as("cpu")


def counts(name: str) -> tuple[float, float]:
    """From two tolerances in one program, so that the work outside the loop cancels."""
    C, A, b = LAYERS[name](np.random.default_rng(0), BATCH)

    def iterations(C: jax.Array, tol: jax.Array) -> jax.Array:
        return jaxsdp.solve(jaxsdp.Problem(C, A, b), tol=tol).iterations

    with accelerator_path():
        run = jax.jit(jax.vmap(iterations, (0, None))).lower(C, 1.0).compile()
    found = []
    for tol in (1e-3, 1e-8):
        executed = common.operations(functools.partial(run, C, tol))
        kinds = collections.Counter(operation.split(".")[0] for operation, _ in executed)
        loops, branches = kinds["while"], kinds["cond"] + kinds["conditional"]
        found.append(np.array([kinds.total() - loops - branches, loops, run(C, tol).max()]))
    kernels, loops, steps = found[1] - found[0]
    return kernels / steps, loops / steps


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", default=["sextic", "rotation", "synchronisation"])
    args = parser.parse_args()
    common.configure(args)
    report = common.Report(args.out, "accelerator")
    report.table("layer", "kernels an iteration", "loops an iteration")
    for name in args.names:
        report.row(name, *counts(name))


if __name__ == "__main__":
    main()
