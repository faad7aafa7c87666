"""What a structure needs in memory and time, and the width of its chunks."""

from __future__ import annotations

import functools
import math

from jaxsdp._linalg.anderson import DEPTH
from jaxsdp._linalg.dense import LANE_ORDER, MIN_LANES
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.grouping import groups
from jaxsdp._model.kernels import is_small
from jaxsdp._model.layout import Layout
from jaxsdp._model.structure import Structure
from jaxsdp._problem.memory import BLOCK_COPIES
from jaxsdp._runtime.function import Workload

_SCHUR_COPIES = 5  # fitted to the peak memory of the SDPLIB benchmark
_SPLITTING_ITERATIONS = 300
_SCATTER_TIME, _SCATTER_SHARE = 6e-8, 0.2  # seconds for each row in a splitting iteration
_NUMBER_TIME = 1e-7  # seconds for each entry of the blocks, to map it back and verify it
_CACHE_BYTES = 2**21
_VECTOR_LANES = 64  # LLVM unrolls shorter loops instead of vectorising them
_MAX_LANES, _SPARSE_LANES = 128, 32
_SMALL_ROOT, _SMALL_NUMBERS = 40, 2**15


def _newton_numbers(structure: Structure) -> float:
    if plan := newton_plan(structure).elimination:
        return plan.numbers
    return _SCHUR_COPIES * float(structure.m + structure.free) ** 2


def newton_needs(structure: Structure) -> tuple[float, str]:
    return 8 * _newton_numbers(structure), f"the Schur matrix of {structure.m} constraints"


def _working_numbers(structure: Structure) -> int:
    numbers = int(_newton_numbers(structure))
    for group in groups(structure):
        copies = BLOCK_COPIES + 2 * structure.m * (group.kernel in ("dense", "densified"))
        copies += 0 if structure.forms_schur else 2 * DEPTH
        numbers += math.prod(group.shape) * copies
    return numbers


def reading_time(structure: Structure) -> float:
    """Roughly, to verify a point and write it out."""
    return _NUMBER_TIME * structure.size


def _projection_time(structure: Structure) -> float:
    """Of a splitting iteration, but for the solve with its factor."""
    matrices = [group.shape for group in groups(structure) if group.cone == "semidefinite"]
    eigenvectors = sum((n**3 / 8 + 150 * n**2 + 2000) * pieces for n, _, pieces in matrices)
    dense = sum(block.size for block in structure.blocks if block.dense) * structure.m
    return 1e-9 * float(eigenvectors + 10 * len(structure.pattern.arrays[0]) + dense + 5e4)


def least_splitting_time(structure: Structure) -> float:
    """Of a usual solve. It is infinite without a matrix, where interior points stay sparse."""
    has_matrix = any(block.is_matrix for block in structure.blocks)
    return _SPLITTING_ITERATIONS * _projection_time(structure) if has_matrix else math.inf


def _iteration_time(structure: Structure) -> float:
    """Roughly, in seconds."""
    if not structure.forms_schur:
        return _projection_time(structure) + 1e-9 * _newton_numbers(structure) / 2
    matrices = [group.shape for group in groups(structure) if group.cone == "semidefinite"]
    products = sum(n**3 * pieces for n, _, pieces in matrices)
    return 1e-9 * float(newton_plan(structure).time + products / 3 + _working_numbers(structure))


def _is_small_and_sparse(structure: Structure) -> bool:
    """Whether it has many rows, but nothing in its sparse factorisation needs a library."""
    plan = newton_plan(structure).elimination
    orders = [len(group.members) for group in groups(structure) if group.cone == "semidefinite"]
    if plan is None or plan.root > _SMALL_ROOT or max(orders, default=1) > LANE_ORDER:
        return False
    return _working_numbers(structure) <= _SMALL_NUMBERS


def _chunk_lanes(structure: Structure) -> int:
    """As many problems as keep a chunk's working set near the cache, in whole vectors."""
    fitting = max(_CACHE_BYTES // (8 * _working_numbers(structure)), 1)
    if not structure.forms_schur and Layout(structure).cone.rank > LANE_ORDER:
        return 1  # members differ tenfold in their iterations, and share no kernel
    if newton_plan(structure).elimination:  # more lanes only wait longer for the slowest
        fitting = min(4 * fitting, _SPARSE_LANES)
    if is_small(structure) or _is_small_and_sparse(structure):
        fitting = max(fitting // 2, _VECTOR_LANES)
    elif Layout(structure).cone.rank <= LANE_ORDER and fitting >= 2:
        fitting = max(fitting, 16)
    elif fitting >= 2:
        fitting = max(fitting, MIN_LANES)
    return min(1 << (fitting.bit_length() - 1), _MAX_LANES)


def _scatters(structure: Structure) -> bool:
    """Whether slow scatters would show. Beside the eigenvectors of a large block they need not."""
    kernels, plan = {group.kernel for group in groups(structure)}, newton_plan(structure)
    seconds = _SCATTER_TIME * (structure.m + structure.free)
    if not structure.forms_schur and seconds < _SCATTER_SHARE * _projection_time(structure):
        return False
    return bool(plan.elimination or kernels & {"stacked", "sparse"})


@functools.lru_cache(maxsize=64)
def workload(structure: Structure, uses_float64: bool) -> Workload:
    # Plain loops take a third longer to compile, which only a batch repays.
    small_from = (
        1 if is_small(structure) else MIN_LANES if _is_small_and_sparse(structure) else math.inf
    )
    found = Workload(
        _chunk_lanes(structure),
        _iteration_time(structure),
        small_from,
        _scatters(structure),
        uses_float64,
        member_bytes=8 * _working_numbers(structure),
    )
    return found if structure.forms_schur else found._replace(iterations=_SPLITTING_ITERATIONS)
