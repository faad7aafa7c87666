"""Refuse a problem that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

from collections.abc import Iterable

from jaxsdp._runtime.limits import memory_bytes

# Live copies, fitted to the peak memory of the SDPLIB benchmark.
BLOCK_COPIES = 25
_ROW_COPIES = 4
FORMED_ORDER = 4096  # beyond which no matrix is formed or factorised, unless an engine needs that
USUAL_RANK = 48
_NEGLIGIBLE = 2**22  # bytes. Reading the limits would take a tenth of so small a solve.


def shortage(needs: Iterable[tuple[float, str]]) -> str | None:
    """Why the needs, each in bytes with its cause, cannot be met; None if they can."""
    needs = list(needs)
    needed = sum(size for size, _ in needs)
    if needed <= _NEGLIGIBLE or needed <= (available := memory_bytes()):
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
        (8 * BLOCK_COPIES * sum(entries), f"the blocks (the largest has order {biggest})"),
        (8.0 * BLOCK_COPIES * m, f"{m} constraints"),
        (8.0 * _ROW_COPIES * m * dense_entries, f"{m} dense constraint matrices"),
    ]


def least_needs(m: int, sizes: Iterable[int]) -> list[tuple[float, str]]:
    """As `solver_needs`, if the largest blocks are solved as factors."""
    sizes = list(sizes)
    large = [n for n in sizes if n > FORMED_ORDER]
    factors = 8.0 * BLOCK_COPIES * USUAL_RANK * sum(large), f"a factor of order {sum(large)}"
    return [*solver_needs(m, [-1, *(n for n in sizes if n <= FORMED_ORDER)]), factors]


def factor_needs(numbers: int, entries: int, formed: int) -> list[tuple[float, str]]:
    """For so many numbers in R, entries in the data, and entries of blocks that are formed."""
    return [
        (8.0 * BLOCK_COPIES * numbers, "the factor"),
        (8.0 * BLOCK_COPIES * entries, f"{entries} entries of the data"),
        (8.0 * _ROW_COPIES * formed, "dense blocks, of which LowRank(factored=True) returns none"),
    ]


class TooLargeError(ValueError):
    pass


def refuse_if_too_large(needs: list[tuple[float, str]]) -> None:
    if reason := shortage(needs):
        raise TooLargeError(f"The problem is {reason}.")
