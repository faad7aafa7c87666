import json
import os
import shutil
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import ROOT, python

from jaxsdp import Problem, write_sdpa
from jaxsdp._cli.main import main

PETERSEN = str(ROOT / "examples/data/petersen-theta.dat-s")


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXSDP_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    jax.clear_caches()


def summary(capsys, *args):
    code = main(["solve", *args, "--json"])
    return code, json.loads(capsys.readouterr().out)


def test_cache_table_plot_and_csdp(tmp_path, capsys):
    code, result = summary(capsys, PETERSEN, "--out", "solution", "--plot", "plot.png")
    assert (code, result["status"], len(result["errors"])) == (0, "optimal", 6)
    assert result["objective"] == pytest.approx(4, abs=1e-6)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

    for announced in ("jaxsdp: compiling\n", ""):
        jax.clear_caches()
        assert main(["solve", PETERSEN]) == 0
        table, errors = capsys.readouterr()
        rows = [row.split()[:3] for row in table.split("\n\n")[0].splitlines()[2:]]
        assert errors == announced and table.startswith("Engine: interior")
        assert [int(row[0]) for row in rows] == list(range(result["iterations"] + 1))
        assert [float(x) for x in rows[-1][1:]] == pytest.approx([4, 4], abs=1e-6)

    if not shutil.which("csdp"):
        pytest.skip("CSDP is not installed")
    for start in ([], ["result", "solution"]):
        output = subprocess.run(["csdp", PETERSEN, *start], capture_output=True, text=True).stdout
        assert "Success" in output and "Primal objective value: 4.00000" in output
    assert output.count("Iter:") <= 3


def test_a_second_process_loads_a_program_that_calls_lapack():
    write_sdpa("p.dat-s", Problem(np.diag(np.arange(1.0, 21)) + 1, np.eye(20)[None], np.ones(1)))
    first, second = (python("-m", "jaxsdp", "solve", f"{os.getcwd()}/p.dat-s") for _ in range(2))
    assert (first.stderr, second.stderr) == ("jaxsdp: compiling\n", "")
    objectives = [float(run.stdout.split("objective")[1].split()[0]) for run in (first, second)]
    assert objectives[0] == objectives[1] < -1


def test_statuses_are_in_the_files_terms(tmp_path, capsys):
    (tmp_path / "cache").write_text("a file, so no cache can be written")
    # x >= 1 and -x >= 1; then minimising -x subject to x >= 1 twice
    for objective, second, expected in (
        (1, -1, (4, "primal_infeasible")),
        (-1, 1, (5, "dual_infeasible")),
    ):
        (tmp_path / "p").write_text(
            f"1\n1\n-2\n{objective}\n0 1 1 1 1\n0 1 2 2 1\n1 1 1 1 1\n1 1 2 2 {second}\n"
        )
        code, result = summary(capsys, "p")
        assert (code, result["status"], result["objective"]) == (*expected, None)


def test_a_sedumi_file_without_a_cache(tmp_path, capsys):
    # The cone holds (t, 3, 4), and t is minimised.
    scipy.io.savemat("p.mat", {"A": np.eye(2, 3, 1), "b": [3, 4], "c": [1, 0, 0], "K": {"q": 3}})
    result = summary(capsys, "p.mat", "--no-cache", "--out", "solution")[1]
    assert result["objective"] == pytest.approx(5)
    blocks = np.zeros((2, 3, 3))
    for matrix, _, i, j, value in np.loadtxt("solution", skiprows=1):
        blocks[int(matrix) - 1, int(i) - 1, int(j) - 1] = value
    S, X = blocks
    np.testing.assert_allclose([X.trace(), *2 * X[0, 1:]], [5, 3, 4], atol=1e-6)
    np.testing.assert_allclose(S, [[1, -0.6, -0.8], [0, 1, 0], [0, 0, 1]], atol=1e-6)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["missing"], "missing: No such file"),
        (["."], "Is a directory"),
        (["bad"], "line 1"),
        ([PETERSEN, "--tol", "nan"], "tol holds a NaN"),
        ([PETERSEN, "--max-iter", "-1"], "max_iter"),
        ([PETERSEN, "--out", "nowhere/x"], "folder is missing"),
        (["bad", "--out", "bad"], "overwritten"),
        ([PETERSEN, "--plot", "x.doc"], "must end in"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capsys, args, message):
    (tmp_path / "bad").write_text("1.5")
    assert main(["solve", *args]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_interrupt(tmp_path, rng):
    n = 900
    rows = scipy.sparse.coo_array((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))))
    write_sdpa("p", Problem(np.diag(rng.standard_normal(n - 1), 1), rows, np.ones(n)))
    command = [sys.executable, "-m", "jaxsdp", "solve", tmp_path / "p", "--out", tmp_path / "out"]
    command += ["--method", "mehrotra", "--no-presolve"]  # or its cliques would be solved at once
    # A background job ignores SIGINT, and so would its children.
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not process.stdout.readline().startswith("   1"):
            assert process.poll() is None
        process.send_signal(signal.SIGINT)
        table, errors = process.communicate(timeout=100)
    assert process.returncode == 130 and "ending at the best point" in errors
    assert "status      iteration_limit" in table and (tmp_path / "out").exists()
