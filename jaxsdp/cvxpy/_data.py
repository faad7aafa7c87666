"""The numbers that CVXPY hands to a solver, as a parametrised program at some parameter values."""

from __future__ import annotations

import copy
import types
from typing import Any

import cvxpy.settings as names
import numpy as np
import scipy.sparse

from jaxsdp.cvxpy._program import parameter_vector

_ORIGIN = "jaxsdp_origin"
_NUMBERS = names.A, names.B, names.C, names.P, names.LOWER_BOUNDS, names.UPPER_BOUNDS


def _theta(data: dict[str, Any]) -> np.ndarray:
    source = data[names.PARAM_PROB]
    return parameter_vector(source, {p.id: p.value for p in source.parameters})


def remember_origin(data: dict[str, Any]) -> None:
    """The parameters may have other values by the time that these data are solved."""
    data[_ORIGIN] = _theta(data), [copy.deepcopy(data.get(name)) for name in _NUMBERS]


def _is_same(a: Any, b: Any) -> bool:
    if scipy.sparse.issparse(a) and scipy.sparse.issparse(b):
        return bool(a.shape == b.shape and not (a != b).nnz)
    return np.array_equal(a, b)


def _column(*parts: Any) -> Any:
    """Matrices by columns, one after another."""
    flat = (scipy.sparse.coo_array(x).reshape((-1, 1), order="F") for x in parts)
    return scipy.sparse.vstack(list(flat))


def origin(data: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """The program and its parameter vector. Data that someone has edited have no parameters."""
    source, (theta, numbers) = data[names.PARAM_PROB], data.get(_ORIGIN) or (_theta(data), None)
    if numbers and all(map(_is_same, numbers, map(data.get, _NUMBERS))):
        return source, theta
    A, b, c = data[names.A], data[names.B], data[names.C]
    P, lower, upper = map(data.get, _NUMBERS[3:])
    constant = types.SimpleNamespace(
        x=source.x,
        cone_dims=data[names.DIMS],
        A=_column(-scipy.sparse.coo_array(A), np.reshape(b, (-1, 1))),
        q=_column(np.append(c, (source.q @ theta)[-1])[:, None]),
        P=None if P is None else _column(P),
        lower_bounds=lower,
        upper_bounds=upper,
        lb_tensor=None,
        ub_tensor=None,
    )
    return constant, np.ones(1)
