"""Recover the dual solution that a face has dropped.

In the basis [V R], the given S is [[S11, S12], [S21, S22]], and the smaller problem knows only S11.
The dropped rows' multipliers can move the rest. They take S12 as near to the range of S11 as they
can, and S22 as near to its least value. A multiple of the certificate makes up the difference.
Where S12 stays outside that range, the dual is not attained: the multiple is then huge, and leaves
S just outside the cone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from jaxsdp._reduce.linear import Linear
from jaxsdp._reduce.program import Data

_MOST_NUMBERS = 4 * 10**6  # of a least-squares problem
_RANK, _FLAT = 1e-10, 1e-13
_SHIFTS = np.geomspace(1e-15, 1e-3, 145)  # that S11 may get, relative to the data
_ROUNDING = float(np.finfo(float).eps) / 5  # of a number, on average
_SHARE = 0.2  # of the tolerance, for one face


class Limits(NamedTuple):
    """Errors of S, in the units of the cost."""

    allowed: Array
    rounding: Array  # that each multiple of the certificate adds, to S or to the gap

    @classmethod
    def at(cls, given: Data, x: Array, A: Linear, w: Array, tol: Any) -> Limits:
        size, terms = 1 + jnp.abs(given.c).max(), _ROUNDING * (abs(A).T @ abs(w))
        gap = jnp.maximum(abs(x @ (A.T @ w)), abs(given.b @ w)) + jnp.linalg.norm(x * terms)
        gap *= size / (1 + 2 * abs(given.c @ x + given.constant))
        return cls(_SHARE * tol * size, jnp.maximum(jnp.linalg.norm(terms), gap))


class Recovery(NamedTuple):
    R: Any  # in which the certificate is the identity
    turning: Any  # (combinations, directions): those that move S12
    across: Any  # (directions, V, R): by so much
    corner: Any  # (combinations, R R): what each combination does to S22
    levelling: Any  # (combinations, R R): those that move S22 alone, by least squares

    @classmethod
    def of(cls, V: np.ndarray, R: np.ndarray, moves: Any) -> Recovery:
        """`moves` is a SciPy matrix, with the flat change of -S for each combination of rows."""
        (n, r), count = R.shape, moves.shape[0]
        if not r or max(count * n * r, count**2 / 4) > _MOST_NUMBERS:
            nothing = np.zeros((count, 0))
            return cls(R, nothing, np.zeros((0, V.shape[1], r)), nothing, nothing)
        sides = (scipy.sparse.csr_array(moves.reshape(count * n, n)) @ R).reshape(count, n, r)
        across, corner = ((M.T @ sides).reshape(count, -1) for M in (V, R))
        sizes = np.abs(sides).max((1, 2))
        sizes = np.where(sizes > 0, sizes, np.inf)[:, None]
        squares, basis = scipy.linalg.eigh((across / sizes) @ (across / sizes).T)
        turns = squares > _RANK * max(squares.max(), 1)
        turning, rest = basis[:, turns] / sizes, basis[:, ~turns] / sizes
        levelling = rest @ np.linalg.pinv(corner.T @ rest, _RANK**0.5)
        across = (turning.T @ across).reshape(turns.sum(), V.shape[1], r)
        return cls(R, turning, across, corner, levelling)

    def __call__(self, S: Array, V: Any, limits: Limits) -> tuple[Array, Array]:
        """The shares of the combinations, and the multiple of the certificate."""
        shares, r = jnp.zeros(len(self.turning)), self.R.shape[1]
        size = jnp.abs(S).max(initial=0) + jnp.finfo(S.dtype).tiny ** 0.25
        corner = self.R.T @ S @ self.R
        if V.shape[1] and r:
            values, Q = jnp.linalg.eigh(V.T @ S @ V)
            values, across = values - jnp.minimum(values[0], 0), Q.T @ V.T @ S @ self.R
            if len(self.across):
                weights = ((values + _FLAT * size) ** -0.5)[:, None]
                moves = Q.T @ self.across
                basis, upper = jnp.linalg.qr((weights * moves).reshape(len(moves), -1).T)
                step = jnp.linalg.solve(upper, basis.T @ (weights * across).ravel())
                across, shares = across - jnp.tensordot(step, moves, 1), self.turning @ step
                corner -= (shares @ self.corner).reshape(r, r)
            shift = _shift(values, (across**2).sum(1), size * _SHIFTS, limits)
            corner -= across.T @ (across / (values + shift)[:, None])
        if self.levelling.shape[1]:
            step = self.levelling @ corner.ravel()
            shares, corner = shares + step, corner - (step @ self.corner).reshape(r, r)
        return shares, jnp.linalg.norm(corner)


def _shift(values: Array, squares: Array, shifts: Array, limits: Limits) -> Array:
    """How far S11 is raised, which is how far S ends outside its cone.

    An earlier face takes what the shift adds to S22 for an error, so the two are balanced. But the
    shift passes what is allowed only where the rounding of a larger S22 would be worse.
    """
    added = (squares / (values + shifts[:, None])).sum(1)
    balanced = shifts[jnp.argmin(shifts + added - added[-1])]
    least_error = shifts[jnp.argmin(jnp.maximum(shifts, limits.rounding * added))]
    return jnp.minimum(balanced, jnp.maximum(limits.allowed, least_error))
