"""The CVXPY solver."""

from __future__ import annotations

from typing import Any, ClassVar

import cvxpy.settings as names
import jax
import numpy as np
from cvxpy.atoms import QuadForm, quad_over_lin
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from jaxsdp._api.run import deadline_for, solved
from jaxsdp._problem.status import Status, is_solved
from jaxsdp._runtime.clock import solving_time
from jaxsdp._runtime.fork import refuse_if_forked
from jaxsdp.cvxpy import _data, _options
from jaxsdp.cvxpy._domain import within_domain
from jaxsdp.cvxpy._program import ConeProgram, Values
from jaxsdp.cvxpy._solve import Outcome, outcome_of, planned

_NO_OPTIMUM = -1  # in place of a status: the dual is infeasible, and the model may be too
_STATUSES = {
    _NO_OPTIMUM: names.INFEASIBLE_OR_UNBOUNDED,
    Status.OPTIMAL: names.OPTIMAL,
    Status.INACCURATE: names.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: names.INFEASIBLE,
    Status.DUAL_INFEASIBLE: names.UNBOUNDED,
    Status.ITERATION_LIMIT: names.USER_LIMIT,
}
_UNEXPANDED = AffAtom, QuadForm, quad_over_lin


def _solve(program: ConeProgram, values: Values, options: _options.Options) -> Outcome:
    found = jax.device_get(solved(planned(program.pattern, values, options), on_host=True))
    with np.errstate(all="ignore"):  # a failed solve's point may be huge
        return outcome_of(program.pattern, values, options, *found)


def _outcome(program: ConeProgram, values: Values, options: _options.Options) -> Outcome:
    """A ray only shows that the dual is infeasible. To be unbounded, the model needs a point."""
    with jax.enable_x64(True):
        first = _solve(program, values, options)
        if first.status != Status.DUAL_INFEASIBLE:
            return first
        plain = tuple(option for option in options if option[0] != "mu")
        costless = values._replace(c=0 * values.c)
        second = _solve(program, costless, plain)
    found = second if second.status == Status.PRIMAL_INFEASIBLE else first
    if found is first and not is_solved(second.status):
        found = found._replace(status=_NO_OPTIMUM)
    return found._replace(iterations=first.iterations + second.iterations)


def _stall_report(outcome: Outcome) -> str:
    primal, dual, gap = outcome.errors
    worst = ("the constraints' residual", "the dual residual", "the gap")[outcome.errors.argmax()]
    return (
        f"JAXSDP stalled after {outcome.iterations} iterations: {worst} stopped falling. The best "
        f"point has relative errors of {primal:.1e} in the constraints, {dual:.1e} in the dual "
        f"and {gap:.1e} in the gap, and an objective of {outcome.value:.6g}. The model may have no "
        "strictly feasible point, or a solution far larger than its data. Try rescaling its "
        "variables, stating implied equalities as equalities, a looser tol, or "
        "JaxSDP(method='wide-neighborhood'). verbose=True shows each iteration."
    )


class JaxSDP(ConicSolver):
    """Solve a CVXPY model with any of its cones, and no integer variables.

    Keywords, here or in `problem.solve`, are options of `jaxsdp.solve`: `tol`, `max_iter`, `mu`,
    `polish` (on by default), `precision`, `presolve` and `time_limit`; or the like options of SCS,
    Clarabel and ECOS. `method` can be given only here. Variables and duals are in float64.

    Examples:
        >>> import cvxpy as cp
        >>> from jaxsdp.cvxpy import JaxSDP
        >>> X = cp.Variable((2, 2), PSD=True)
        >>> model = cp.Problem(cp.Maximize(X[0, 1]), [cp.diag(X) == 1])
        >>> round(float(model.solve(solver=JaxSDP())), 6)
        1.0
    """

    # CVXPY itself turns PowConeND into a tree of PowCone3D.
    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [  # type: ignore[misc]
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        SvecPSD,
        ExpCone,
        PowCone3D,
    ]
    EXP_CONE_ORDER: Any = (0, 1, 2)
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _options.frozen(options)

    # CVXPY keeps its compiled model only for a solver that compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxSDP) and self._options == other._options

    def __hash__(self) -> int:
        return hash(self._options)

    def name(self) -> str:
        return "JAXSDP"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxsdp, title = {jaxsdp: a differentiable SDP solver in pure JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        # For a solver that takes bounds, CVXPY infers some for the atoms that it expands. Those of
        # CVXPY 1.9.4 can be wrong: it takes pos(1 - multiply(y, A @ w)) for the constant 1.
        atoms = problem_form._problem.atoms()
        self.BOUNDED_VARIABLES = all(issubclass(atom, _UNEXPANDED) for atom in atoms)
        if super().can_solve(problem_form):
            return True
        if problem_form.is_mixed_integer():
            raise SolverError("JAXSDP does not solve models with integer variables.")
        return False

    def apply(self, problem: Any) -> tuple[Any, Any]:
        data, inverse_data = super().apply(problem)
        data["n_ineq"] = data[self.DIMS].nonneg  # code written for CVXPY's QP solvers reads this
        _data.remember_origin(data)
        return data, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Outcome, float]:
        defaults = {"polish": True, "verbose": verbose}
        options = _options.frozen(defaults, dict(self._options), solver_opts)
        refuse_if_forked()
        source, theta = _data.origin(data)
        kept = {} if solver_cache is None else solver_cache
        owner, program = kept.get(self.name(), (None, None))
        if owner is not source or not program.suits(theta):
            program = ConeProgram(source, theta)
            kept[self.name()] = source, program
        values, began = program.maps.at(theta), solving_time()
        if not all(np.isfinite(x).all() for x in values):
            raise ValueError("The model's data hold a NaN or an infinity.")
        options, time_limit = _options.without_time_limit(options)
        with deadline_for(time_limit).in_force():
            outcome = _outcome(program, values, options)
        seconds = solving_time() - began
        if outcome.status == Status.INVALID_INPUT:
            raise ValueError("The model's quadratic term is not convex.")
        if outcome.status == Status.STALLED:
            raise SolverError(_stall_report(outcome))
        x = within_domain(outcome.x, data[names.A], data[names.B], data[self.DIMS])
        return outcome._replace(x=x, z=program.reduction.T @ outcome.z), seconds

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        outcome, seconds = solution
        status = _STATUSES[int(outcome.status)]
        statistics = {names.SOLVE_TIME: seconds, names.NUM_ITERS: int(outcome.iterations)}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = get_dual_values(outcome.z, extract_dual_value, constraints)
        if status not in names.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals if status == names.INFEASIBLE else {})
        primal = {inverse_data[self.VAR_ID]: outcome.x.copy()}
        return Solution(status, float(outcome.value), primal, duals, statistics)
