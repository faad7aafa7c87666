"""A differentiable semidefinite programming solver in pure JAX."""

from jaxsdp._runtime.collector import without_collections as _without_collections

with _without_collections():
    from jaxsdp._api import stored as _stored
    from jaxsdp._api.centers import Center as Center
    from jaxsdp._api.centers import analytic_center, target_map, weighted_center
    from jaxsdp._api.lmi import LmiSolution as LmiSolution
    from jaxsdp._api.lmi import solve_lmi
    from jaxsdp._api.many import solve_many
    from jaxsdp._api.parallel import parallel_map
    from jaxsdp._api.solve import solve
    from jaxsdp._api.stepper import Stepper
    from jaxsdp._files.cbf import read_cbf
    from jaxsdp._files.sdpa import read_sdpa
    from jaxsdp._files.sedumi import read_sedumi
    from jaxsdp._files.write import write_sdpa
    from jaxsdp._methods.dikin_newton import DikinNewton
    from jaxsdp._methods.low_rank import LowRank
    from jaxsdp._methods.monteiro import LongStep, ShortStep
    from jaxsdp._methods.path import Move, PathMethod
    from jaxsdp._methods.self_regular import SelfRegular
    from jaxsdp._methods.splitting import Splitting
    from jaxsdp._methods.target_following import TargetFollowing
    from jaxsdp._methods.wide_neighborhood import WideNeighborhood
    from jaxsdp._problem.cones import Exponential, Power, SecondOrder
    from jaxsdp._problem.problem import Problem
    from jaxsdp._problem.solution import History as History
    from jaxsdp._problem.solution import Solution
    from jaxsdp._problem.status import Status

__version__ = "0.1.0"

__all__ = [
    "DikinNewton",
    "Exponential",
    "LongStep",
    "LowRank",
    "Move",
    "PathMethod",
    "Power",
    "Problem",
    "SecondOrder",
    "SelfRegular",
    "ShortStep",
    "Solution",
    "Splitting",
    "Status",
    "Stepper",
    "TargetFollowing",
    "WideNeighborhood",
    "analytic_center",
    "parallel_map",
    "read_cbf",
    "read_sdpa",
    "read_sedumi",
    "solve",
    "solve_lmi",
    "solve_many",
    "target_map",
    "weighted_center",
    "write_sdpa",
]

_stored.install(vars())
