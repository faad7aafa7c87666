"""The Conic Benchmark Format."""

import gzip
import json
import math

import numpy as np
import pytest
from helpers import UNOPTIMISED, assert_proves, python

from benchmarks.dimacs import peer
from jaxsdp import Status, read_cbf, solve
from jaxsdp._files import cbf, cbf_syntax


def written(tmp_path, text, name="p.cbf"):
    (tmp_path / name).write_text(text.replace("|", "\n"))
    return tmp_path / name


POWERS = "POWCONES|2 5|2|1|2|3|1|1|2|POW*CONES|2 5|2|1|2|3|1|1|2|"
# The most that the last coordinate can be, given the others.
LARGEST = [
    ("Q", [5, 3], 4),
    ("QR", [2, 6.25, 3], 4),
    ("EXP", [8, 2], 2 * math.log(4)),
    ("EXP*", [1, 0], 0),
    ("@0:POW", [8, 1], 2),
    ("@0:POW", [125, 1, 3], 4),
    ("@1:POW", [16, 1, 9], 6),
    ("@0:POW*", [8 / 3, 2 / 3], 2),
    ("@1:POW*", [4, 0.25, 4.5, 0], 6),
    ("ONENORM", [7, -1, 2], 4),
    ("INFNORM", [7, -1, 2], 7),
    ("GMEAN", [1, 2, 32], 4),
    ("GMEAN", [3], 3),
    ("GMEANABS", [2, 8], 4),
    ("GMEANABS*", [2, 8], 8),
    ("GMEAN*", [2, 8], 0),
    ("L-", [], 0),
    ("L=", [], 0),
]


@pytest.mark.parametrize("is_variable", [True, False])
@pytest.mark.parametrize(("cone", "given", "largest"), LARGEST)
def test_each_cone_as_variables_and_as_constraints(tmp_path, cone, given, largest, is_variable):
    k = len(given)
    text = f"VER|3|{POWERS}OBJSENSE|MAX|OBJBCOORD|10|"
    if is_variable:
        text += f"VAR|{k + 1} 1|{cone} {k + 1}|CON|{k} 1|L= {k}|OBJACOORD|1|{k} 1|ACOORD|{k}|"
        text += "".join(f"{i} {i} -1|" for i in range(k))
    else:
        text += f"VAR|1 1|F 1|CON|{k + 2} 2|{cone} {k + 1}|F 1|OBJACOORD|1|0 1|ACOORD|1|{k} 0 1|"
    text += f"BCOORD|{k}|" + "".join(f"{i} {x!r}|" for i, x in enumerate(given))
    assert peer(read_cbf(written(tmp_path, text)))["value"] == pytest.approx(
        -10 - largest, abs=1e-6
    )


@pytest.mark.parametrize(
    ("cone", "given", "least"),
    [
        ("ONENORM", [7, -1, 2], -4),
        ("INFNORM", [7, -1, 2], -7),
        ("GMEAN", [1, 2, 32], -50),
        ("GMEANABS", [1, 2, 32], -4),
        ("GMEAN*", [1, 2, 32], -12),
        ("GMEANABS*", [3], -3),
    ],
)
def test_the_least_last_coordinate_by_the_problem_and_by_its_dual(cone, given, least):
    k = len(given)
    text = f"VER|4|OBJSENSE|MIN|VAR|1 1|F 1|CON|{k + 2} 2|{cone} {k + 1}|L+ 1|OBJACOORD|1|0 1|"
    text += f"ACOORD|2|{k} 0 1|{k + 1} 0 1|BCOORD|{k + 1}|"
    text += "".join(f"{i} {x}|" for i, x in [*enumerate(given), (k + 1, 50)])
    model = cbf_syntax.parse(text.replace("|", "\n"), "")
    for side, sign in ((model, 1), (cbf._dual(model), -1)):
        assert sign * peer(cbf._standard(side)[0])["value"] == pytest.approx(least, abs=1e-6)


def test_the_dual_exponential_cone(tmp_path):
    text = "VER|2|OBJSENSE|MIN|VAR|1 1|F 1|CON|3 1|EXP* 3|OBJACOORD|1|0 1|"
    text += "ACOORD|1|0 0 1|BCOORD|2|1 4|2 -2"
    assert peer(read_cbf(written(tmp_path, text)))["value"] == pytest.approx(2 * math.exp(-3))


