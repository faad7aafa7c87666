"""Writes version_1.pickle. Run it with commit 8b713db, whose stored objects must always load."""

import pickle
import sys

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsdp

jax.config.update("jax_enable_x64", True)
C, A, b = np.array([[2.0, 1], [1, 2]]), np.eye(2)[None], np.ones(1)
bound = np.array([[[1.0, 0], [0, 0]]]), np.array([0.9])
dense = jaxsdp.Problem(C, A, b, inequalities=bound)
stored = {
    "dense": dense,
    "sparse": jaxsdp.Problem({"k": C}, {"k": scipy.sparse.csr_array(A.reshape(1, 4))}, b),
    "bcoo": jaxsdp.Problem(C, BCOO.fromdense(A), b),
    "solution": jaxsdp.solve(dense, history=True, max_iter=20),
    "lmi": jaxsdp.solve_lmi(b, -C, A),
    "center": jaxsdp.weighted_center(jaxsdp.Problem(np.eye(2), A, b), np.diag([3.0, 1])),
    "status": jaxsdp.Status.STALLED,
    "methods": [
        jaxsdp.ShortStep(direction="nt"),
        jaxsdp.LongStep(sigma=0.1),
        jaxsdp.WideNeighborhood(tau1=0.25, tau2=0.2),
        jaxsdp.SelfRegular(rho=1.0),
        jaxsdp.DikinNewton(rule="theory"),
        jaxsdp.TargetFollowing(variant="large-update"),
    ],
}
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
