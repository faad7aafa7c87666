"""The cones that a block can be declared to lie in."""

from __future__ import annotations

import dataclasses

import jax

from jaxsdp._api.solution import exportable


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SecondOrder:
    """In a `Problem`'s `cones`: the block x has `x[0] >= norm(x[1:])`.

    A block of shape `(q,)` is one cone, and one of shape `(k, q)` is k of them. Its `S` lies in
    the same cone.

    Example:
        >>> c = np.array([0.0, 3.0, 4.0])  # minimise 3 x1 + 4 x2 over the unit ball
        >>> ball = jaxsdp.Problem(c, np.eye(1, 3), np.ones(1), cones=jaxsdp.SecondOrder())
        >>> round(float(jaxsdp.solve(ball).value), 6)
        -5.0
    """


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """Real semidefinite blocks of one order, as one array (k, n, n). It is not public.

    CVXPY models can have thousands, and each array costs time to trace.
    """
