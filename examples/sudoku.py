"""A MAXSAT layer learns the rules of 4 by 4 Sudoku from solved puzzles alone.

This is SATNet (Wang, Donti, Wilder and Kolter, 2019). Each of the 64 statements "this cell holds
that digit" is a unit vector, and so is truth. The weights are soft clauses. The layer turns the
unknown vectors to satisfy the clauses best, and a statement's angle to truth is its probability.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxsdp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
args = parser.parse_args()

STATEMENTS, CLAUSES, BATCH = 64, 100, 32
N, rng = 1 + STATEMENTS, np.random.default_rng(0)
UNIT_DIAGONAL = scipy.sparse.coo_array((np.ones(N), (np.arange(N), np.arange(N) * (N + 1))))

grids = np.array(list(itertools.product(itertools.permutations(range(4)), repeat=4)))
boxes = grids.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)
grids = grids[(np.sort([grids.mT, boxes]) == np.arange(4)).all((0, 2, 3))].reshape(-1, 16)


def puzzles(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Clues are 1, -1, or 0 where unknown. Each puzzle has one answer."""
    answers, shown = rng.choice(grids, 8 * count), rng.random((8 * count, 16)) < 0.45
    fits = ((grids[:, None] == answers) | ~shown).all(2).sum(0)
    true, shown = np.eye(4)[answers[fits == 1][:count]], shown[fits == 1][:count, :, None]
    return ((2 * true - 1) * shown).reshape(count, -1), true.reshape(count, -1)


def probabilities(clauses: jax.Array, clues: jax.Array) -> jax.Array:
    # A clue's vector is plus or minus truth, so its part in each clause is moved to truth's.
    sign = jnp.append(1, clues)
    unknown = (clauses * (sign == 0)[:, None]).at[0].set(sign @ clauses)
    C = (unknown @ unknown.T).at[0, 1:].add(-clues)
    problem = jaxsdp.Problem(C, UNIT_DIAGONAL, np.ones(N))
    R = jaxsdp.solve(problem, jaxsdp.LowRank(factored=True), tol=1e-4).X
    return jnp.arccos(-0.999 * R[1:] @ R[0]) / jnp.pi


def loss(clauses: jax.Array, clues: jax.Array, true: jax.Array) -> tuple[jax.Array, jax.Array]:
    p = jax.vmap(probabilities, (None, 0))(clauses, clues)
    is_right = p.reshape(-1, 16, 4).argmax(2) == true.reshape(-1, 16, 4).argmax(2)
    return -jnp.log(jnp.where(true, p, 1 - p)).mean(), is_right.all(1).mean()


evaluate, optimiser = jax.jit(jax.value_and_grad(loss, has_aux=True)), optax.adam(0.02)
clauses = jnp.array(0.05 * rng.standard_normal((N, CLAUSES)))
state, losses, solved = optimiser.init(clauses), [], []
for step in range(args.steps):  # every batch is new, so its score is a test score
    (value, share), gradient = evaluate(clauses, *puzzles(BATCH))
    updates, state = optimiser.update(gradient, state)
    clauses = optax.apply_updates(clauses, updates)
    losses.append(value)
    solved.append(share)
    if step % 20 == 0:
        print(f"step {step}: loss {value:.3f}, {share:.0%} of the puzzles solved")

print(f"loss {losses[0]:.3f} -> {losses[-1]:.3f}; {np.mean(solved[-20:]):.1%} solved")
assert losses[-1] < 0.8 * losses[0] and (args.steps < 100 or np.mean(solved[-20:]) > 0.9)
