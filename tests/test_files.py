import bz2
import gzip
import io
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import ROOT, assert_solves, python
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import fuzz
from benchmarks.checks import Data
from benchmarks.problems import Shape, planted
from jaxsdp import Problem, SecondOrder, read_sdpa, read_sedumi, solve, write_sdpa

pytestmark = pytest.mark.quick

HEADER, ENTRIES = (
    "2\n2\n2 -1\n1.5 -2\n",
    "0 1 1 2 -0.5\n0 2 1 1 3\n1 1 1 1 1\n2 1 2 2 1\n2 2 1 1 250\n",
)
TEXT = HEADER + ENTRIES
DENSE = HEADER + "{{{0,-0.5},{-0.5,0}} {3}}\n{{{1,0},{0,0}} {0}}\n{{{0,0},{0,1}} {250}}\n"
EXPECTED = Problem(
    [np.array([[0, 0.5], [0.5, 0]]), np.array([-3.0])],
    [np.stack([np.diag([1, 0]), np.diag([0, 1])]), np.array([[0], [250]])],
    np.array([1.5, -2]),
)


def assert_same(found, expected):
    a, b = Data(found), Data(expected)
    probe = np.arange(1.0, len(b.b) + 1)
    for x, y in zip([a.b, *a.C, *a.adjoint(probe)], [b.b, *b.C, *b.adjoint(probe)], strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-14, strict=False)


@pytest.fixture
def read(tmp_path):
    def from_contents(contents, reader=read_sdpa):
        path = tmp_path / "problem.dat-s"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return reader(path)

    return from_contents


