"""A file of any format, with what it takes to answer in that file's own terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jaxsdp._files import cbf
from jaxsdp._files.sdpa import read_sdpa
from jaxsdp._files.sedumi import read_sedumi
from jaxsdp._files.write import check_solution_size, write_solution, write_variables
from jaxsdp._problem.problem import Problem
from jaxsdp._problem.solution import Solution
from jaxsdp._verify.report import Table


class Source(NamedTuple):
    problem: Problem
    table: Table
    write: Callable[[str, Solution], None]


def opened(path: str, will_write: bool) -> Source:
    name = path.lower()
    for suffix in (".gz", ".bz2", ".xz"):
        name = name.removesuffix(suffix)
    if name.endswith(".cbf"):
        found = cbf.translated(path, may_dualise=True)
        table = Table(found.is_dual, found.sign)
        return Source(
            found.problem, table, lambda out, s: write_variables(out, *found.variables(s))
        )
    if name.endswith(".mat"):
        problem, table = read_sedumi(path, native=True), Table()
    else:
        problem, table = read_sdpa(path), Table(swapped=True, sign=-1)
    if will_write:
        check_solution_size(problem)
    return Source(problem, table, lambda out, s: write_solution(out, s, problem.cones))
