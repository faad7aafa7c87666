"""Flax: classify wines, with an SDP as the network's last layer.

The layer turns a matrix of scores into a density matrix, whose diagonal holds the probabilities of
the three cultivars. The data are the UCI wines of M. Forina and others, as scikit-learn ships them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_wine

import jaxsdp


def probabilities(scores: jax.Array) -> jax.Array:
    problem = jaxsdp.Problem(-scores.reshape(3, 3), np.eye(3)[None], np.ones(1))
    return jnp.diag(jaxsdp.solve(problem, mu=0.1).X)  # without mu, a probability could be zero


wines, cultivars = load_wine(return_X_y=True)
wines = (wines - wines[::2].mean(0)) / wines[::2].std(0)
rngs = nnx.Rngs(0)
network = nnx.Sequential(
    nnx.Linear(13, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 9, rngs=rngs), jax.vmap(probabilities)
)
optimiser = nnx.Optimizer(network, optax.adam(0.02), wrt=nnx.Param)


@nnx.jit
def step(network: nnx.Module, optimiser: nnx.Optimizer) -> jax.Array:
    """Train on every other wine, and give the accuracy on the rest."""

    def loss(network: nnx.Module) -> tuple[jax.Array, jax.Array]:
        guess = network(wines)
        surprise = -jnp.log(guess[np.arange(len(wines)), cultivars])
        return surprise[::2].mean(), (guess.argmax(1) == cultivars)[1::2].mean()

    gradient, accuracy = nnx.grad(loss, has_aux=True)(network)
    optimiser.update(network, gradient)
    return accuracy


before, *_, after = (step(network, optimiser) for _ in range(60))
print(f"wines right: {before:.1%} before training, {after:.1%} after")
assert after > 0.9 > before