SPELLINGS = {
    "plain": TEXT,
    "dense": DENSE,
    "dense without braces": DENSE.translate(str.maketrans("{},", " \n ")),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "bzip2": bz2.compress(TEXT.encode()),
    "windows": TEXT.replace("\n", "\r\n").rstrip(),
    "old mac": TEXT.replace("\n", "\r"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "latin-1": ('"Maße\n' + TEXT).encode("latin-1"),
    "title": "A small example\n" + TEXT,
    "labels": "* c\n2 = mDIM\n2=nBLOCK\n(2, -1) = bLOCKsTRUCT\n{+1.5e+00, -2}\n" + ENTRIES,
    "commas": TEXT.replace(" ", ","),
    "tabs and gaps": TEXT.replace(" ", "\t").replace("\n", "\n\n"),
    "exponents": TEXT.replace("250", "2.5D+02").replace("1.5", ".15d1"),
    "lower triangle": TEXT.replace("0 1 1 2", "0 1 2 1"),
    "both triangles": TEXT + "0 1 2 1 -0.5\n",
    "comments": TEXT.replace("3\n", "3 * why\n* and more\n"),
    "split objective": TEXT.replace("1.5 ", "1.5\n"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_problem(read, name):
    assert_same(read(SPELLINGS[name]), EXPECTED)


def test_ignored_sections_warn(read):
    with pytest.warns(UserWarning, match="INTEGER"):
        assert_same(read(TEXT + "*INTEGER\n*1\n"), EXPECTED)


def test_complex_entries(read):
    C = read(TEXT.replace("0 1 1 2 -0.5", "0 1 2 1 1.5+2j")).C[0]
    np.testing.assert_array_equal(C, [[0, -1.5 + 2j], [-1.5 - 2j, 0]])


FAULTS = {
    "line 1: the file is empty": "",
    "line 2: the file ends before the block sizes": "2\n2\n",
    "line 1: the problem is too large.*GB": "99999999999\n1\n2\n",
    "line 3: the problem is too large.*order 3000000": TEXT.replace("2 -1", "3000000 -1"),
    "line 4: more numbers.*decimal comma": TEXT.replace("1.5", "1,5"),
    "line 5: .*decimal comma": TEXT.replace("-0.5", "-0,5"),
    "line 5: 'x' is not a number": TEXT.replace("-0.5", "x"),
    "line 9: '1e999' is not a finite": TEXT.replace("250", "1e999"),
    "line 10: .*cut short": TEXT + "1 1 1",
    "line 10: .*count from 1": TEXT + "1 1 0 1 1",
    "line 10: .*outside block 1": TEXT + "1 1 3 1 1",
    "line 10: matrix 3": TEXT + "3 1 1 1 1",
    "line 10: .*another value than on line 7": TEXT + "1 1 1 1 2",
    "line 10: .*not real": TEXT + "1 1 2 2 2j",
    "line 5: .*another value": DENSE.replace("{-0.5,0}", "{0,0}"),
    "line 7: .*need 15 numbers": DENSE.replace("{250}", ""),
    "archive is damaged": gzip.compress(TEXT.encode(), mtime=0)[:-9],
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_name_file_line_and_cause(read, message):
    with pytest.raises(ValueError, match="problem.dat-s.*" + message):
        read(FAULTS[message])


def test_an_archive_that_unpacks_without_end(read):
    with pytest.raises(ValueError, match="too large"):
        read(gzip.compress(b" " * 10**7) * 3000)


def test_shared_cases(sdpa_cases):
    for path in sorted((sdpa_cases / "ordinary").iterdir()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = read_sdpa(path)
        assert bool(caught) == ("integer" in path.name)
        solution = solve(problem)
        np.testing.assert_allclose([-solution.value, *-solution.y], [13 / 3, 3, 1 / 3], atol=1e-4)
    for path in sorted((sdpa_cases / "refused").iterdir()):
        with pytest.raises(ValueError, match=" ".join(path.stem.split("-")[:2])):
            read_sdpa(path)


@settings(deadline=None, derandomize=True, database=None, max_examples=30)
@given(
    st.lists(st.sampled_from([1, 3, -1, -4, 2j]), min_size=1, max_size=3),
    st.integers(1, 4),
    st.booleans(),
)
def test_writing_then_reading_returns_the_problem(tmp_path_factory, sizes, m, sparse):
    problem = planted(m, Shape(tuple(sizes), m, sparse=sparse)).problem()
    path = tmp_path_factory.mktemp("files") / ("p.dat-s.gz" if sparse else "p.dat-s")
    write_sdpa(path, problem)
    assert_same(read_sdpa(path), problem)


def test_inequalities_and_free_variables_are_written_as_blocks(tmp_path):
    p = planted(0, Shape((3,), 3, inequalities=2, free=1))
    write_sdpa(tmp_path / "p.dat-s", p.problem())
    assert solve(read_sdpa(tmp_path / "p.dat-s")).value == pytest.approx(p.value, abs=1e-6)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    (tmp_path / "p").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        write_sdpa(tmp_path / "p", EXPECTED)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_samples_are_what_their_script_writes(tmp_path):
    assert python("examples/make_samples.py", tmp_path).returncode == 0
    samples = sorted((ROOT / "examples/data").glob("*.dat-s"))
    assert [(tmp_path / path.name).read_text() for path in samples] == [
        path.read_text() for path in samples
    ]


def matlab(compress=False, **variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, do_compression=compress)
    return file.getvalue()


def test_sedumi_with_every_cone(read):
    # u = l + 1; the cone holds (t, 3, 4); the block has X01 = 1. Minimise u + t + trace(X).
    A = np.zeros((4, 9))
    A[0, :2], A[1, 3], A[2, 4], A[3, 6] = [1, -1], 1, 1, 1
    data = {
        "b": [1, 3, 4, 1],
        "c": [1, 0, 1, 0, 0, 1, 0, 0, 1],
        "K": {"f": 1, "l": 1, "q": 3, "s": 2, "r": []},
    }
    problem = read(matlab(A=A, **data), read_sedumi)
    assert_solves(problem, solve(problem), 1 + 5 + 2)
    native = read(matlab(A=A, **data), lambda path: read_sedumi(path, native=True))
    assert native.cones == [None, SecondOrder(), None] and native.C[1].shape == (3,)
    assert_solves(native, solve(native), 1 + 5 + 2)
    assert_same(read(matlab(True, At=scipy.sparse.csc_array(A.T), **data), read_sedumi), problem)


@pytest.mark.parametrize(
    ("K", "message"),
    [
        ({"r": 4}, "K.r asks for rotated second-order"),
        ({"l": 3}, "K describes 3 variables"),
        ({"s": 2, "scomplex": 2}, "K.scomplex names a block"),
        (None, "no variable K"),
    ],
)
def test_sedumi_faults(read, K, message):
    with pytest.raises(ValueError, match=message):
        read(matlab(A=np.ones((1, 4)), b=1, c=np.ones(4), **({"K": K} if K else {})), read_sedumi)


def matlab_73(**variables):
    """The layout in which MATLAB saves with -v7.3."""

    def numbers(x):
        x = np.asarray(x, np.result_type(np.asarray(x), float))
        return x.copy().view([("real", float), ("imag", float)]) if x.dtype == complex else x

    def store(group, name, x):
        if isinstance(x, dict):
            struct = group.create_group(name)
            for field, value in x.items():
                store(struct, field, value)
        elif scipy.sparse.issparse(x):
            x, matrix = x.tocsc(), group.create_group(name)
            matrix.attrs["MATLAB_sparse"] = np.uint64(x.shape[0])
            matrix["data"] = numbers(x.data)
            matrix["ir"], matrix["jc"] = x.indices.astype("u8"), x.indptr.astype("u8")
        elif isinstance(x, h5py.ExternalLink):
            group[name] = x
        elif np.size(x):
            group[name] = numbers(np.atleast_2d(x).T)
        else:
            group[name] = np.zeros(2, "u8")
            group[name].attrs["MATLAB_empty"] = np.uint8(1)

    data = io.BytesIO()
    with h5py.File(data, "w", userblock_size=512) as file:
        for name, x in variables.items():
            store(file, name, x)
    return b"MATLAB 7.3 MAT-file".ljust(512) + data.getvalue()[512:]


PAULI = np.array([[0, -1j], [1j, 0]])
COMPLEX_AT = np.stack([np.eye(2).ravel(), PAULI.ravel("F")], 1)


@pytest.mark.parametrize("save", [matlab, matlab_73])
@pytest.mark.parametrize("K", [{"s": 2, "scomplex": 1}, {"z": 2, "s": []}])
@pytest.mark.parametrize(
    "rows",
    [
        {"At": COMPLEX_AT},
        {"A": COMPLEX_AT},
        {"A": scipy.sparse.csc_array(COMPLEX_AT.conj().T)},
        {"At": COMPLEX_AT.conj().T},
    ],
)
def test_sedumi_rows_are_the_conjugate_transpose_of_at(read, save, K, rows):
    notes = {"rank": 2.5, "sos": {"type": []}, "e": 0}  # as YALMIP leaves them
    data = save(b=[1, 0.5], c=(np.eye(2) + PAULI).ravel("F"), K=K | notes, **rows)
    expected = Problem([np.eye(2) + PAULI], [np.stack([np.eye(2), PAULI])], np.array([1, 0.5]))
    assert_same(read(data, read_sedumi), expected)


def test_native_cones_are_written_as_the_blocks_that_they_stand_for(read, tmp_path, rng):
    data = matlab(A=rng.random((2, 9)), b=[1, 2], c=rng.random(9), K={"q": [3, 3, 1, 2]})
    native = read(data, lambda path: read_sedumi(path, native=True))
    assert [C.shape for C in native.C] == [(2, 3), (1,), (2,)]
    write_sdpa(tmp_path / "p", native)
    assert_same(read_sdpa(tmp_path / "p"), read(data, read_sedumi))


def test_only_the_named_sedumi_blocks_are_hermitian(read):
    c, K = np.tile((np.eye(2) + PAULI).ravel("F"), 3), {"s": [2, 2], "scomplex": 2, "z": 2}
    problem = read(matlab(A=np.ones((1, 12)), b=1 + 2j, c=c, K=K), read_sedumi)
    np.testing.assert_array_equal(problem.C, [np.eye(2), np.eye(2) + PAULI, np.eye(2) + PAULI])
    assert not np.iscomplexobj(problem.C[0]) and problem.b == 1


def test_matlab_73_faults(read, monkeypatch):
    parts = {"b": 1, "c": [1, 2], "K": {"l": 2}}
    whole = matlab_73(A=[1, 1], **parts)
    for data, message in (
        (whole[:-900], "damaged"),
        (matlab_73(A=h5py.ExternalLink("other.mat", "A"), **parts), "another file"),
    ):
        with pytest.raises(ValueError, match=message):
            read(data, read_sedumi)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"extra \[matlab\]"):
        read(whole, read_sedumi)


def test_damaged_files_raise_only_value_errors():
    assert fuzz.run(count=1500, seed=0) == (1500, [])
