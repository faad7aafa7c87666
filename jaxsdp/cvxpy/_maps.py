"""CVXPY's packing of parameters and unpacking of variables, as index tables that JAX can apply."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jax import Array

from jaxsdp._problem.status import Status
from jaxsdp.cvxpy._program import parameter_vector
from jaxsdp.cvxpy._solve import Outcome
from jaxsdp.cvxpy._solver import JaxSDP


def _array(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


class Selection(NamedTuple):
    """A map whose real and imaginary outputs are multiples of single inputs."""

    parts: list[tuple[np.ndarray, np.ndarray]]  # the index and the factor of each

    @classmethod
    def of(cls, linear: Callable[[np.ndarray], Any], size: int) -> Selection:
        """Two evaluations identify it."""
        scale, numbered = (_array(linear(x)) for x in (np.ones(size), np.arange(float(size))))
        parts = []
        for part in [np.real, np.imag][: 1 + np.iscomplexobj(scale)]:
            factor = part(scale)
            index = np.rint(part(numbered) / np.where(factor == 0, 1, factor))
            parts.append((index.astype(np.int32), factor))
        return cls(parts)

    def __call__(self, x: Array) -> Array:
        parts = [x[index] * jnp.asarray(factor, x.dtype) for index, factor in self.parts]
        return jax.lax.complex(*parts) if parts[1:] else parts[0]


def with_readable_duals(problem: Any, variables: Sequence[Any]) -> tuple[Any, list[Any]]:
    """CVXPY gives a `RelEntrConeQuad` no duals. They are those of equations for its arguments."""
    wanted, constraints, stand_ins = {v.id for v in variables}, [], {}
    for c in problem.constraints:
        if isinstance(c, cvxpy.RelEntrConeQuad) and wanted & {v.id for v in c.dual_variables}:
            copies = x, y, z = [cvxpy.Variable(arg.shape) for arg in c.args]
            for dual, own, arg in zip(c.dual_variables, copies, c.args, strict=True):
                constraints.append(own == arg)
                stand_ins[dual.id] = constraints[-1].dual_variables[0]
            c = cvxpy.RelEntrConeQuad(x, y, z, c.m, c.k)
        constraints.append(c)
    if stand_ins:
        problem = cvxpy.Problem(problem.objective, constraints)
    return problem, [stand_ins.get(v.id, v) for v in variables]


class Canonicalisation:
    """CVXPY's reduction of a model to a cone program."""

    def __init__(self, problem: Any, parameters: Sequence[Any], backend: str | None) -> None:
        with quad_form_dpp_scope():
            data, self._chain, self._inverse = problem.get_problem_data(
                JaxSDP(), enforce_dpp=True, canon_backend=backend
            )
        self._problem, self._parameters = problem, parameters
        self.source = data[cvxpy.settings.PARAM_PROB]
        self.inputs = 2 * sum(p.size for p in parameters) + 1

    def packed(self, flat: np.ndarray) -> np.ndarray:
        """CVXPY's parameter vector from each parameter's real and imaginary parts, then a 1."""
        values, start = {}, 0
        for p in self._parameters:
            real, imaginary = flat[start : start + 2 * p.size].reshape(2, *p.shape)
            values[p.id] = real + 1j * imaginary if p.is_complex() else real
            start += 2 * p.size
        for reduction in self._chain.reductions:
            values = reduction.param_forward(values)
        return np.append(parameter_vector(self.source, values)[:-1], flat[-1])

    def output(self, variable: Any, rows: int) -> tuple[bool, Selection]:
        """Whether the variable is a dual, and how to read it from z, or else from x."""
        source = self.source

        def primal(x: np.ndarray) -> Any:
            values = {
                v.id: x[source.var_id_to_col[v.id] :][: v.size].reshape(v.shape, order="F")
                for v in source.variables
            }
            for reduction in reversed(self._chain.reductions):
                values = reduction.var_forward(values)
            return _array(values[variable.id]).reshape(variable.shape)

        if any(variable.id == v.id for v in self._problem.variables()):
            return False, Selection.of(primal, source.x.size)
        constraints = self._problem.constraints
        owners = [c for c in constraints if any(variable.id == v.id for v in c.dual_variables)]
        if not owners:
            raise ValueError(
                f"{variable} is neither a variable of the problem nor one of its duals."
            )

        def dual(z: np.ndarray) -> Any:
            outcome = Outcome(np.zeros(source.x.size), z, 0.0, Status.OPTIMAL, 0, False, None)
            before = [v.value for v in owners[0].dual_variables]
            owners[0].save_dual_value(
                self._chain.invert((outcome, 0.0), self._inverse).dual_vars[owners[0].id]
            )
            value = variable.value
            for v, old in zip(owners[0].dual_variables, before, strict=True):
                v.save_value(old)
            if value is None:
                raise ValueError(f"CVXPY gives no duals to a {type(owners[0]).__name__}.")
            return value

        return True, Selection.of(dual, rows)
