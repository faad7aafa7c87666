"""A planted solution stays one on its way through whatever reductions a random problem allows."""

import jax
import numpy as np
import pytest
from helpers import internals

from jaxsdp._model.structure import Block
from jaxsdp._reduce import search
from jaxsdp._reduce.chain import Chain
from jaxsdp._reduce.linear import Linear
from jaxsdp._reduce.program import Answer, Program, matrix_block
from jaxsdp._reduce.search import Freedom, Path


def planted(seed):
    """Small integers and many zeros make ties, implied rows and faces of either side by chance."""
    rng, blocks, x, s = np.random.default_rng(seed), [], [], []
    for n in rng.integers(1, 5, rng.integers(1, 3)).tolist():
        T, side = np.eye(n), rng.integers(3, size=n)
        T[-1, :-1] = rng.integers(-1, 2, n - 1) * rng.integers(2)
        blocks.append(matrix_block(n))
        x.append((T * (side == 0)) @ T.T)
        s.append(np.linalg.inv(T).T * (side == 1) @ np.linalg.inv(T))
    if count := int(rng.integers(4)):
        blocks.append(Block((count,), "nonnegative", dense=False))
        side = rng.integers(3, size=count)
        x, s = [*x, 1.0 * (side == 0)], [*s, 2.0 * (side == 1)]
    if rng.random() < 0.3:
        blocks.append(Block((3,), "second-order", dense=False))
        x, s = [*x, np.array([5.0, 3, 4])], [*s, np.array([5.0, -3, -4])]
    u = rng.integers(-1, 2, rng.integers(4))
    x, s = (np.concatenate([*map(np.ravel, own), free]) for own, free in ((x, u), (s, 0 * u)))
    m = int(rng.integers(1, 9))
    A = 1.0 * rng.integers(-1, 3, (m, len(x))) * (rng.random((m, len(x))) < 2.5 / len(x))
    p = Program(tuple(blocks), Linear.of(A), np.zeros(m), 0 * x, np.zeros(0))
    y = 1.0 * rng.integers(-1, 2, m)
    return Program(p.blocks, p.entries, p.A @ x, p.A.T @ y + s, p.alpha), Answer(x, y, s)


def every_reduction(p, seed):
    path = Path(p).swapped() if seed % 2 else Path(p)
    return search.with_faces(path.eliminated() or path, Freedom.ALL, is_thorough=True)


def errors(p, point):
    """Relative to the point, whose multipliers a face may make large."""
    x, y, s = map(np.asarray, point)
    s, least = np.append(s[: p.size], np.zeros(p.free)), [0.0]
    for k, block in enumerate(p.blocks):
        for M in p.matrix(x, k), p.matrix(s, k):
            M = np.linalg.eigvalsh(M) if block.is_matrix else M
            least.append(M[0] - np.linalg.norm(M[1:]) if block.kind == "second-order" else M.min())
    found = np.concatenate([p.A @ x - p.b, p.A.T @ y + s - p.c, [x @ s, min(least)]])
    return np.abs(found).max() / max(1, np.abs(x).max(), np.abs(y).max(initial=0))


@internals()
def there_and_back(p, point, path):
    q = path.program
    chain, numbers = Chain.of([step.reduction for step in path.steps], q.entries, q.size, None)

    @jax.jit
    def run(numbers, data, point):
        tables = chain.tables(numbers)
        data = tables.data(data)
        there = tables.start(data, point)
        return there, tables.answers(data, there, 1e-8)[0], data[-1].constant

    there, back, constant = run(numbers, p.data, point)
    assert errors(q, there) <= 1e-12 and errors(p, back) <= 1e-8
    value = (-1) ** chain.swaps * (q.c @ np.asarray(there.x) + constant)
    assert value == pytest.approx(p.c @ point.x, abs=1e-12)


@pytest.mark.parametrize("seed", [2, 7, 12, 13, 14, 21])
def test_there_and_back(seed):
    p, point = planted(seed)
    path = every_reduction(p, seed)
    assert path.steps
    there_and_back(p, point, path)
