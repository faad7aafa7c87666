"""Equinox: recover the costs that an expert's controller minimises, from its gain alone.

The layer is the linear-quadratic regulator, as an SDP in the covariance of state and input.
"""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

from jaxsdp.cvxpy import CvxpyLayer

A, B, HIDDEN = np.array([[1, 0.5], [0, 1]]), np.array([[0.1], [0.5]]), np.array([3.0, 0.5])
P = scipy.linalg.solve_discrete_are(A, B, np.diag(HIDDEN), np.eye(1))
EXPERT = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)


class Regulator(eqx.Module):
    log_costs: jax.Array
    layer: CvxpyLayer = eqx.field(static=True)

    def __init__(self) -> None:
        covariance, costs, motion = cp.Variable((3, 3), PSD=True), cp.Parameter(2), np.c_[A, B]
        steady = covariance[:2, :2] == motion @ covariance @ motion.T + np.eye(2)
        cost = costs @ cp.diag(covariance)[:2] + covariance[2, 2]
        self.layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [steady]), [costs], [covariance])
        self.log_costs = jnp.zeros(2)

    def gain(self) -> jax.Array:
        (covariance,) = self.layer(jnp.exp(self.log_costs))
        return covariance[2:, :2] @ jnp.linalg.inv(covariance[:2, :2])


@eqx.filter_jit
def step(model: Regulator, state: optax.OptState) -> tuple[Regulator, optax.OptState]:
    gradient = eqx.filter_grad(lambda model: ((model.gain() - EXPERT) ** 2).sum())(model)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(model, updates), state


model, optimiser = Regulator(), optax.adam(0.1)
state = optimiser.init(model)
for _ in range(300):
    model, state = step(model, state)
print(f"learned costs {jnp.exp(model.log_costs)}, the expert's {HIDDEN}")
assert np.allclose(jnp.exp(model.log_costs), HIDDEN, rtol=1e-2)
