"""The declared signs of parameters that a model's convexity needs, and their test."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.utilities.scopes import dpp_scope, quad_form_dpp_scope
from jax import Array

from jaxsdp.cvxpy._forms import times
from jaxsdp.cvxpy._maps import Canonicalisation, Selection
from jaxsdp.cvxpy._program import ConeProgram

_ROUNDINGS = 16


def _signed_terms(node: Any) -> Iterator[Any]:
    """The largest affine expressions of parameters alone, where CVXPY knows their sign."""
    if not node.parameters():
        return
    with dpp_scope():
        is_term = isinstance(node, cvxpy.Expression) and not node.variables() and node.is_affine()
    if not is_term:
        for arg in node.args:
            yield from _signed_terms(arg)
    elif node.is_nonneg() or node.is_nonpos():
        yield node


def _unsigned(node: Any, terms: set[int]) -> Any:
    if id(node) in terms:
        return cvxpy.Parameter(node.shape)
    args = [_unsigned(arg, terms) for arg in node.args]
    return node if all(a is b for a, b in zip(args, node.args, strict=True)) else node.copy(args)


def _is_convex_without(part: Any, terms: Sequence[Any]) -> bool:
    try:
        with quad_form_dpp_scope():
            return bool(_unsigned(part, set(map(id, terms))).is_dcp(dpp=True))
    except Exception:  # an atom refuses such an argument, in one of many ways
        return False


def _needed(part: Any) -> list[Any]:
    """Of the objective or one constraint. The others can all lose their signs at once."""
    terms = list({id(term): term for term in _signed_terms(part)}.values())
    if not terms or _is_convex_without(part, terms):
        return []
    spare: list[Any] = []
    for term in terms:
        spare += [term] * _is_convex_without(part, [*spare, term])
    return [term for term in terms if not any(term is other for other in spare)]


class Signs(NamedTuple):
    """A linear map from a layer's inputs to numbers that must not be negative."""

    theta: Selection
    matrix: Any
    term: np.ndarray  # the expression that each number belongs to

    @classmethod
    def of(cls, problem: Any, parameters: Sequence[Any], backend: str | None) -> Signs | None:
        terms = [x for part in (problem.objective, *problem.constraints) for x in _needed(part)]
        if not terms:
            return None
        values = cvxpy.hstack([cvxpy.vec(x if x.is_nonneg() else -x, order="F") for x in terms])
        bounded = cvxpy.Problem(cvxpy.Minimize(0), [cvxpy.Variable(values.size) <= values])
        reduction = Canonicalisation(bounded, parameters, backend)
        program = ConeProgram(reduction.source, reduction.packed(np.ones(reduction.inputs)))
        term = np.repeat(np.arange(len(terms), dtype=np.int32), [x.size for x in terms])
        return cls(Selection.of(reduction.packed, reduction.inputs), program.maps.b, term)

    def hold(self, inputs: Array, rounding: float) -> Array:
        values = times(self.matrix.data, self.matrix.coords, len(self.term), self.theta(inputs))
        peaks = jax.ops.segment_max(jnp.abs(values), self.term, int(self.term[-1]) + 1)
        return (values >= -_ROUNDINGS * rounding * peaks[self.term]).all()
