"""Damage valid files at random. A reader may accept one or raise ValueError, and nothing else."""

import argparse
import gzip
import io
import random
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import jaxsdp

TOKENS = b"0 -1 9e99 1e999 nan 2j 99999999999999999999 3.5 - . , { } * = \xff \x00 1d0 700".split()
TOKENS += [b"\n", b" ", b"\r", b"\n*INTEGER\n", b"\xff\xff\xff\x7f", b"\xd9\xa3", b"\xc2\x85"]
READERS = {"mat": jaxsdp.read_sedumi, "cbf": jaxsdp.read_cbf}


def _seeds() -> list[tuple[str, bytes]]:
    header = b'"title\n2 = m\n2\n{2, -2}\n1.0 4e0\n'
    sparse = header + b"0 1 1 2 -1\n0 2 1 1 3\n1 1 1 1 1\n2 1 1 2 1+2j\n2 2 2 2 1D0\n"
    dense = header + b"{{{0,1},{1,0}} {3,0}}\n" * 3
    seeds = [("dat-s", sparse), ("dat", dense), ("dat-s", gzip.compress(sparse, mtime=0))]
    seeds.append(("dat-s", sparse.decode().encode("utf-16")))
    structure = (
        "VER|3|POWCONES|1 2|2|1|3|POW*CONES|1 3|3|1|1|2|OBJSENSE|MAX|PSDVAR|1|2|VAR|9 3|F 2|"
    )
    structure += "EXP 3|@0:POW 4|INT|1|0|PSDCON|1|2|CON|9 4|L= 1|QR 2|EXP* 3|@0:POW* 3|# data|"
    data = "OBJFCOORD|1|0 1 0 2|OBJACOORD|1|1 1|OBJBCOORD|4|FCOORD|1|0 0 1 1 1|"
    data += "ACOORD|2|1 2 3|8 0 1|BCOORD|1|4 -1|HCOORD|1|0 1 1 0 2|DCOORD|1|0 0 0 1e0|"
    seeds += [("cbf", (structure + data).replace("|", end).encode()) for end in ("\n", "\r\n")]
    A, K = np.arange(18.0).reshape(2, 9), {"f": 1, "l": 1, "q": [3], "s": [2], "ycomplex": 1}
    for rows, compress in ((A, False), (scipy.sparse.csc_array(A * 1j), False), (A.T, True)):
        file = io.BytesIO()
        data = {"A": rows, "b": [1, 2], "c": A[0], "K": K}
        scipy.io.savemat(file, data, do_compression=compress)
        seeds.append(("mat", b"MATLAB 5.0".ljust(116) + file.getvalue()[116:]))
    return seeds


def _damaged(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(data) + 1)
        copied = data[rng.randrange(len(data) + 1) :][: rng.randrange(20)]
        new = rng.choice([rng.choice(TOKENS), rng.randbytes(1), bytes([rng.randrange(20)]), copied])
        data = data[:at] + new + data[at + rng.choice([0, len(new), len(new), 3, 10**6]) :]
    return data


def run(seed: int, count: float = np.inf, seconds: float = np.inf) -> tuple[int, list[str]]:
    """How many files were tried, and a report of each that let another exception out."""
    rng, seeds, began = random.Random(seed), _seeds(), time.monotonic()
    tried, escapes = 0, []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while tried < count and time.monotonic() - began < seconds:
            suffix, data = rng.choice(seeds)
            path, data, tried = Path(folder, f"file.{suffix}"), _damaged(data, rng), tried + 1
            path.write_bytes(data)
            try:
                READERS.get(suffix, jaxsdp.read_sdpa)(path)
            except Exception as error:
                if not (isinstance(error, ValueError) and path.name in str(error)):
                    escapes.append(f"{data!r}\n{traceback.format_exc(-2)}")
    return tried, escapes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=1)
    tried, escapes = run(**vars(parser.parse_args()))
    print(*escapes[:10], f"{tried} files, {len(escapes)} other exceptions", sep="\n")
    raise SystemExit(bool(escapes))
