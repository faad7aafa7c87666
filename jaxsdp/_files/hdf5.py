"""Numeric arrays and structs from MATLAB files of version 7.3, which are HDF5 files."""

from __future__ import annotations

import io
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp._files.text import refuse_expansion

BYTES_PER_BYTE = 10
DAMAGED = "the MATLAB file is damaged or cut short"
NOT_NUMBERS = "neither numbers nor a struct"


class _Reader:
    def __init__(self, h5py: Any, packed: int) -> None:
        self.h5py, self.packed, self.unpacked = h5py, packed, 0

    def member(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self.h5py.HardLink):
            raise ValueError(f"{name} is missing, or links to another file")
        return group[name]

    def numbers(self, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name[1:]} is stored in another file")
        self.unpacked += dataset.size * dataset.dtype.itemsize
        refuse_expansion(self.packed, self.unpacked, BYTES_PER_BYTE)
        x = np.asarray(dataset[()])
        return x["real"] + 1j * x["imag"] if x.dtype.names else x

    def sparse(self, group: Any) -> Any:
        # A matrix of zeros has only its column starts.
        values, rows, starts = (
            self.numbers(self.member(group, name)).ravel() if name in group else np.zeros(0)
            for name in ("data", "ir", "jc")
        )
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        matrix = scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
        matrix.check_format(full_check=True)
        return matrix.tocoo()

    def value(self, node: Any, is_field: bool) -> Any:
        if isinstance(node, self.h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                return self.sparse(node)
            if is_field:
                return NOT_NUMBERS
            return {name: self.value(self.member(node, name), True) for name in node}
        if node.attrs.get("MATLAB_empty"):  # it holds its own shape
            return np.zeros((0, 0))
        is_numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
        if not is_numeric or node.attrs.get("MATLAB_class") in (b"char", "char"):
            return NOT_NUMBERS
        return np.atleast_2d(self.numbers(node)).T  # MATLAB stores by columns


def variables(data: bytes, wanted: Collection[str]) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "MATLAB's version 7.3 format needs h5py; install jaxsdp with the extra [matlab]"
        ) from None
    reader = _Reader(h5py, len(data))
    try:
        with h5py.File(io.BytesIO(data)) as file:
            names = [name for name in file if name in wanted]
            return {name: reader.value(reader.member(file, name), False) for name in names}
    except (OSError, KeyError, TypeError, RuntimeError, AttributeError, OverflowError):
        raise ValueError(DAMAGED) from None
