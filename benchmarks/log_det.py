"""A batch of log_det layers with gradients, beside CVXPYLayers on each of its back ends."""

import json
import re
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import common

ORDER = 5


def _layer(kind: Any, **options: Any) -> Any:
    """The precision matrix that fits a covariance best, which is its inverse."""
    K, covariance = cp.Variable((ORDER, ORDER), PSD=True), cp.Parameter((ORDER, ORDER))
    model = cp.Problem(cp.Maximize(cp.log_det(K) - cp.trace(covariance @ K)))
    layer = kind(model, [covariance], [K], **options)
    return lambda covariances: layer(covariances)[0]


def _native(covariance: jax.Array) -> jax.Array:
    import jaxsdp

    rows = np.zeros((0, ORDER, ORDER))
    return jaxsdp.solve(jaxsdp.Problem(covariance, rows, np.zeros(0)), mu=1.0).X


def measure(name: str, count: int) -> dict[str, Any]:
    samples = np.random.default_rng(0).standard_normal((count, ORDER, 3 * ORDER))
    covariances = jnp.asarray(samples @ samples.mT / (3 * ORDER))

    def gradient(inverse: Any) -> Any:
        return jax.grad(lambda M: jnp.sin(inverse((M + M.mT) / 2)).sum())

    if name == "layer":
        from jaxsdp.cvxpy import CvxpyLayer

        run = jax.jit(gradient(_layer(CvxpyLayer)))
    elif name == "mu":
        run = jax.jit(gradient(jax.vmap(_native)))
    else:
        from cvxpylayers.jax import CvxpyLayer

        run = gradient(_layer(CvxpyLayer, solver=name))
    found, first, warm = common.timed(lambda: run(covariances))
    exact = np.asarray(gradient(jnp.linalg.inv)(covariances))
    error = (np.abs(found - exact).max((1, 2)) / np.abs(exact).max((1, 2))).max()
    return {"warm": 1e6 * warm / count, "error": float(error), "first": first}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=1024)
    args = parser.parse_args()
    common.configure(args)
    if args.worker:
        print(json.dumps(measure(args.worker, args.count)))
        return
    report = common.Report(args.out, "log_det")
    report.table("layer", "microseconds each", "worst gradient error", "first call, s")
    names = {"layer": "`CvxpyLayer`", "mu": "`solve` with `mu`"}
    names |= {name: f"CVXPYLayers with {name}" for name in ("MOREAU", "DIFFCP")}
    for name, label in names.items():
        try:
            report.row(label, *common.in_worker(__spec__.name, name).values())
        except RuntimeError as error:
            causes = re.findall(r"^[\w.]*(?:Error|Exception): (.+)", str(error), re.MULTILINE)
            report.row(label, f"failed: {causes[-1] if causes else 'no message'}", None, None)


if __name__ == "__main__":
    main()
