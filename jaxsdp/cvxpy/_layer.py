"""A CVXPY model as a pure JAX function of its parameters."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._api.precision import rounding_of
from jaxsdp._api.solution import exportable
from jaxsdp._driver.status import Status, is_solved
from jaxsdp._runtime.concrete import concrete
from jaxsdp._runtime.fork import refuse_if_forked
from jaxsdp._runtime.wrapper import Wrapper
from jaxsdp.cvxpy import _options
from jaxsdp.cvxpy._forms import times
from jaxsdp.cvxpy._geometric import Logarithms, convex_form
from jaxsdp.cvxpy._maps import Reduction, Selection, with_readable_duals
from jaxsdp.cvxpy._program import ConeProgram, Values
from jaxsdp.cvxpy._signs import Signs
from jaxsdp.cvxpy._solve import Watch, solve_cones

_NAMED_FAILURES = 5


@exportable
class LayerInfo(NamedTuple):
    """How each solve ended. As in `jaxsdp.Solution`, but the flag speaks of the outputs."""

    status: Array
    differentiable: Array
    iterations: Array


def _refuse_failures(status: np.ndarray) -> None:
    failed = np.flatnonzero(~is_solved(status))
    if not len(failed):
        return
    named = [
        f"{f'member {k}' if status.ndim else 'the problem'} is {Status(status.flat[k]).name}"
        for k in failed[:_NAMED_FAILURES]
    ]
    more = [f"{len(failed) - len(named)} more failed"] * (len(failed) > len(named))
    raise cvxpy.SolverError(
        f"The layer has no solution: {', '.join(named + more)}. "
        "Use layer.with_status to go on with the other members."
    )


class CvxpyLayer:
    """A drop-in for `cvxpylayers.jax.CvxpyLayer` that works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: A DPP model, with any of CVXPY's cones.
        parameters: All of its parameters, in the order in which calls give their values.
        variables: What calls return. Entries of `constraint.dual_variables` may be among them.
        solver_args: The options that `JaxSDP` takes.
        gp: The model is a geometric program.
        solver: Ignored.
        verbose: As in CVXPYLayers.
        canon_backend: As in CVXPYLayers.

    Examples:
        >>> import cvxpy as cp
        >>> from jaxsdp.cvxpy import CvxpyLayer
        >>> X, C = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2))
        >>> model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
        >>> layer = CvxpyLayer(model, parameters=[C], variables=[X])
        >>> layer(jnp.stack([jnp.diag(jnp.array([1.0, 2.0]))] * 7))[0].shape
        (7, 2, 2)
    """

    _logarithms: Logarithms | None = None
    _signs: Signs | None = None  # pickles of format version 2 have none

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
        if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
            raise ValueError("parameters must list each of the problem's parameters once.")
        self._parameters = [(p.name(), p.shape) for p in parameters]
        if gp:
            problem, parameters, variables, self._logarithms = convex_form(
                problem, parameters, variables
            )
        if not problem.is_dpp(quad_form_dpp="qp"):
            raise ValueError("The problem must be DPP.")
        problem, variables = with_readable_duals(problem, variables)
        self._options = _options.translated(
            {"polish": True, "verbose": verbose, **(solver_args or {})}
        )
        # Nothing of CVXPY's is kept: its objects' numbers would clash in another process.
        reduction = Reduction(problem, parameters, canon_backend)
        self._theta = Selection.of(reduction.packed, reduction.inputs)
        self._program = ConeProgram(reduction.source, reduction.packed(np.ones(reduction.inputs)))
        self._outputs = [reduction.output(v, self._program.reduction.shape[1]) for v in variables]
        self._signs = Signs.of(problem, parameters, canon_backend)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solve"}

    @functools.cached_property
    def _solve(self) -> Any:
        shapes = [shape for _, shape in self._parameters]
        state = shapes, self._logarithms, self._signs, self._theta, self._program, self._outputs
        return Wrapper(lambda arrays, static: self._solve_all(arrays, *static), state)

    def _watch(self, dtype: Any) -> Watch:
        rng, maps, rows = np.random.default_rng(0), self._program.maps, self._program.reduction
        x, z = np.zeros(self._program.pattern.variables), np.zeros(rows.shape[1])
        for is_dual, read in self._outputs:
            for index, factor in read.parts:
                np.add.at(z if is_dual else x, index, factor * rng.uniform(1, 2, factor.shape))
        # Only the parameters move, so a kink that none of them crosses does no harm.
        theta = np.append(rng.uniform(1, 2, maps.c.shape[1] - 1), 0)
        change = Values(*(jnp.asarray(matrix.tocsr() @ theta, dtype) for matrix in maps))
        return Watch(jnp.asarray(x, dtype), jnp.asarray(rows @ z, dtype), change)

    def _solve_one(
        self, options: _options.Options, mode: str, *arrays: Array
    ) -> tuple[tuple[Array, ...], LayerInfo]:
        # The model's constants get this type too, so it is never one of 16 bits.
        dtype = jnp.promote_types(jnp.result_type(float, *(x.real for x in arrays)), jnp.float32)
        rounding = max(rounding_of(arrays), float(jnp.finfo(dtype).eps))
        if self._logarithms:
            arrays = tuple(self._logarithms.of([x.astype(dtype) for x in arrays]))
        parts = [part.ravel().astype(dtype) for x in arrays for part in (x.real, x.imag)]
        inputs = jnp.concatenate([*parts, jnp.ones(1, dtype)])
        theta = self._theta(inputs)
        # A member that is not valid is solved as zeros, so that no NaN reaches a shared gradient.
        valid = jnp.isfinite(theta).all() & (not self._signs or self._signs.hold(inputs, rounding))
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
        watch = self._watch(dtype) if mode == "info" else None
        outcome = solve_cones(self._program.pattern, Values(*values), options, watch, rounding)
        status = jnp.where(valid, outcome.status, Status.INVALID_INPUT)
        solved, widen = is_solved(status), self._program.reduction.tocoo()
        x, z = (jnp.where(solved, v, jax.lax.stop_gradient(v)) for v in outcome[:2])
        z = times(widen.data, widen.coords[::-1], widen.shape[1], z)
        outputs = tuple(read(z if is_dual else x) for is_dual, read in self._outputs)
        if self._logarithms:
            largest = np.log(jnp.finfo(dtype).max) / 2  # keeps a failed member finite
            outputs = self._logarithms.undone(
                [jnp.where(solved, v, v.clip(max=largest)) for v in outputs]
            )
        if mode == "call":
            outputs = tuple(jnp.where(solved, v, jnp.nan) for v in outputs)
        return outputs, LayerInfo(status, outcome.differentiable & valid, outcome.iterations)

    def _solve_all(
        self, arrays: Sequence[Array], options: _options.Options, mode: str
    ) -> tuple[tuple[Array, ...], LayerInfo]:
        one = functools.partial(self._solve_one, options, mode)
        pairs = zip(arrays, self._parameters, strict=True)
        axes = [0 if x.ndim > len(shape) else None for x, (_, shape) in pairs]
        with jax.numpy_dtype_promotion("standard"):
            return jax.vmap(one, axes)(*arrays) if 0 in axes else one(*arrays)

    def _checked(self, arrays: Sequence[Any]) -> list[Array]:
        refuse_if_forked()
        if len(arrays) != len(self._parameters):
            raise ValueError(
                f"Expected {len(self._parameters)} parameter values, found {len(arrays)}."
            )
        values = [jnp.asarray(x) for x in arrays]
        batches: set[int] = set()
        for x, (name, shape) in zip(values, self._parameters, strict=True):
            if shape not in (x.shape, x.shape[1:]):
                raise ValueError(
                    f"{name} has shape {x.shape}, expected {shape} or one batch axis before that."
                )
            batches.update(x.shape[: x.ndim - len(shape)])
        if len(batches) > 1:
            raise ValueError(f"The parameters have different batch sizes: {sorted(batches)}.")
        return values

    def with_info(
        self, *arrays: Any, solver_args: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], LayerInfo]:
        """Like `with_status`, with a record of `status`, `differentiable` and `iterations`."""
        options = _options.frozen(self._options, solver_args or {})
        return self._solve(self._checked(arrays), (options, "info"))

    def with_status(
        self, *arrays: Any, solver_args: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], Array]:
        """The outputs, and each member's `jaxsdp.Status`.

        A failed member raises nothing. Its outputs are finite, and its gradient is zero.
        """
        options = _options.frozen(self._options, solver_args or {})
        outputs, info = self._solve(self._checked(arrays), (options, "status"))
        return outputs, info.status

    def __call__(
        self, *arrays: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Array, ...]:
        """The variables' values. Any array may have one leading batch axis; the others broadcast.

        `warm_start` is accepted and has no effect, since a pure function keeps no state.

        Raises:
            cvxpy.SolverError: A member is neither optimal nor inaccurate. Where that cannot be
                known, as under `jit`, the member's outputs are NaN instead.
        """
        options = _options.frozen(self._options, solver_args or {})
        outputs, info = self._solve(self._checked(arrays), (options, "call"))
        if (status := concrete(info.status)) is not None:
            _refuse_failures(status)
        return outputs
