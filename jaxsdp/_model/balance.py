"""Scale concrete rows once, when a solve is traced, so that its program need not."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp._model import equilibrate
from jaxsdp._model.assembly import Inputs, assemble
from jaxsdp._model.layout import Layout
from jaxsdp._model.structure import Structure
from jaxsdp._runtime.eager import is_unplaced, right_now
from jaxsdp._runtime.operand import Operand

_REMEMBERED_BYTES = 2**16  # of rows. With so few, scaling them is a good part of a solve.


@dataclasses.dataclass(frozen=True)
class _Balance:
    structure: Structure
    dtype: np.dtype

    def __call__(self, rows: tuple[Operand, ...]) -> Any:
        s, (dense, sparse, B) = self.structure, (x.value(self.dtype)[..., None] for x in rows)
        C, b, c = (jnp.zeros((size, 1), self.dtype) for size in (s.size, s.m, s.free))
        inputs = Inputs(C, dense, sparse, b, c, B, None, None, None, ())
        return equilibrate.balance(assemble(Layout(s), inputs, None, 1))


@functools.lru_cache(maxsize=16)
def _remembered(f: _Balance, wide: bool, tree: Any, *contents: tuple[Any, ...]) -> Any:
    leaves = [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in contents]
    return right_now(f, tree.unflatten(leaves), wide)


def known_balance(structure: Structure, inputs: Inputs[Operand], dtype: np.dtype) -> Any:
    """`equilibrate.balance` as operands, for a problem without Q. None unless it can be known."""
    rows, wide = (inputs.dense, inputs.sparse, inputs.B), bool(dtype == np.float64)
    f, (leaves, tree) = _Balance(structure, dtype), jax.tree.flatten(rows)
    if not all(isinstance(x, np.ndarray) for x in leaves):
        return None
    if sum(x.nbytes for x in leaves) <= _REMEMBERED_BYTES and is_unplaced([]):
        found = _remembered(f, wide, tree, *((x.tobytes(), x.dtype, x.shape) for x in leaves))
    else:
        found = right_now(f, rows, wide)
    return jax.tree.map(lambda x: Operand.exact(x[..., 0], wide), found)
