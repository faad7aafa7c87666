"""How far a step can go before it leaves the cone, without an eigendecomposition."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._linalg import dense
from jaxsdp._runtime.loops import add_up, collect, fold, repeat
from jaxsdp._runtime.target import on_cpu, unfused, without_libraries

FAR = 1.25  # longer steps are never taken, so they need not be measured
_HALVINGS = (6, 11)  # when rough, and when careful
_FORMED_ORDER = dense.EXPLICIT_ORDER
_NOISE = 500  # roundings
_HUGE = 1e17  # its square fits float32
_STEPS = ((5, 10), (6, 15))  # for small and large blocks: when rough, and when careful


@functools.cache
def _trisection() -> list[Any]:
    """cos(2 arccos(x) / 3) on [0, 1] to nine digits, since XLA does not vectorise those."""
    nodes = np.cos(np.linspace(0, np.pi / 2, 30)) ** 2
    return np.polyfit(nodes, np.cos(2 * np.arccos(nodes) / 3), 9).tolist()


def _lanczos(apply: Callable[[Array], Array], like: Array, steps: int) -> tuple[Array, Array]:
    """The diagonal, and the squared entry before it, of the operator's Lanczos matrix."""
    start = np.random.default_rng(0).uniform(0.5, 1.5, len(like))
    start *= np.random.default_rng(1).choice([-1, 1], len(like)) / np.linalg.norm(start)
    first = jnp.asarray(start, like.dtype).reshape(-1, *[1] * (like.ndim - 1))
    info = jnp.finfo(like.dtype)

    def extend(
        state: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        previous, v, coupling = state
        w = apply(v)
        diagonal = dense.dot(w, v)
        w = w - diagonal * v - coupling * previous
        size = dense.norm(w)
        # Once the space is exhausted, w is only rounding, and need not even have that norm.
        goes_on = size > _NOISE * info.eps * (jnp.abs(diagonal) + coupling) + info.tiny**0.25
        state = v, w * jnp.where(goes_on, 1 / size, 0), jnp.where(goes_on, size, 0)
        return state, (diagonal, coupling * coupling)

    zeros = jnp.zeros_like(like)
    return collect(steps, extend, (zeros, zeros + first, zeros[0]))


def _longest_definite(diagonal: Array, squares: Array, careful: bool) -> Array:
    """The largest step up to FAR that keeps I + step T definite, by bisection on Sturm's test."""
    tiny = jnp.finfo(diagonal.dtype).tiny ** 0.5

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, half = bracket[0], bracket[1] / 2
        step = low + half

        def eliminated(pivot: Array, entry: Array, square: Array) -> Array:
            # Once a pivot is not positive, all later ones are -inf.
            return 1 + step * entry - (step * step * square + tiny) / jnp.where(pivot > 0, pivot, 0)

        pivot = fold(eliminated, jnp.ones_like(low), diagonal, squares)
        return jnp.where(pivot > 0, step, low), half

    least = diagonal.min(0)
    safe = 1 / jnp.maximum(2 * jnp.sqrt(squares.max(0)) - least, 1 / FAR)
    unsafe = 1 / jnp.maximum(-least, 1 / FAR)
    return repeat(_HALVINGS[careful], narrow, (safe, unsafe - safe))[0]


def _least_eigenvalue(P: Array) -> Array:
    """In closed form, for orders two and three."""
    n, mean = len(P), add_up(P[k, k] for k in range(len(P))) / len(P)
    if n == 2:
        return mean - jnp.sqrt((P[0, 0] - mean) ** 2 + P[0, 1] ** 2)
    a, b, c = (P[k, k] - mean for k in range(3))
    x, y, z = P[1, 2], P[0, 2], P[0, 1]
    square = (a * a + b * b + c * c + 2 * (x * x + y * y + z * z)) / 6
    radius = jnp.sqrt(square)
    determinant = a * b * c + 2 * x * y * z - a * x * x - b * y * y - c * z * z
    cosine = determinant / (2 * square * radius + jnp.finfo(P.dtype).tiny)
    half = jnp.sqrt(jnp.maximum(1 - cosine, 0) / 2)
    return mean - 2 * radius * functools.reduce(lambda total, c: total * half + c, _trisection())


def step_to_boundary(factor: dense.Cholesky, direction: Array, careful: bool) -> Array:
    """Estimate, per lane, the longest step along `direction` from the factored matrix.

    Lanczos can overestimate it, so the caller confirms the step with the next factorisation.
    """
    n, steps = len(direction), _STEPS[len(direction) > dense.EXPLICIT_ORDER][careful]
    # In plain loops, forming it costs 2 n products with a vector, and a step without it three.
    is_formed = n <= (1.6 * steps if without_libraries() else _FORMED_ORDER)
    if is_formed:
        scaled = factor.forward(factor.forward(direction).swapaxes(0, 1))
        if n <= 3:
            return unfused(lambda P: 1 / jnp.maximum(-_least_eigenvalue(P), 1 / FAR), scaled)
        # Three digits are all that a step length needs.
        scaled = unfused(
            lambda P: jnp.where(jnp.abs(P) < _HUGE, P, jnp.sign(P) * _HUGE).astype(jnp.float32),
            scaled,
        )
    elif not on_cpu():  # a GPU solves for one vector row by row, ten times as long as a product
        factor = factor.explicit()

    def apply(v: Array) -> Array:
        if is_formed:
            return dense.matvec(scaled, v)
        w = dense.matvec(direction, factor.backward(v[:, None])[:, 0])
        return factor.forward(w[:, None])[:, 0]

    like = scaled[0] if is_formed else direction[0]
    diagonal, squares = _lanczos(apply, like, min(n, steps))
    if n <= steps or not careful:
        return _longest_definite(diagonal, squares, careful).astype(direction.dtype)
    # The Ritz value's error falls like 1/steps^2, so its recent change predicts what is left.
    early = (np.arange(steps) < 2 * steps // 3).reshape(-1, *[1] * (diagonal.ndim - 1))
    diagonal, squares = (jnp.stack([jnp.where(early, x, 0), x], 1) for x in (diagonal, squares))
    rough, fine = _longest_definite(diagonal, squares, careful)
    return (fine * jnp.sqrt(fine / rough)).astype(direction.dtype)
