"""What the engine gives a method at each iterate, and what it gets back."""

from __future__ import annotations

import abc
import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.base import Deferred, Linearised, Scaling
from jaxsdp._cones.product import Product
from jaxsdp._linalg.blocks import Blocks, largest, select
from jaxsdp._linalg.dense import dot, norm
from jaxsdp._model.equilibrate import Scales
from jaxsdp._model.sdp import Point, Residuals, Sdp
from jaxsdp._newton.schur import Ridge, factor_schur
from jaxsdp._newton.system import NewtonStep, NewtonSystem

_BALANCED = 10.0


@dataclasses.dataclass(frozen=True, eq=False)
class Iterate:
    sdp: Sdp
    point: Point
    residuals: Residuals
    factors: Any  # the cone's, of X and S
    gap: Array
    shift: Array  # what the last Schur matrix needed
    tol: Array
    accuracy: Array  # the residual that a Newton solve may leave,
    row_weights: Array  # in a norm with these weights
    scales: Scales  # in which the solution is expected to have size one
    warm: bool  # the run may have begun at a point that the user gave
    embeds: Any = False  # the lanes in which a method should give up its infeasible start
    projects: Any = False  # the lanes whose step is only to remove the residuals

    def linearised(self) -> Linearised[Blocks]:
        sdp, p = self.sdp, self.point
        if sdp.curvature is None:
            return sdp.cone.linearised(self.factors, p.X, p.S, sdp.A, self.residuals.dual)
        return sdp.cone.curved(self.factors, self.residuals.dual, sdp.curvature)

    def has_arrived(self, mu: Array) -> Array:
        """Whether a method in the embedding, now at mu, should turn to the smoothed solution."""
        assert self.sdp.mu is not None
        return mu <= 10 * self.sdp.mu.max(0) * self.point.tau**2

    def _imbalance(self) -> Array:
        """How far the dual has outgrown the primal, as it does on the way to a certificate."""
        p = self.scales.apply(self.sdp.cone, self.point)
        primal = jnp.maximum(self.sdp.cone.diagonal(p.X).largest(), largest(p.u))
        ratio = jnp.maximum(largest(p.y), p.tau) / jnp.maximum(primal, p.tau)
        return ratio / jnp.clip(ratio, 1 / _BALANCED, _BALANCED)

    def system(self, scaling: Scaling[Blocks], ridge: Ridge = 0.0) -> NewtonSystem:
        scales = self.scales._replace(dual=self.scales.dual * self._imbalance())
        schur = factor_schur(self.sdp, scaling.schur(self.sdp.A), self.shift, ridge, scales)
        return NewtonSystem(self.sdp, scaling, schur, self.sdp.curvature)

    def direction(
        self,
        system: NewtonSystem,
        G: Blocks,
        rate: Array | float,
        scaled_residual: Blocks | None = None,
        refine: bool = True,
        deferred: Deferred | None = None,
    ) -> Point:
        """The step with dX + H(dS) = G that removes the share `rate` of all residuals.

        `scaled_residual` is H of the dual residual, if the caller has it.
        """
        sdp, r = self.sdp, self.residuals
        f, g, dual = r.primal * rate, r.free * rate, r.dual * rate
        if sdp.Q is not None:
            limit = self.accuracy / self.row_weights.max(0)
            solved = system.refined(-dual - sdp.Q(G), f - sdp.A.apply(G), g, limit)
            solved = solved._replace(dX=G + solved.dX)
            # What conjugate gradients left goes to the dual residual, where later steps remove it.
            dual = dual + sdp.Q(solved.dX) + solved.F
        else:
            start = G - (scaled_residual or system.scaling.apply(r.dual)) * rate
            solved = system.once(None, f - sdp.A.apply(start), g, deferred)
            solved = solved._replace(dX=start + solved.dX)
        dS = dual - sdp.A.adjoint(solved.dy)
        zero = jnp.zeros_like(self.gap)
        found = Point(solved.dX, solved.dy, dS, solved.du, zero, zero)
        return self.refined(system, found, rate) if refine else found

    def refined(self, system: NewtonSystem, d: Point, rate: Array | float) -> Point:
        """A `direction` that was not. With a quadratic term on the cones, each one is."""
        if self.sdp.Q is not None:
            return d
        r, given = self.residuals, NewtonStep(d.X, d.y, d.u, None)
        dX, dy, du, _ = system.corrected(
            given, r.primal * rate, r.free * rate, self.accuracy, self.row_weights
        )
        return d._replace(X=dX, y=dy, S=r.dual * rate - self.sdp.A.adjoint(dy), u=du)

    def pairing(self, d: Point) -> Array:
        """Of a direction with the residuals."""
        r = self.residuals
        return d.X.inner(r.dual) + dot(d.u, r.free) - dot(d.y, r.primal)

    def embedded(self, fixed: Point, scaling_step: Point, wanted: Array, surplus: Any = 0) -> Point:
        """Let tau move, as the self-dual embedding asks.

        `fixed` is a `direction`, with `wanted` for the change of tau kappa. It shrinks the gap at
        its rate, but for a `surplus`. `scaling_step` is `direction(-2 X, 1)`.
        """
        p, pairing = self.point, self.pairing
        growth = (pairing(fixed) + surplus) / (self.gap + p.tau * p.kappa - pairing(scaling_step))
        d = fixed.moved(scaling_step, growth, growth).moved(p, growth, growth)
        return d._replace(kappa=wanted / p.tau - growth * p.kappa)

    def runs_off(self, gain: Array) -> Array:
        """Whether a direction that gains this much on the residuals dwarfs the iterate."""
        size = self.gap + self.point.tau * self.point.kappa
        return gain * jnp.finfo(gain.dtype).eps ** 0.5 > size

    def unless_contradicted(self, step: Step, scaling_step: Point) -> Step:
        """`step`, or else the step to a certificate that the equations alone give.

        If rows contradict each other, every `direction` runs off along the combination of them
        that cancels, and `embedded` cannot subtract one from another. So it is with free columns.
        """
        sdp, r, d = self.sdp, self.residuals, scaling_step
        eps = jnp.finfo(self.gap.dtype).eps

        def alone(z: Array, image: Array, gain: Array) -> Array:
            return self.runs_off(gain) & (image <= eps**0.75 * norm(z))

        of_rows = alone(d.y, d.S.norm() + norm(sdp.free_map(d.y, 0 * d.u)), dot(d.y, r.primal))
        ray = jax.tree.map(jnp.zeros_like, d)._replace(y=d.y * of_rows)
        found = of_rows
        if sdp.has_free:
            image = norm(sdp.B.times(d.u)) + norm(sdp.free_map(0 * d.y, d.u))
            of_columns = alone(d.u, image, -dot(d.u, r.free))
            ray, found = ray._replace(u=d.u * of_columns), of_rows | of_columns
        one = jnp.ones_like(self.gap)
        return Step(*select(found, (ray, one, one), step[:3]), *step[3:])


