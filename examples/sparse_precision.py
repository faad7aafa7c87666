"""Learn the penalty of a graphical lasso, by the likelihood that it gives to held-out samples.

The layer maximises log det K - <covariance, K> - penalty * sum |K_ij| over the pairs i < j.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsdp.cvxpy import CvxpyLayer

N, SAMPLES, DATASETS = 4, 10, 16
TRUTH = np.eye(N) + 0.4 * (np.eye(N, k=1) + np.eye(N, k=-1))  # a chain of neighbours

K, covariance, penalty = cp.Variable((N, N), PSD=True), cp.Parameter((N, N)), cp.Parameter(pos=True)
fit = cp.log_det(K) - cp.trace(covariance @ K) - penalty * cp.norm1(cp.upper_tri(K))
layer = CvxpyLayer(cp.Problem(cp.Maximize(fit)), [covariance, penalty], [K])
rng = np.random.default_rng(0)


def covariances(samples: int) -> np.ndarray:
    x = rng.multivariate_normal(np.zeros(N), np.linalg.inv(TRUTH), (DATASETS, samples))
    return x.mT @ x / samples


@jax.jit
@jax.value_and_grad
def loss(log_penalty: jax.Array, seen: jax.Array, held_out: jax.Array) -> jax.Array:
    (estimates,) = layer(seen, jnp.exp(log_penalty))
    return ((estimates * held_out).sum((1, 2)) - jnp.linalg.slogdet(estimates)[1]).mean()


first = log_penalty = jnp.log(jnp.float32(0.02))
optimiser = optax.adam(0.2)
state = optimiser.init(log_penalty)
for _ in range(60):
    _, slope = loss(log_penalty, covariances(SAMPLES), covariances(100))
    update, state = optimiser.update(slope, state)
    log_penalty += update

new = covariances(SAMPLES), covariances(1000)
before, after = (loss(x, *new)[0] for x in (first, log_penalty))
print(f"penalty {jnp.exp(log_penalty):.2f}: the test loss fell from {before:.2f} to {after:.2f}")
assert after < before - 0.5
