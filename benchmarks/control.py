"""Gradients through control layers with uneven weights, beside an active-set solve and Moreau."""

import json
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.optimize

from benchmarks import common

STEPS, FORCE = 10, 2.0
DYNAMICS, INPUT = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])


def model() -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable]]:
    """Steer a point mass to rest. Leaving the unit box costs `weight` times the squared excess."""
    state, force = cp.Variable((STEPS + 1, 2)), cp.Variable(STEPS)
    excess, start, weight = (
        cp.Variable((STEPS, 2), nonneg=True),
        cp.Parameter(2),
        cp.Parameter(nonneg=True),
    )
    cost = cp.sum_squares(state) + 0.1 * cp.sum_squares(force) + weight * cp.sum_squares(excess)
    rows = [state[0] == start, state[1:] == state[:-1] @ DYNAMICS.T + cp.outer(force, INPUT)]
    rows += [force <= FORCE, force >= -FORCE, state[1:] <= 1 + excess, state[1:] >= -1 - excess]
    return cp.Problem(cp.Minimize(cost), rows), [start, weight], [force]


def members(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.uniform(-1.3, 1.3, (count, 2)), 10 ** rng.uniform(-2, 6, count)


def exact_gradient(start: np.ndarray, weight: float) -> np.ndarray:
    """Of the sum of the forces in `start`, from least squares in the forces and a boxed state."""
    powers = [np.linalg.matrix_power(DYNAMICS, k) for k in range(STEPS + 1)]
    drift, root, n = np.vstack(powers[1:]), weight**0.5, 2 * STEPS
    steering = np.vstack(
        [
            np.stack([powers[i - j] @ INPUT * (j <= i) for j in range(STEPS)], 1)
            for i in range(STEPS)
        ]
    )
    M = np.block(
        [
            [steering, np.zeros((n, n))],
            [0.1**0.5 * np.eye(STEPS), np.zeros((STEPS, n))],
            [root * steering, -root * np.eye(n)],
        ]
    )
    target = -np.vstack([drift, np.zeros((STEPS, 2)), root * drift])
    top = np.append(np.full(STEPS, FORCE), np.ones(n))
    found = scipy.optimize.lsq_linear(
        M, target @ start, (-top, top), "bvls", tol=1e-15, max_iter=1000
    )
    moving = found.active_mask == 0
    return np.linalg.lstsq(M[:, moving], target)[0][: moving[:STEPS].sum()].sum(0)


def gradient_errors(found: Any, starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    exact = np.array(list(map(exact_gradient, starts, weights)))
    return (np.abs(found - exact) / (1 + np.abs(exact))).max(1)


def marked_gradients(layer: Any) -> Any:
    """From starts and weights, the gradients and whether each is marked differentiable."""

    def total(starts: Any, weights: Any) -> tuple[Any, Any]:
        (force,), info = layer.with_info(starts, weights)
        return force.sum(), info.differentiable

    return jax.jit(jax.grad(total, has_aux=True))


def measure(own: bool, devices: int, count: int) -> dict[str, Any]:
    jax.config.update("jax_num_cpu_devices", devices)
    data, mesh = members(count), jax.sharding.Mesh(jax.devices()[:devices], "members")
    placed = jax.device_put(data, jax.NamedSharding(mesh, jax.P("members")) if own else None)
    if own:
        from jaxsdp.cvxpy import CvxpyLayer

        run = marked_gradients(CvxpyLayer(*model()))
    else:
        from cvxpylayers.jax import CvxpyLayer

        layer = CvxpyLayer(*model(), solver="MOREAU")

        def run(*data: Any) -> tuple[Any, Any]:
            return jax.grad(lambda *x: layer(*x)[0].sum())(*data), np.ones(count, bool)

    (gradients, marked), first, warm = common.timed(lambda: run(*placed))
    errors = gradient_errors(np.asarray(gradients), *data)[np.asarray(marked)]
    figures = {
        "marked": len(errors),
        "worst": errors.max(initial=0),
        "off": int((errors > 1e-6).sum()),
    }
    return {**figures, "warm": 1e6 * warm / count, "first": first}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=1000)
    args = parser.parse_args()
    common.configure(args)
    if args.worker:
        print(json.dumps(measure(*args.worker)))
        return
    report = common.Report(args.out, "control")
    report.table(
        "layer", "marked", "worst error", "off by 1e-6", "microseconds each", "first call, s"
    )
    jobs = {"jaxsdp, one core": (True, 1), "jaxsdp, sharded over two": (True, 2)}
    for name, job in (jobs | {"CVXPYLayers with Moreau, two cores": (False, 1)}).items():
        report.row(name, *common.in_worker(__spec__.name, [*job, args.count]).values())


if __name__ == "__main__":
    main()
