"""Numeric arrays and structs from MATLAB files of versions 5 to 7.

SciPy's reader trusts the sizes in a file: a damaged one can crash the interpreter, and a small
one can unpack without limit. This one checks every size against the bytes that are there.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._files import hdf5
from jaxsdp._files.hdf5 import BYTES_PER_BYTE, DAMAGED, NOT_NUMBERS
from jaxsdp._files.text import expansion_limit, refuse_expansion

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _FIRST_NUMERIC, _LAST_NUMERIC = 2, 5, 6, 15
_COMPLEX = 0x800

_Elements = Iterator[tuple[int, memoryview]]


def _elements(data: memoryview, endian: str) -> _Elements:
    at = 0
    while at + 8 <= len(data):
        kind, size = np.frombuffer(data, endian + "u4", 2, at).tolist()
        start, step = at + 8, 8 + (size if kind == _COMPRESSED else -(-size // 8) * 8)
        if kind >> 16:  # a small element shares its eight bytes with its tag
            kind, size, start, step = kind & 0xFFFF, kind >> 16, at + 4, 8
        if start + size > len(data):
            raise ValueError(DAMAGED)
        yield kind, data[start : start + size]
        at += step


def _array(elements: _Elements, endian: str, whole: bool = False) -> np.ndarray:
    kind, data = next(elements, (0, memoryview(b"")))
    if kind not in _TYPES or len(data) % int(_TYPES[kind][1]) or (whole and "f" in _TYPES[kind]):
        raise ValueError(DAMAGED)
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data, endian + _TYPES[kind]).astype(np.int64 if whole else np.float64)


def _characters(elements: _Elements) -> str:
    return bytes(next(elements, (0, memoryview(b"")))[1]).decode("latin-1")


def _values(elements: _Elements, endian: str, is_complex: bool, count: int) -> np.ndarray:
    parts = [_array(elements, endian)[:count] for _ in range(1 + is_complex)]
    if any(len(part) != count for part in parts):
        raise ValueError(DAMAGED)
    return np.stack(parts, 1).view(np.complex128)[:, 0] if is_complex else parts[0]


def _sparse(elements: _Elements, endian: str, is_complex: bool, shape: list[int]) -> Any:
    rows, starts = _array(elements, endian, whole=True), _array(elements, endian, whole=True)
    if (
        len(shape) != 2
        or len(starts) != shape[1] + 1
        or starts[0]
        or (np.diff(starts) < 0).any()
        or starts[-1] > len(rows)
    ):
        raise ValueError(DAMAGED)
    count = int(starts[-1])
    columns = np.repeat(np.arange(shape[1]), np.diff(starts))
    return scipy.sparse.coo_array(
        (_values(elements, endian, is_complex, count), (rows[:count], columns)), tuple(shape)
    )


def _matrix(data: memoryview, endian: str, wanted: Collection[str] | None) -> tuple[str, Any]:
    """A variable's name and value; or a struct's field, if `wanted` is None."""
    if not len(data):
        return "", np.zeros((0, 0))
    elements = _elements(data, endian)
    flags = _array(elements, endian, whole=True).tolist()
    if not flags or flags[0] & 0xFF > _LAST_NUMERIC:
        return "", None
    shape, name = _array(elements, endian, whole=True).tolist(), _characters(elements)
    kind, is_complex = flags[0] & 0xFF, bool(flags[0] & _COMPLEX)
    if wanted is not None and name not in wanted:
        return name, None
    if not 2 <= len(shape) <= 8 or not all(0 <= n < 2**31 for n in shape):
        raise ValueError(DAMAGED)
    if kind == _SPARSE:
        return name, _sparse(elements, endian, is_complex, shape)
    if kind >= _FIRST_NUMERIC:
        return name, _values(elements, endian, is_complex, math.prod(shape)).reshape(
            shape, order="F"
        )
    if kind != _STRUCT or wanted is None or math.prod(shape) != 1:
        return name, NOT_NUMBERS
    width, names = max(int(_array(elements, endian, whole=True).sum()), 1), _characters(elements)
    fields = [names[k : k + width].split("\0")[0] for k in range(0, len(names), width)]
    values = [_matrix(content, endian, None)[1] for _, content in elements]
    if len(values) != len(fields):
        raise ValueError(DAMAGED)
    return name, dict(zip(fields, values, strict=True))


def variables(data: bytes, wanted: Collection[str]) -> dict[str, Any]:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return hdf5.variables(data, wanted)
    if data[126:128] not in (b"IM", b"MI"):
        raise ValueError("not a MATLAB file of version 5 to 7.3; save it with -v7")
    endian, found, unpacked = "<" if data[126:128] == b"IM" else ">", {}, 0
    for kind, content in _elements(memoryview(data)[128:], endian):
        if kind == _COMPRESSED:
            room = max(expansion_limit(len(data), BYTES_PER_BYTE) - unpacked, 0)
            try:
                inflated = zlib.decompressobj().decompress(content, room + 1)
            except zlib.error:
                raise ValueError(DAMAGED) from None
            unpacked += len(inflated)
            refuse_expansion(len(data), unpacked, BYTES_PER_BYTE)
            kind, content = next(_elements(memoryview(inflated), endian), (0, content))
        if kind == _MATRIX:
            name, value = _matrix(content, endian, wanted)
            found[name] = value
    return found
