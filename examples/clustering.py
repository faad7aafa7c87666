"""Learn which features make two items belong together, through a clustering layer.

The layer is the semidefinite relaxation of correlation clustering. Its matrix has a unit diagonal
and no negative entry, so it has a bound for each pair. That suits the splitting engine.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxsdp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--items", type=int, default=30)
parser.add_argument("--steps", type=int, default=40)
args = parser.parse_args()

N, FEATURES, USEFUL, rng = args.items, 6, 3, np.random.default_rng(0)


def entries(i: np.ndarray, j: np.ndarray) -> scipy.sparse.coo_array:
    places = np.arange(len(i)), i * N + j
    return scipy.sparse.coo_array((np.ones(len(i)), places), (len(i), N * N))


DIAGONAL, PAIRS = entries(*np.diag_indices(N)), entries(*np.triu_indices(N, 1))


def items() -> tuple[np.ndarray, np.ndarray]:
    """Each pair's distance in each feature, and whether it belongs together."""
    group, points = rng.integers(3, size=N), rng.standard_normal((N, FEATURES))
    points[:, :USEFUL] = 2 * np.eye(USEFUL)[group] + 0.4 * points[:, :USEFUL]
    return np.abs(points[:, None] - points), 1.0 * (group[:, None] == group)


def loss(weights: jax.Array, distances: np.ndarray, together: np.ndarray) -> jax.Array:
    bounds = -PAIRS, np.zeros(PAIRS.shape[0])
    problem = jaxsdp.Problem(distances @ weights - 1, DIAGONAL, np.ones(N), inequalities=bounds)
    return jnp.mean((jaxsdp.solve(problem, "splitting", tol=1e-6).X - together) ** 2)


weights, optimiser = jnp.full(FEATURES, 1 / FEATURES), optax.adam(0.01)
state, losses = optimiser.init(weights), []
for step in range(args.steps):  # every set of items is new, so its loss is a test loss
    value, gradient = jax.value_and_grad(loss)(weights, *items())
    updates, state = optimiser.update(gradient, state)
    weights = optax.apply_updates(weights, updates)
    losses.append(float(value))
    if step % 10 == 0:
        print(f"step {step}: loss {value:.4f}, weights {np.round(weights, 2)}")

print(f"loss {losses[0]:.4f} -> {np.mean(losses[-3:]):.4f}")
assert np.mean(losses[-3:]) < losses[0] / 2 and weights[:USEFUL].min() > weights[USEFUL:].max()
