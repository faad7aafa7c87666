"""A method of one's own: the predictor-corrector of Mizuno, Todd and Ye (1993)."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp

jax.config.update("jax_enable_x64", True)


def distance(lam: jax.Array) -> jax.Array:
    """From the central path. `lam` holds the eigenvalues of X S, with one column per problem."""
    return jnp.linalg.norm(lam / lam.mean(0) - 1, axis=0)


class MizunoToddYe(jaxsdp.PathMethod):
    """Head for zero until the distance is 1/2. Then one Newton step brings it within 1/4."""

    def admits(self, lam: jax.Array) -> jax.Array:
        return distance(lam) <= 1 / 4

    def first_memory(self, lam: jax.Array) -> bool:
        return True

    def move(self, frame, predicts: jax.Array) -> jaxsdp.Move:  # noqa: ANN001
        d = frame.direction(jnp.where(predicts, 0, frame.mu) - frame.lam)
        longest = frame.longest(d, lambda lam: distance(lam) <= 1 / 2)
        return jaxsdp.Move(d, jnp.where(predicts, longest, 1), distance(frame.lam), ~predicts)


def least_eigenvalue(C: jax.Array, trace: jax.Array) -> tuple[jax.Array, jaxsdp.Solution]:
    problem = jaxsdp.Problem(C, np.eye(3)[None], trace[None])
    solution = jaxsdp.solve(problem, MizunoToddYe(), history=True)
    return solution.value, solution


# A batch, its gradients, and a last member that is infeasible.
G = np.random.default_rng(0).standard_normal((4, 3, 3))
C, traces = G + G.mT, np.array([1.0, 1, 1, -1])
gradients, s = jax.vmap(jax.grad(least_eigenvalue, has_aux=True))(C, traces)
print(s)
vectors = np.linalg.eigh(C[:3])[1][:, :, :1]
assert np.allclose(gradients[:3], vectors @ vectors.mT, atol=1e-8)
assert s.status[3] == jaxsdp.Status.PRIMAL_INFEASIBLE
assert np.nanmax(s.history.measure[:3, 0:8:2]) <= 1 / 4 < np.nanmax(s.history.measure[:3]) <= 0.501
