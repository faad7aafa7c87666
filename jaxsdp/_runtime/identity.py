"""A digest of static values that is the same in every process, to name a program on disk."""

from __future__ import annotations

import dataclasses
import enum
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.extend.core import Primitive

_PLAIN = type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum


class _UnknownError(Exception):
    """The value may stand for code that no key covers, such as a user's own method."""


def _is_from(package: str, x: Any) -> bool:
    return type(x).__module__.partition(".")[0] == package


def _parts(x: Any) -> Any:
    """What a value is made of."""
    if isinstance(x, dict):
        return sorted(x.items())
    if isinstance(x, jax.tree_util.PyTreeDef):
        kind, static = x.node_data() or (None, None)
        return kind and kind.__qualname__, static, x.children()
    if scipy.sparse.issparse(x):
        return x.shape, x.tocoo().coords, x.tocoo().data
    if isinstance(x, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return x.shape, x.dtype, x.weak_type
    if isinstance(x, Primitive):
        return x.name
    if _is_from("jaxsdp", x) and dataclasses.is_dataclass(x):
        return [getattr(x, field.name) for field in dataclasses.fields(x) if field.compare]
    if _is_from("jaxsdp", x):
        return {name: value for name, value in vars(x).items() if name != "_hash"}
    if isinstance(x, jax.sharding.NamedSharding) and x.mesh.empty:
        return None
    raise _UnknownError


def _words(x: Any) -> Iterator[bytes]:
    yield f"({type(x).__module__}.{type(x).__qualname__} ".encode()
    if isinstance(x, _PLAIN):
        yield repr(x).encode()
    elif isinstance(x, np.ndarray) and not x.dtype.hasobject:
        yield f"{x.shape}{x.dtype.str}".encode() + x.tobytes()
    else:
        for part in x if isinstance(x, tuple | list) else [_parts(x)]:
            yield from _words(part)
    yield b")"


def identity(*values: Any) -> str | None:
    """None if some part of the values cannot be told from all others of its kind."""
    digest = hashlib.sha256()
    try:
        for word in _words(values):
            digest.update(word)
    except _UnknownError:
        return None
    return digest.hexdigest()
