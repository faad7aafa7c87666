"""Certifiable rotation estimation for 10,000 problems at once, with learned sensor weights.

Wahba's problem is to minimise q'C q over unit quaternions. Its relaxation has X in place of q q',
and an X of rank one proves that its q is the global optimum.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial.transform import Rotation

import jaxsdp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=10_000, help="of problems")
COUNT, NOISE = parser.parse_args().count, np.array([0.02, 0.02, 0.05, 0.1, 0.5, 0.5])
rng = np.random.default_rng(0)
truth = Rotation.random(COUNT, rng)
source = rng.standard_normal((COUNT, len(NOISE), 3))
seen = np.einsum("bij,bkj->bki", truth.as_matrix(), source)
seen += NOISE[:, None] * rng.standard_normal(seen.shape)

# For q = (vector, scalar), |seen - R(q) source| = |D q|.
D = np.zeros((COUNT, len(NOISE), 4, 4))
D[..., :3, :3] = np.cross(np.eye(3), (seen + source)[..., None, :])
D[..., :3, 3], D[..., 3, :3] = seen - source, source - seen
costs, q = D.swapaxes(-1, -2) @ D, truth.as_quat()


def loss(log_weights: jax.Array, costs: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    def estimate(costs: jax.Array) -> jax.Array:
        C = jnp.tensordot(jax.nn.softmax(log_weights), costs, 1)
        return jaxsdp.solve(jaxsdp.Problem(C, np.eye(4)[None], np.ones(1))).X

    X = jax.vmap(estimate)(costs)
    certified = (X * X).sum((1, 2)) > 1 - 1e-5
    return jnp.log(1 - jnp.einsum("bi,bij,bj->b", q, X, q).mean()), certified.mean()


evaluate, optimiser = jax.jit(jax.value_and_grad(loss, has_aux=True)), optax.adam(0.3)
log_weights, errors = jnp.zeros(len(NOISE)), []
state = optimiser.init(log_weights)
for _ in range(20):
    (value, certified), gradient = evaluate(log_weights, costs, q)
    updates, state = optimiser.update(gradient, state)
    log_weights = optax.apply_updates(log_weights, updates)
    errors.append(np.degrees(2 * np.arcsin(np.exp(value / 2))))

print("learned weights:", np.round(jax.nn.softmax(log_weights), 3))
print("ideal weights:  ", np.round(NOISE**-2 / (NOISE**-2).sum(), 3))
print(f"error {errors[0]:.2f} -> {errors[-1]:.2f} degrees; {certified:.1%} certified")
assert errors[-1] < errors[0] / 4 and certified > 0.999
