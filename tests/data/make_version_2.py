"""Writes version_2*.pickle into a folder. Run it with commit 4540674, whose objects must load."""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

import jaxsdp
import jaxsdp.cvxpy
import jaxsdp.torch

jax.config.update("jax_enable_x64", True)


def projection():
    """Onto the simplex, with the multiplier of its equation."""
    x, y = cp.Variable(3), cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(x) == 1, x >= 0])
    return model, [y], [x, model.constraints[0].dual_variables[0]]


def every_cone():
    """Four separate parts: an eigenvector, a unit vector, a softmax and a geometric mean."""
    X, x, p, g = cp.Variable((2, 2), hermitian=True), cp.Variable(2), cp.Variable(2), cp.Variable(3)
    C, c = cp.Parameter((2, 2), hermitian=True), cp.Parameter(2)
    cost = cp.real(cp.trace(C @ X)) - c @ x - c @ p - cp.sum(cp.entr(p)) - g[2]
    rows = [X >> 0, cp.real(cp.trace(X)) == 1, cp.norm(x) <= 1, cp.sum(p) == 1]
    rows += [cp.PowCone3D(g[0], g[1], g[2], 0.25), g[:2] == c]
    return cp.Problem(cp.Minimize(cost), rows), [C, c], [X, x, p, g]


def geometric():
    x, a = cp.Variable(pos=True), cp.Parameter(pos=True)
    return cp.Problem(cp.Minimize(x + a / x)), [a], [x]


cones = [jaxsdp.SecondOrder(), jaxsdp.Exponential(), jaxsdp.Power(0.5)]
rows = np.eye(9)[[1, 2, 3, 4, 6, 7]]
problem = jaxsdp.Problem(
    [np.eye(3)[0], np.eye(3)[2], -np.eye(3)[2]],
    np.split(rows, 3, 1),
    np.array([3.0, 4, 1, 1, 4, 9]),
    cones=cones,
)
native = {
    "cones": problem,
    "solution": jaxsdp.solve(problem, polish=True),
    "lmi": jaxsdp.solve_lmi(np.ones(1), -np.diag([1.0, 3]), np.eye(2)[None], polish=True),
}
layers = {
    "projection": jaxsdp.cvxpy.CvxpyLayer(*projection(), solver_args={"eps": 1e-9}),
    "every cone": jaxsdp.cvxpy.CvxpyLayer(*every_cone()),
    "geometric": jaxsdp.cvxpy.CvxpyLayer(*geometric(), gp=True),
    "solver": jaxsdp.cvxpy.JaxSDP(tol=1e-9),
}
layers["info"] = layers["projection"].with_info(np.array([0.5, 0.7, -1]))[1]
torch_layers = {"projection": jaxsdp.torch.CvxpyLayer(*projection())}
for name, stored in {"": native, "_cvxpy": layers, "_torch": torch_layers}.items():
    Path(sys.argv[1], f"version_2{name}.pickle").write_bytes(pickle.dumps(stored))
