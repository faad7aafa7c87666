"""A CVXPY model as a pure JAX function of its parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp._core.status import Status, is_solved
from jaxsdp.cvxpy._forms import Outcome, solve_cones, times
from jaxsdp.cvxpy._program import ConeProgram, Values, parameter_vector
from jaxsdp.cvxpy._solver import JaxSDP, checked_options

# Options of CVXPYLayers' default solver, and what they mean here.
_BORROWED = {
    "eps": "tol",
    "max_iters": "max_iter",
    "solve_method": None,
    "n_jobs_forward": None,
    "n_jobs_backward": None,
    "mode": None,
    "acceleration_lookback": None,
}


def _array(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _selection(linear: Callable[[np.ndarray], Any], size: int) -> Callable[[Array], Array]:
    """In JAX, a NumPy map whose real and imaginary outputs are multiples of single inputs.

    All of CVXPY's packing and unpacking is of that kind, so two evaluations identify it.
    """
    scale, numbered = _array(linear(np.ones(size))), _array(linear(np.arange(size, dtype=float)))

    def part(take: Callable[[Any], Any]) -> Callable[[Array], Array]:
        factor = take(scale)
        index = np.rint(take(numbered) / np.where(factor == 0, 1, factor)).astype(int)
        return lambda x: x[index] * jnp.asarray(factor, x.dtype)

    real, imaginary = part(np.real), part(np.imag)
    return (lambda x: jax.lax.complex(real(x), imaginary(x))) if np.iscomplexobj(scale) else real


class CvxpyLayer:
    """A drop-in for `cvxpylayers.jax.CvxpyLayer` that works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: A DPP model with linear, second-order and semidefinite constraints.
        parameters: All of its parameters, in the order in which calls give their values.
        variables: What calls return. Entries of `constraint.dual_variables` may be among them.
        solver_args: Options of `jaxsdp.solve`.
        solver, gp, verbose, canon_backend: As in CVXPYLayers. `solver` is ignored.

    Example:
        >>> import cvxpy as cp
        >>> from jaxsdp.cvxpy import CvxpyLayer
        >>> X, C = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2))
        >>> model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
        >>> layer = CvxpyLayer(model, parameters=[C], variables=[X])
        >>> layer(jnp.stack([jnp.diag(jnp.array([1.0, 2.0]))] * 7))[0].shape
        (7, 2, 2)
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        if gp:
            raise ValueError("gp=True needs the exponential cone, which jaxsdp lacks.")
        if not problem.is_dpp():
            raise ValueError("The problem must be DPP.")
        if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
            raise ValueError("parameters must list each of the problem's parameters once.")
        self._parameters, self._options = (
            list(parameters),
            {"verbose": verbose, **(solver_args or {})},
        )
        data, self._chain, self._inverse = problem.get_problem_data(
            JaxSDP(), enforce_dpp=True, canon_backend=canon_backend
        )
        self._source = data[cvxpy.settings.PARAM_PROB]
        size = 2 * sum(p.size for p in parameters) + 1
        self._theta = _selection(self._packed, size)
        self._program = ConeProgram(self._source, self._packed(np.ones(size)))
        self._outputs = [self._output(problem, variable) for variable in variables]
        self._solve = jax.jit(self._solve_all, static_argnums=1)

    def _packed(self, flat: np.ndarray) -> np.ndarray:
        """CVXPY's parameter vector from each parameter's real and imaginary parts, then a 1."""
        values, start = {}, 0
        for p in self._parameters:
            real, imaginary = flat[start : start + 2 * p.size].reshape(2, *p.shape)
            values[p.id], start = (
                real + 1j * imaginary if p.is_complex() else real,
                start + 2 * p.size,
            )
        for reduction in self._chain.reductions:
            values = reduction.param_forward(values)
        return np.append(parameter_vector(self._source, values)[:-1], flat[-1])

    def _output(self, problem: Any, variable: Any) -> Callable[[Array, Array], Array]:
        source, rows = self._source, self._program.reduction.shape[1]

        def primal(x: np.ndarray) -> Any:
            values = {
                v.id: x[source.var_id_to_col[v.id] :][: v.size].reshape(v.shape, order="F")
                for v in source.variables
            }
            for reduction in reversed(self._chain.reductions):
                values = reduction.var_forward(values)
            return _array(values[variable.id]).reshape(variable.shape)

        if any(variable.id == v.id for v in problem.variables()):
            read = _selection(primal, source.x.size)
            return lambda x, z: read(x)
        owners = [
            c for c in problem.constraints if any(variable.id == v.id for v in c.dual_variables)
        ]
        if not owners:
            raise ValueError(
                f"{variable} is neither a variable of the problem nor one of its duals."
            )

        def dual(z: np.ndarray) -> Any:
            outcome = Outcome(np.zeros(source.x.size), z, 0.0, Status.OPTIMAL, 0)  # type: ignore[arg-type]
            before = [v.value for v in owners[0].dual_variables]
            owners[0].save_dual_value(
                self._chain.invert((outcome, 0.0), self._inverse).dual_vars[owners[0].id]
            )
            value = variable.value
            for v, old in zip(owners[0].dual_variables, before, strict=True):
                v.save_value(old)
            return value

        read, widen = _selection(dual, rows), self._program.reduction.tocoo()
        return lambda x, z: read(times(widen.data, widen.coords[::-1], rows, z))

    def _solve_one(self, options: Any, *arrays: Array) -> tuple[tuple[Array, ...], Array]:
        dtype = jnp.result_type(float, *(x.real for x in arrays))
        parts = [part.ravel().astype(dtype) for x in arrays for part in (x.real, x.imag)]
        theta = self._theta(jnp.concatenate([*parts, jnp.ones(1, dtype)]))
        # A member that is not finite is solved as zeros, so that no NaN reaches a shared gradient.
        valid = jnp.isfinite(theta).all()
        theta = jnp.where(valid, theta, 0)
        values = []
        for matrix in self._program.maps:
            # What no parameter enters stays constant, so a batch shares it.
            constant = (matrix.coords[1] == len(theta) - 1).all()
            values.append(
                times(
                    matrix.data,
                    matrix.coords,
                    matrix.shape[0],
                    jnp.ones(len(theta), dtype) if constant else theta,
                )
            )
        outcome = solve_cones(self._program.pattern, Values(*values), options)
        status = jnp.where(valid, outcome.status, Status.INVALID_INPUT)
        x, z = (jnp.where(is_solved(status), v, jax.lax.stop_gradient(v)) for v in outcome[:2])
        return tuple(output(x, z) for output in self._outputs), status

    def _solve_all(self, arrays: Sequence[Array], options: Any) -> tuple[tuple[Array, ...], Array]:
        one = functools.partial(self._solve_one, options)
        axes = [
            0 if x.ndim > p.ndim else None for x, p in zip(arrays, self._parameters, strict=True)
        ]
        return jax.vmap(one, axes)(*arrays) if 0 in axes else one(*arrays)

    def with_status(
        self, *arrays: Any, solver_args: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], Array]:
        """Like a call, and also each member's `jaxsdp.Status`. A failed member has no gradient."""
        if len(arrays) != len(self._parameters):
            raise ValueError(
                f"Expected {len(self._parameters)} parameter values, found {len(arrays)}."
            )
        values = [jnp.asarray(x) for x in arrays]
        batches: set[int] = set()
        for x, p in zip(values, self._parameters, strict=True):
            if p.shape not in (x.shape, x.shape[1:]):
                raise ValueError(
                    f"{p.name()} has shape {x.shape}, expected {p.shape} "
                    "or one batch axis before that."
                )
            batches.update(x.shape[: x.ndim - p.ndim])
        if len(batches) > 1:
            raise ValueError(f"The parameters have different batch sizes: {sorted(batches)}.")
        given = {"polish": True, **self._options, **(solver_args or {})}
        options = {name: value for key, value in given.items() if (name := _BORROWED.get(key, key))}
        return self._solve(values, checked_options(options))

    def __call__(
        self, *arrays: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        """The variables' values. Any array may have one leading batch axis; the others broadcast.

        `warm_start` is accepted and has no effect, since a pure function keeps no state.
        """
        return self.with_status(*arrays, solver_args=solver_args)[0]
