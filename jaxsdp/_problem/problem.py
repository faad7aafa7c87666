"""The problem as the user states it."""

from __future__ import annotations

from typing import Any

import jax

from jaxsdp._problem import sparse

_FIELDS = ("C", "A", "b", "quadratic", "inequalities", "free", "cones")


def _field(index: int) -> property:
    return property(lambda self: sparse.thawed(self._children[index]))


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """A semidefinite program, as a pytree:

        minimise    <C, X> + 1/2 <X, Q(X)> + c'u + 1/2 u'P u
        subject to  <A_i, X> + (B u)_i = b_i,   <G_j, X> <= h_j,   X in its cones

    Only the symmetric (Hermitian) part of a matrix counts. Shapes are checked by `solve`, so a
    `Problem` can also hold a batch, or the axes of one.

    Args:
        C: One block, or a list, tuple or dict of blocks. An `(n, n)` array is a semidefinite
            block, Hermitian if its data are complex. An `(n,)` array is a nonnegative block.
        A: The structure of `C`. Each block is an array with a leading axis of length m, a SciPy
            matrix of shape `(m, n*n)` (`(m, n)` if nonnegative), or a `BCOO` of the dense shape.
        b: Shape `(m,)`.
        quadratic: A number q for `Q(X) = q X`, weights like `C` for `Q(X) = W * X`, or a linear,
            self-adjoint, positive semidefinite function of `X`.
        inequalities: `(G, h)`, with `G` like `A` and `h` of shape `(p,)`. `h = inf` is no bound.
        free: `(c, B)` or `(c, B, P)`, of shapes `(k,)`, `(m, k)` and `(k, k)`. `P` is positive
            semidefinite. `B` and `P` may be sparse.
        cones: The structure of `C`, with `SecondOrder()`, `Exponential()` or `Power(alpha)` for
            each block of such cones, and None for each block whose shape decides.

    Examples:
        >>> problem = jaxsdp.Problem(np.diag([2.0, 3.0]), A=np.eye(2)[None], b=np.ones(1))
        >>> round(float(jaxsdp.solve(problem).value), 6)
        2.0
    """

    def __init__(
        self,
        C: Any,
        A: Any,
        b: Any,
        *,
        quadratic: Any = None,
        inequalities: Any = None,
        free: Any = None,
        cones: Any = None,
    ) -> None:
        if callable(quadratic) and jax.tree_util.all_leaves([quadratic]):
            quadratic = jax.tree_util.Partial(quadratic)
        self._children = tuple(map(sparse.frozen, (C, A, b, quadratic, inequalities, free, cones)))

    C, A, b, quadratic, inequalities, free, cones = map(_field, range(len(_FIELDS)))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return list(zip(map(jax.tree_util.GetAttrKey, _FIELDS), self._children, strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Problem:
        problem = object.__new__(cls)
        problem._children = tuple(children)
        return problem

    def __getstate__(self) -> dict[str, Any]:
        return {"fields": sparse.to_plain(self._children)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_children" in state:  # format version 1, which had no cones
            self._children = (*state["_children"], None)
        else:
            self._children = sparse.from_plain(state["fields"])

    def __repr__(self) -> str:
        def brief(x: Any) -> Any:
            return getattr(x, "shape", x)

        shown = (
            f"{name}={jax.tree.map(brief, child, is_leaf=sparse.is_sparse)}"
            for name, child in zip(_FIELDS, self._children, strict=True)
            if child is not None
        )
        return f"Problem({', '.join(shown)})"


jax.export.register_pytree_node_serialization(
    Problem,
    serialized_name="jaxsdp.Problem",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
