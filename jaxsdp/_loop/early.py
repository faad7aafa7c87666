"""The polish as a finish, for cones and quadratic terms that the engine's own does not serve.

The first attempt then ends short of `tol`. If the polish fails from there, the attempt goes on.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsdp._derivative.polish import Polished
from jaxsdp._model.sdp import Sdp

_NEAR, _NEAR_IF_WARM = 1e-4, 0.05
# In scaled units. With less, Newton's method must guess a face, as in a linear program.
_CURVED = 0.1


def first_tolerance(sdp: Sdp, tol: Array, is_warm: bool, is_polished: Any) -> Array:
    """Of the first attempt. A cold solve compiles no polish just to finish with it."""
    is_curved: Any = True
    if sdp.curvature and not sdp.cone.nonsymmetric:
        is_curved = sdp.curvature.largest() >= _CURVED
    near = _NEAR_IF_WARM if is_warm else _NEAR
    return jnp.where(is_curved & (is_warm | is_polished), jnp.maximum(tol, near), tol)


def has_finished(polished: Polished, needs_derivative: Any) -> Array:
    """Where a solution or a multiplier is not unique, the path leads to the middle of their face.

    Newton's method may end on its edge, where no derivative can be verified.
    """
    least = jnp.finfo(polished.residual.dtype).eps ** (1 / 3)
    on_edge = polished.margin.map(lambda z: (z < least).astype(z.dtype)).sum() > 0
    return polished.converged & ~(on_edge & needs_derivative)
