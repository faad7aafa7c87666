"""Examples from the manuals of PEPit and toqito, against their values in theory."""

import functools
import importlib
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np

from benchmarks import common
from jaxsdp.cvxpy import JaxSDP

Case = tuple[str, Callable[[Any], tuple[float, float]]]
_SMOOTH, _COMPOSITE = "unconstrained_convex_minimization", "composite_convex_minimization"
_PEPIT = [
    (_SMOOTH, "gradient_descent", {"L": 3, "gamma": 1 / 3, "n": 4}),
    (_SMOOTH, "optimized_gradient", {"L": 3, "n": 4}),
    (_SMOOTH, "gradient_exact_line_search", {"L": 1, "mu": 0.1, "n": 2}),
    (_COMPOSITE, "proximal_gradient", {"L": 1, "mu": 0.1, "gamma": 1, "n": 2}),
    ("fixed_point_problems", "halpern_iteration", {"n": 25}),
    ("low_dimensional_worst_cases_scenarios", "optimized_gradient", {"L": 3, "n": 4}),
    ("stochastic_and_randomized_convex_minimization", "saga", {"L": 1, "mu": 0.1, "n": 5}),
]


def _worst_case(example: Any, arguments: dict[str, Any], solver: Any) -> tuple[float, float]:
    return example(**arguments, solver=solver, verbose=-1)


def pepit() -> Iterator[Case]:
    for folder, name, arguments in _PEPIT:
        example = getattr(importlib.import_module(f"PEPit.examples.{folder}"), f"wc_{name}")
        label = f"{name}, in few dimensions" if folder.startswith("low") else name
        yield f"PEPit: {label}", functools.partial(_worst_case, example, arguments)


def _redirected(run: Callable[[], float], known: float, solver: Any) -> tuple[float, float]:
    """toqito has no argument for CVXPY's solver."""
    solve = cp.Problem.solve
    with mock.patch.object(cp.Problem, "solve", lambda model, **_: solve(model, solver)):
        return run(), known


def toqito() -> Iterator[Case]:
    from toqito.channel_metrics import channel_fidelity
    from toqito.channels import dephasing, depolarizing
    from toqito.nonlocal_games.quantum_hedging import QuantumHedging
    from toqito.nonlocal_games.xor_game import XORGame
    from toqito.state_opt import optimal_clone, symmetric_extension_hierarchy
    from toqito.states import bell

    chsh, tsirelson = XORGame(np.full((2, 2), 0.25), np.diag([0, 1])), np.cos(np.pi / 8) ** 2
    money = [v[:, None] for v in (*np.eye(2), *np.array([[1, 1], [1, -1]]) / 2**0.5)]
    wins = np.array([np.cos(np.pi / 8), 0, 0, np.sin(np.pi / 8)]) / 2**0.5
    hedging = QuantumHedging(np.outer(wins, wins), 1)
    bells = [bell(k) @ bell(k).T for k in range(4)]
    examples = {
        "CHSH game": (chsh.quantum_value, tsirelson),
        "CHSH, NPA hierarchy": (
            chsh.to_nonlocal_game().commuting_measurement_value_upper_bound,
            tsirelson,
        ),
        "CHSH, non-signalling": (chsh.nonsignaling_value, 1.0),
        "counterfeiting": (lambda: optimal_clone(money, [0.25] * 4), 0.75),
        "hedging, primal": (hedging.max_prob_outcome_a_primal, tsirelson),
        "hedging, dual": (hedging.max_prob_outcome_a_dual, tsirelson),
        "symmetric extensions": (lambda: symmetric_extension_hierarchy(bells, level=2), 0.5),
        "channel fidelity": (lambda: channel_fidelity(dephasing(2), depolarizing(2)), 0.5**0.5),
    }
    for name, example in examples.items():
        yield f"toqito: {name}", functools.partial(_redirected, *example)


def attempt(run: Any, solver: Any) -> tuple[float, float]:
    """The relative error, and the seconds."""
    began = time.perf_counter()
    try:
        found, known = run(solver)
    except cp.SolverError:
        found, known = np.inf, 1
    return abs(float(found) / known - 1), time.perf_counter() - began


def main() -> None:
    common.configure(args := common.parser(__doc__).parse_args())
    report, errors = common.Report(args.out, "clients"), []
    report.line("Errors are relative. Times are seconds, and include building the model.")
    report.table("example", "error", "SCS's", "first call", "second", "SCS")
    for name, run in (*pepit(), *toqito()):
        (error, first), (_, second) = attempt(run, JaxSDP()), attempt(run, JaxSDP())
        peers_error, peers_time = attempt(run, "SCS")
        report.row(name, error, peers_error, first, second, peers_time)
        errors.append(error)
    raise SystemExit(not np.max(errors) <= 1e-5)


if __name__ == "__main__":
    main()
