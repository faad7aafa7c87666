"""What a problem needs in memory: for chunk sizes, and to refuse what cannot fit."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

from jaxsdp._linalg.dense import LANE_ORDER, MIN_LANES
from jaxsdp._model.coupling import newton_plan
from jaxsdp._model.grouping import groups
from jaxsdp._model.kernels import is_small
from jaxsdp._model.layout import Layout
from jaxsdp._model.structure import Structure
from jaxsdp._runtime.limits import memory_bytes

# Live copies, fitted to the peak memory of the SDPLIB benchmark.
_BLOCK_COPIES = 25
_SCHUR_COPIES = 5
_ROW_COPIES = 4
_CACHE_BYTES = 2**21
_VECTOR_LANES = 64  # LLVM unrolls shorter loops instead of vectorising them
_MAX_LANES, _SPARSE_LANES = 128, 32
_SMALL_ROOT, _SMALL_NUMBERS = 40, 2**15


def shortage(needs: Iterable[tuple[float, str]]) -> str | None:
    """Why the needs, each in bytes with its cause, cannot be met; None if they can."""
    needs = list(needs)
    needed, available = sum(size for size, _ in needs), memory_bytes()
    if needed <= available:
        return None
    return (
        f"too large: this needs about {needed / 1e9:.3g} GB of memory, mostly for {max(needs)[1]}, "
        f"and this process may use {available / 1e9:.3g} GB"
    )


def solver_needs(m: int, sizes: Iterable[int], dense_entries: int = 0) -> list[tuple[float, str]]:
    """`sizes` are the blocks' orders, negative for vectors as in an SDPA file.

    The Newton system is not counted, since it depends on the pattern.
    """
    sizes = list(sizes)
    entries = [float(-n if n < 0 else n * n) for n in sizes]
    biggest = abs(sizes[entries.index(max(entries))])
    return [
        (8 * _BLOCK_COPIES * sum(entries), f"the blocks (the largest has order {biggest})"),
        (8.0 * _BLOCK_COPIES * m, f"{m} constraints"),
        (8.0 * _ROW_COPIES * m * dense_entries, f"{m} dense constraint matrices"),
    ]


def _newton_numbers(structure: Structure) -> float:
    if plan := newton_plan(structure).elimination:
        return plan.numbers
    return _SCHUR_COPIES * float(structure.m + structure.free) ** 2


def newton_needs(structure: Structure) -> tuple[float, str]:
    return 8 * _newton_numbers(structure), f"the Schur matrix of {structure.m} constraints"


def _working_numbers(structure: Structure) -> int:
    numbers = int(_newton_numbers(structure))
    for group in groups(structure):
        copies = _BLOCK_COPIES + 2 * structure.m * (group.kernel in ("dense", "densified"))
        numbers += math.prod(group.shape) * copies
    return numbers


@functools.lru_cache(maxsize=64)
def iteration_time(structure: Structure) -> float:
    """Roughly, in seconds."""
    matrices = [group.shape for group in groups(structure) if group.cone == "semidefinite"]
    products = sum(n**3 * pieces for n, _, pieces in matrices)
    return 1e-9 * float(newton_plan(structure).time + products / 3 + _working_numbers(structure))


def is_small_and_sparse(structure: Structure) -> bool:
    """Whether it has many rows, but nothing in its sparse factorisation needs a library."""
    plan = newton_plan(structure).elimination
    orders = [len(group.members) for group in groups(structure) if group.cone == "semidefinite"]
    if plan is None or plan.root > _SMALL_ROOT or max(orders, default=1) > LANE_ORDER:
        return False
    return _working_numbers(structure) <= _SMALL_NUMBERS


@functools.lru_cache(maxsize=64)
def chunk_lanes(structure: Structure) -> int:
    """As many problems as keep a chunk's working set near the cache, in whole vectors."""
    fitting = max(_CACHE_BYTES // (8 * _working_numbers(structure)), 1)
    if newton_plan(structure).elimination:  # more lanes only wait longer for the slowest
        fitting = min(4 * fitting, _SPARSE_LANES)
    if is_small(structure) or is_small_and_sparse(structure):
        fitting = max(fitting // 2, _VECTOR_LANES)
    elif Layout(structure).cone.rank <= LANE_ORDER and fitting >= 2:
        fitting = max(fitting, 16)
    elif fitting >= 2:
        fitting = max(fitting, MIN_LANES)
    return min(1 << (fitting.bit_length() - 1), _MAX_LANES)