class Step(NamedTuple):
    direction: Point
    primal: Array
    dual: Array
    measure: Array  # the method's own measure of the iterate that the step leaves
    shift: Array
    memory: Any


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A rule for the next step. Instances are hashable: they key the compilation cache."""

    name: ClassVar[str]
    measure: ClassVar[str]
    embeds: ClassVar[bool] = True  # it lets tau move, so that the size of the start does not matter
    needs_centring: ClassVar[bool] = False  # of a start that the user gave
    leaves_path: ClassVar[bool] = False  # for a finish. A paper's method follows it to `tol`.

    @property
    def is_verbatim(self) -> bool:
        """See `Structure`."""
        return False

    @property
    def operands(self) -> dict[str, Any]:
        """See `Engine`."""
        return {}

    def with_operands(self, values: Sequence[Any]) -> Method:
        method = copy.copy(self)  # without the checks of its constructor
        for name, value in zip(self.operands, values, strict=True):
            object.__setattr__(method, name, value)
        return method

    def has_valid_operands(self) -> Any:
        return True

    def patience(self, order: int, warm: bool) -> Any:
        """How many iterations it may take to halve an error, once the errors are small."""
        return 4

    def iteration_limit(self, order: int, warm: bool) -> Any:
        return 200

    def suited_to(self, cone: Product) -> Method:
        """The form of this method that solves problems on that cone."""
        if cone.nonsymmetric:
            raise ValueError(
                f"The method {self.name!r} is defined for symmetric cones, and this problem has "
                f"{' and '.join(cone.nonsymmetric)} cones. Use 'mehrotra'."
            )
        return self

    def check_quadratic(self) -> None:  # noqa: B027
        """Raise if the method does not solve problems with a quadratic term."""

    def blank_memory(self, sdp: Sdp) -> Any:
        """What the method carries from one iterate to the next, before the first."""
        return ()

    def has_finished(self, memory: Any) -> Array | bool:
        """For a method that seeks another point than the solution."""
        return False

    @abc.abstractmethod
    def step(self, iterate: Iterate, memory: Any) -> Step:
        """The step from this iterate."""


@dataclasses.dataclass(frozen=True)
class FinishedMethod(Method):
    """A method whose Schur matrix is that of `Iterate.linearised`, which the finish can share."""

    embeds: ClassVar[bool] = False
    leaves_path: ClassVar[bool] = True

    def step(self, iterate: Iterate, memory: Any) -> Step:
        terms = iterate.linearised()
        return self.factored_step(iterate, terms, iterate.system(terms.scaling))

    @abc.abstractmethod
    def factored_step(self, it: Iterate, terms: Linearised[Blocks], system: NewtonSystem) -> Step:
        """The step, once that matrix has been factored."""
