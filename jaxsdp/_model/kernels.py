"""Choose, from counts of rows and entries, the kernel that handles the rows on each piece."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxsdp._model.structure import Structure

_SMALL_ORDER, _SMALL_ROWS, _SMALL_NUMBERS = 16, 40, 2**13
_LISTED_ROWS, _LISTED_ENTRIES = 72, 8
_STACKED_ORDER = 32  # sparse blocks above it are solved one by one, unless there are many
_MANY_BLOCKS = 6
_STACKED_NUMBERS = 2**25
_WASTED_NUMBERS = 2**20
_FEW_GROUPS = 16  # times as many, where a reduction has padded its blocks to spare the compiler
_VECTOR_DENSITY = 0.1


def is_small(structure: Structure) -> bool:
    """Whether plain loops over dense data beat both libraries and sparse kernels."""
    orders = [block.order for block in structure.blocks if block.is_matrix]
    order, rows = max(orders, default=1), structure.m + structure.free
    if order > _SMALL_ORDER or rows > _LISTED_ROWS:
        return False
    # Sparse rows on one main block cost little more than their Schur matrix's factor.
    is_sparse = len(structure.pattern.arrays[0]) <= _LISTED_ENTRIES * rows
    if is_sparse and 2 * order**2 >= structure.size and not any(b.dense for b in structure.blocks):
        return True
    return rows <= _SMALL_ROWS and rows * structure.size <= _SMALL_NUMBERS


def _sparse_kernels(
    structure: Structure,
    chosen: np.ndarray,
    n: int,
    row_counts: np.ndarray,
    entry_counts: np.ndarray,
) -> Iterator[tuple[str, np.ndarray]]:
    """Split sparse matrices of order n by the number of rows that they meet."""
    m, wasted = structure.m, _WASTED_NUMBERS * (_FEW_GROUPS if structure.orders else 1)
    numbers = len(chosen) * n * n * row_counts[chosen].max()
    few = len(chosen) <= _MANY_BLOCKS or numbers > _STACKED_NUMBERS
    if len(chosen) == 1 or (n > _STACKED_ORDER and few):
        for piece in chosen:
            rows, entries = row_counts[piece], entry_counts[piece]
            seen = rows if 2 * rows < m else m
            full = 8 * entries >= seen * n * n or (n <= _STACKED_ORDER // 2 and entries > 2 * rows)
            yield "densified" if full else "large", np.array([piece])
        return
    chosen = chosen[np.argsort(-row_counts[chosen], kind="stable")]
    while len(chosen):
        counts = row_counts[chosen]
        # Scattering a number into the Schur matrix costs as much as about thirty in a product.
        is_sparse = entry_counts[chosen].max() < n * counts[0] / 2
        if m * m * (n * n + 1) < counts[0] ** 2 * (n * n + 30) and not is_sparse:
            kernel, cost = "densified", m * m * n * n / 30
        else:
            kernel, cost = "stacked", counts[0] ** 2 * (1 + n * n / 30)
        heavy = np.count_nonzero(2 * counts >= counts[0])
        taken = heavy if (len(chosen) - heavy) * cost > wasted else len(chosen)
        yield kernel, np.sort(chosen[:taken])
        chosen = chosen[taken:]


def split_by_kernel(
    structure: Structure,
    cone: str,
    is_dense: bool,
    chosen: np.ndarray,
    n: int,
    row_counts: np.ndarray,
    entry_counts: np.ndarray,
) -> list[tuple[str, np.ndarray]]:
    """The `chosen` pieces, all of one cone and order n, by the kernel that suits them."""
    m = structure.m
    if is_dense or is_small(structure):
        return [("dense" if is_dense else "densified", chosen)]
    if cone == "semidefinite" and not structure.forms_schur:
        is_full = 8 * entry_counts[chosen].sum() >= m * n * n * len(chosen)
        return [("densified" if is_full else "sparse", chosen)]
    if cone == "semidefinite":
        return list(_sparse_kernels(structure, chosen, n, row_counts, entry_counts))
    # Dense, a few long columns would fill the Schur matrix of many rows.
    full = entry_counts[chosen].sum() >= _VECTOR_DENSITY * m * n * len(chosen)
    full &= 4 * n * len(chosen) >= m
    return [("densified" if full else "sparse", chosen)]
