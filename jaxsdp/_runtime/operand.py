"""Carry 64-bit numbers through a program that has no 64-bit types."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operand:
    """The sum of an ordinary array and a float64 or complex128 one stored as 32-bit words."""

    plain: Any = None
    words: Any = None

    @classmethod
    def exact(cls, x: np.ndarray, wide: bool) -> Operand:
        if x.dtype.kind not in "fc":
            return cls(x.astype(np.int32) if x.dtype.kind in "iu" else x)
        if not wide:
            return cls(x.astype(np.complex64 if x.dtype.kind == "c" else np.float32))
        x = np.array(x, np.result_type(x, np.float64), order="C", copy=None)
        return cls(words=x.reshape(-1).view(np.uint32).reshape(*x.shape, x.itemsize // 4))

    def known(self) -> np.ndarray | None:
        """Its real numbers in NumPy, if they are all stored as words."""
        if self.plain is not None:
            return None
        return np.asarray(self.words).view(np.float64)[..., 0]

    def value(self, dtype: Any) -> Array:
        """The array, with floating-point numbers in the precision of `dtype`."""
        parts = []
        if self.plain is not None:
            inexact = jnp.issubdtype(self.plain.dtype, jnp.inexact)
            wanted = jnp.result_type(dtype, 1j) if jnp.iscomplexobj(self.plain) else dtype
            parts.append(self.plain.astype(wanted) if inexact else self.plain)
        if self.words is not None:
            words = lax.optimization_barrier(self.words)  # or XLA folds constants for seconds
            real = from_words(words[..., :2], dtype)
            parts.append(
                real
                if words.shape[-1] == 2
                else lax.complex(real, from_words(words[..., 2:], dtype))
            )
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]


def to_words(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint32).reshape(*x.shape, x.dtype.itemsize // 4)


def from_words(words: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(words, dtype).reshape(words.shape[:-1])
