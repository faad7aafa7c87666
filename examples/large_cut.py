"""Cut a graph of 20,000 nodes by the low-rank engine, on all devices of one process or several.

For several processes, start each with the same --coordinator and --processes, and its --process.
"""

import argparse

import jax
import numpy as np
import scipy.sparse

import jaxsdp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nodes", type=int, default=20_000)
parser.add_argument("--coordinator", metavar="HOST:PORT")
parser.add_argument("--processes", type=int, default=1)
parser.add_argument("--process", type=int, default=0)
args = parser.parse_args()
if args.coordinator:
    jax.distributed.initialize(
        args.coordinator, args.processes, args.process, coordinator_bind_address=args.coordinator
    )

# Every process builds the same problem.
n, nodes, rng = args.nodes, np.arange(args.nodes), np.random.default_rng(0)
i = np.repeat(nodes, 3)
j = (i + rng.integers(1, n, len(i))) % n
edges = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (n, n))
laplacian = scipy.sparse.diags_array(edges.sum(0) + edges.sum(1)) - edges - edges.T
diagonal = scipy.sparse.coo_array((np.ones(n), (nodes, nodes * (n + 1))), (n, n * n))
problem = jaxsdp.Problem(-laplacian / 4, diagonal, np.ones(n))

with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("rows",))):
    solution = jaxsdp.solve(problem, jaxsdp.LowRank(rank=48, factored=True), tol=1e-5)
R, bound = np.asarray(solution.X), -float(solution.value)

sides = R @ rng.standard_normal((R.shape[1], 50)) > 0
best = (sides[i] != sides[j]).sum(0).max()
print(f"{jax.device_count()} devices\na cut of {best} edges, and none has more than {bound:.3f}")
assert np.asarray(solution.status) == jaxsdp.Status.OPTIMAL and 0.878 * bound < best <= bound