# Maximise 7 - x - <[[2, 1], [1, 2]], X> with trace(X) = 1, and x I above a path's adjacency matrix.
MATRICES = (
    "# matrices|VER|1|OBJSENSE|MAX|PSDVAR|1|2|VAR|1 1|F 1|PSDCON|1|5|CON|1 1|L= 1||OBJBCOORD|7|"
    "OBJFCOORD|3|0 0 0 -2|0 1 0 -1|0 1 1 -2|OBJACOORD|1|0 -1|FCOORD|2|0 0 0 0 1|0 0 1 1 1|"
    "BCOORD|1|0 -1  # the trace|HCOORD|5|0 0 0 0 1|0 0 1 1 1|0 0 2 2 1|0 0 3 3 1|0 0 4 4 1|"
    "DCOORD|4|0 1 0 -1|0 1 2 -1|0 3 2 -1D0|0 4 3 -1|"
)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrices_in_any_encoding_with_integer_marks(tmp_path, encoding):
    text = (MATRICES + "INT|1|0").replace("|", "\r\n")
    (tmp_path / "p").write_bytes(gzip.compress(text.encode(encoding)))
    with pytest.warns(UserWarning, match="integer marks"):
        assert peer(read_cbf(tmp_path / "p"))["value"] == pytest.approx(3**0.5 - 6)


def test_the_command_solves_the_dual_and_speaks_in_the_files_terms(tmp_path):
    path, out = written(tmp_path, MATRICES), tmp_path / "out"
    options = "--json", "--no-cache", "--out", out
    result = python("-m", "jaxsdp", "solve", path, *options, variables=UNOPTIMISED)
    assert json.loads(result.stdout)["objective"] == pytest.approx(6 - 3**0.5)
    assert float(out.read_text().split()[0]) == pytest.approx(3**0.5)
    np.testing.assert_allclose(np.loadtxt(out, skiprows=1)[:, 4], [0.5, -0.5, 0.5], atol=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("VER|1", "VER|9", "line 3: version 9"),
        ("VER|1|", "", "line 2: a CBF file starts with VER"),
        ("MAX", "UP", "line 5: expected MIN or MAX"),
        ("F 1", "F 2", "line 10: the cones' sizes add up to 2, not 1"),
        ("F 1", "@0:POWH 1", "line 11: jaxsdp cannot read a cone of the kind '@0:POWH'"),
        ("F 1", "@0:POW 1", "line 11: no POWCONES"),
        ("PSDCON|1|5", "PSDCON|1|5000000", "line 14: the problem is too large"),
        ("|0 -1|F", "|1 -1|F", "line 28: there is no variable 1"),
        ("0 4 3 -1", "0 5 3 -1", "line 48: there is no row or column 5"),
        ("0 4 3 -1", "0 2 3 -2", "line 48: .*another value than on line 47"),
        ("0 4 3 -1", "0 4 3 nan", "line 48: 'nan' is not a finite"),
        ("0 4 3 -1|", "", "line 47: the file ends before"),
        ("OBJBCOORD|7", "OBJSENSE|MIN", "line 19: OBJSENSE is repeated"),
    ],
)
def test_errors_name_the_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"p\.cbf, {message}"):
        read_cbf(written(tmp_path, MATRICES.replace(old, new)))


def test_a_barely_infeasible_program_of_cblib(cblib):
    problem = read_cbf(cblib / "isil01.cbf.gz")
    assert_proves(problem, solution := solve(problem), Status.PRIMAL_INFEASIBLE)
    assert solution.iterations <= 45  # it takes 66 if a short step is not followed by centring


@pytest.mark.parametrize("name", ["HMCR", "LogExpCR"])
def test_a_step_that_rounding_has_spoilt_is_made_again(cblib, name):
    solution = solve(read_cbf(cblib / f"{name}-n20-m400.cbf.gz"), presolve=False)
    assert solution.status == Status.OPTIMAL


def test_a_geometric_program_of_cblib(cblib):
    solution = solve(read_cbf(cblib / "demb761.cbf.gz"))
    assert solution.status == Status.OPTIMAL and solution.iterations <= 22
    assert solution.value == pytest.approx(22.310863, rel=1e-6)
