"""The one Newton system, which every method, the polish and the derivative solve:

    (inv(H) + Q) dX - A*(dy) = F
    A(dX) + B du             = f
    B'dy - P du              = g

The factored matrix has a multiple of the identity, `shift`, in place of Q. Projected conjugate
gradients make up the difference, and iterative refinement removes rounding and regularisation.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._cones.base import Deferred, Scaling
from jaxsdp._linalg.blocks import Blocks, select
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._model.sdp import Residuals, Sdp
from jaxsdp._newton.schur import Schur

_MAX_GRADIENT_STEPS = 500
_MAX_PASSES = 30
_USEFUL = 0.9  # a refinement pass must shrink the residual by this factor to earn another


class NewtonStep(NamedTuple):
    dX: Blocks
    dy: Array
    du: Array
    F: Blocks | None  # what is left of the first equation; None when that is exact


@dataclasses.dataclass(frozen=True, eq=False)
class NewtonSystem:
    sdp: Sdp
    scaling: Scaling[Blocks]
    schur: Schur
    shift: Blocks | float | None = None

    def _mismatch(self, Z: Blocks) -> Blocks:
        """The factored operator minus the true one, applied to Z."""
        return Z * self.shift if self.sdp.Q is None else Z * self.shift - self.sdp.Q(Z)

    def once(
        self, F: Blocks | None, f: Array, g: Array, term: Deferred | None = None
    ) -> NewtonStep:
        """One solve with the factored matrix. A deferred `term` stands for H(F)."""
        A = self.sdp.A
        if term is not None:
            dy, du = self.schur.solve(self.sdp, f - term.image, g)
            return NewtonStep(term.with_lift(dy), dy, du, None)
        if F is None:
            dy, du = self.schur.solve(self.sdp, f, g)
            return NewtonStep(self.scaling.lift(A, dy), dy, du, None)
        dy, du = self.schur.solve(self.sdp, f - A.apply(self.scaling.apply(F)), g)
        dX = self.scaling.apply(F + A.adjoint(dy))
        return NewtonStep(dX, dy, du, self._mismatch(dX))

    def _conjugate_gradients(self, start: NewtonStep, limit: Array) -> NewtonStep:
        """Nie and Yuan's Algorithm 13: reduce F along directions that keep the other equations."""
        sdp = self.sdp
        assert start.F is not None

        class State(NamedTuple):
            solved: NewtonStep
            dX: Blocks
            du: Array
            image: Blocks  # the factored operator applied to dX
            energy: Array
            active: Array
            steps: Array

        def descend(s: State) -> State:
            z = self.once(s.solved.F, jnp.zeros_like(start.dy), jnp.zeros_like(start.du))
            # Projecting the residual itself keeps its part in the range of A* from swamping it.
            r = s.solved.F + sdp.A.adjoint(z.dy)  # type: ignore[operator]
            energy = r.inner(z.dX)
            beta = energy / s.energy
            dX, du, image = z.dX + s.dX * beta, z.du + s.du * beta, r + s.image * beta
            true_image = image - self._mismatch(dX)
            bend = dX.inner(true_image)
            usable = (energy > 0) & (bend > 1e-14 * energy)
            alpha = jnp.where(usable, energy / bend, 0)
            left = r - true_image * alpha
            moved = NewtonStep(
                s.solved.dX + dX * alpha, s.solved.dy + z.dy, s.solved.du + du * alpha, left
            )
            solved = select(s.active & jnp.isfinite(bend), moved, s.solved)
            active = s.active & usable & (left.norm() > limit)
            return State(solved, dX, du, image, energy, active, s.steps + 1)

        zero = start.dX.zeros()
        active = start.F.norm() > limit
        state = State(start, zero, 0 * start.du, zero, jnp.ones_like(limit), active, jnp.int32(0))
        return lax.while_loop(
            lambda s: s.active.any() & (s.steps < _MAX_GRADIENT_STEPS), descend, state
        ).solved

    def with_Q(self, F: Blocks | None, f: Array, g: Array, limit: Array) -> NewtonStep:
        """One solve, with the first equation then brought within `limit` if it has a Q."""
        step = self.once(F, f, g)
        return step if self.sdp.Q is None else self._conjugate_gradients(step, limit / 2)

    def refined(self, F: Blocks, f: Array, g: Array, limit: Array) -> NewtonStep:
        """Solve by iterative refinement, to a residual of `limit`."""

        class State(NamedTuple):
            solved: NewtonStep
            f: Array
            g: Array
            size: Array
            active: Array
            passes: Array

        def refine(s: State) -> State:
            step, old = self.with_Q(s.solved.F, s.f, s.g, limit), s.solved
            new = NewtonStep(old.dX + step.dX, old.dy + step.dy, old.du + step.du, step.F)
            assert new.F is not None
            f_left, g_left = self._left(new, f, g)
            size = Residuals(new.F, f_left, g_left).norm()
            better = s.active & ((size < s.size) | (s.passes == 0))
            active = s.active & (size > limit) & (size < _USEFUL * s.size)
            solved, size = select(better, (new, size), (old, s.size))
            return State(solved, f_left, g_left, size, active, s.passes + 1)

        nothing = NewtonStep(F.zeros(), jnp.zeros_like(f), jnp.zeros_like(g), F)
        unknown = jnp.full_like(limit, jnp.inf)
        state = State(nothing, f, g, unknown, jnp.ones(limit.shape, bool), jnp.int32(0))
        state = lax.while_loop(lambda s: s.active.any() & (s.passes < _MAX_PASSES), refine, state)
        return state.solved

    def image(self, step: NewtonStep) -> tuple[Array, Array]:
        """The left sides of the last two equations."""
        sdp = self.sdp
        return sdp.posed(sdp.primal_map(step.dX, step.du)), sdp.free_map(step.dy, step.du)

    def _left(self, solved: NewtonStep, f: Array, g: Array) -> tuple[Array, Array]:
        rows, free = self.image(solved)
        return self.sdp.posed(f) - rows, g - free

    def corrected(
        self, start: NewtonStep, f: Array, g: Array, limit: Array, weights: Array
    ) -> NewtonStep:
        """Without Q: reduce what `start` leaves of f and g to `limit`, in a norm with `weights`.

        Near the solution the Schur matrix is mostly rounding error in a few directions. Plain
        refinement diverges there, and generalised conjugate residuals do not.
        """

        class State(NamedTuple):
            solved: NewtonStep
            left: Array
            previous: NewtonStep
            image: Array  # of `previous`, with unit norm
            active: Array
            passes: Array

        def joined(rows: Array, free: Array) -> Array:
            return jnp.concatenate([rows * weights, free])

        def combined(a: NewtonStep, b: NewtonStep, share: Array) -> NewtonStep:
            return jax.tree.map(lambda a, b: a + b * share, a, b)

        def reduce(s: State) -> State:
            step = self.once(None, s.left[: len(f)] / weights, s.left[len(f) :])
            image = joined(*self.image(step))
            overlap = dot(image, s.image)
            step, image = combined(step, s.previous, -overlap), image - overlap * s.image
            scale = 1 / norm(image)
            step, image = jax.tree.map(lambda x: x * scale, (step, image))
            share, size = dot(s.left, image), norm(s.left)
            left = s.left - share * image
            better = s.active & (norm(left) < size)
            solved = select(better, combined(s.solved, step, share), s.solved)
            active = better & (norm(left) > limit) & (norm(left) < _USEFUL * size)
            return State(solved, left, step, image, active, s.passes + 1)

        left = joined(*self._left(start, f, g))
        nothing = jax.tree.map(jnp.zeros_like, start)
        state = State(start, left, nothing, jnp.zeros_like(left), norm(left) > limit, jnp.int32(0))
        return lax.while_loop(
            lambda s: s.active.any() & (s.passes < _MAX_PASSES), reduce, state
        ).solved
