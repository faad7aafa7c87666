"""The product of cones, which is one more cone. Its elements are `Blocks`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones.base import (
    Closing,
    Cone,
    Deferred,
    DualStep,
    Frame,
    Nearest,
    PathDerivative,
    Scaling,
    Split,
)
from jaxsdp._linalg.blocks import Blocks
from jaxsdp._operators.base import Constraints
from jaxsdp._runtime.loops import add_up


def _each(parts: Iterable[Any], method: str, *arguments: Iterable[Any]) -> Any:
    """Call the method of every part on its own share of each argument."""
    return Blocks(getattr(part, method)(*own) for part, *own in zip(parts, *arguments, strict=True))


def _unzipped(found: Iterable[Any]) -> tuple[Blocks, ...]:
    """From a tuple for each part, one `Blocks` for each of its fields."""
    return tuple(map(Blocks, zip(*found, strict=True)))


def _or_nones(x: Iterable[Any] | None, parts: Sequence[Any]) -> Iterable[Any]:
    return [None] * len(parts) if x is None else x


class Frames(NamedTuple):
    parts: tuple[Frame[Array], ...]

    def into(self, Z: Blocks) -> Blocks:
        return _each(self.parts, "into", Z)

    def out_of(self, Z: Blocks) -> Blocks:
        return _each(self.parts, "out_of", Z)

    def diagonal(self, values: Blocks) -> Blocks:
        return _each(self.parts, "diagonal", values)

    def compose(self, values: Blocks) -> Blocks:
        return _each(self.parts, "compose", values)

    def weighted(self, E: Blocks, Z: Blocks) -> Blocks:
        return _each(self.parts, "weighted", E, Z)

    def schur(self, A: Constraints, E: Blocks | None) -> Any:
        frames = self if A.columns is None else self.scaled(A.columns)
        return A.assembled(_each(frames.parts, "schur", A.groups, _or_nones(E, self.parts)))

    def scaled(self, d: Blocks) -> Frames:
        return Frames(tuple(_each(self.parts, "scaled", d)))


class _Scalings(NamedTuple):
    parts: list[Scaling[Array]]

    def apply(self, Z: Blocks) -> Blocks:
        return _each(self.parts, "apply", Z)

    def lift(self, A: Constraints, y: Array) -> Blocks:
        return Blocks(H.lift(rows, y) for H, rows in zip(self.parts, A.groups, strict=True))

    def schur(self, A: Constraints) -> Any:
        return A.assembled(_each(self.parts, "schur", A.groups))


class _Linearised:
    def __init__(self, parts: Iterable[Any], rows: Sequence[Any]) -> None:
        self._parts, self._rows = list(parts), rows
        self.scaling = _Scalings([part.scaling for part in self._parts])
        self.inverse = Blocks(part.inverse for part in self._parts)
        self.of_residual = Blocks(part.of_residual for part in self._parts)

    def second_order(
        self, dX: Blocks, dual: DualStep | None, dS: Blocks, centre: Blocks | None
    ) -> tuple[Blocks, Deferred | None]:
        parts = self._parts
        found = _each(parts, "second_order", dX, [dual] * len(parts), dS, _or_nones(centre, parts))
        formed, deferred = zip(*found, strict=True)
        if not any(deferred):
            return Blocks(formed), None

        def with_lift(y: Array) -> Blocks:
            return Blocks(
                term.with_lift(y) if term else part.scaling.lift(rows, y)
                for term, part, rows in zip(deferred, parts, self._rows, strict=True)
            )

        return Blocks(formed), Deferred(add_up(term.image for term in deferred if term), with_lift)

    def opened(self, X: Blocks, S: Blocks) -> Closing:
        return Closing(*_unzipped(_each(self._parts, "opened", X, S)))

    def predicted(self, state: Closing) -> Blocks:
        return _each(self._parts, "predicted", map(Closing, *state))

    def corrected(self, state: Closing, predicted: Blocks, A: Constraints, dy: Array) -> Closing:
        own = map(Closing, *state), predicted, A.groups, [dy] * len(A.groups)
        return Closing(*_unzipped(_each(self._parts, "corrected", *own)))


class Product(Cone[Blocks]):
    def __init__(self, cones: Iterable[Cone[Array]]) -> None:
        self.cones = tuple(cones)
        self.rank = max(cone.rank for cone in self.cones)
        self.degree = sum(cone.degree for cone in self.cones)
        self.fractions = min(cone.fractions for cone in self.cones)
        self.nonsymmetric = tuple(sorted({x for cone in self.cones for x in cone.nonsymmetric}))

    def _same(self, x: Any) -> list[Any]:
        return [x] * len(self.cones)

    def identity(self, like: Blocks) -> Blocks:
        return _each(self.cones, "identity", like)

    def symmetric(self, Z: Blocks) -> Blocks:
        return _each(self.cones, "symmetric", Z)

    def diagonal(self, X: Blocks) -> Blocks:
        return _each(self.cones, "diagonal", X)

    def congruence(self, d: Blocks) -> Blocks:
        return _each(self.cones, "congruence", d)

    def envelope(self, X: Blocks) -> Blocks:
        return _each(self.cones, "envelope", X)

    def trimmed(self, X: Blocks, needed: Blocks, dual: bool) -> Blocks:
        return _each(self.cones, "trimmed", X, needed, self._same(dual))

    def factor(self, X: Blocks, S: Blocks) -> tuple[Any, ...]:
        return tuple(_each(self.cones, "factor", X, S))

    def inside(self, factors: Any) -> Array:
        return functools.reduce(jnp.logical_and, _each(self.cones, "inside", factors))

    def reach(self, factors: Any, dX: Blocks, dS: Blocks, careful: bool) -> Array:
        reaches = _each(self.cones, "reach", factors, dX, dS, self._same(careful))
        return functools.reduce(jnp.minimum, reaches)

    def linearised(self, factors: Any, X: Blocks, S: Blocks, rows: Any, residual: Blocks) -> Any:
        parts = _each(self.cones, "linearised", factors, X, S, rows.groups, residual)
        return _Linearised(parts, rows.groups)

    def curved(self, factors: Any, residual: Blocks, q: Blocks) -> Any:
        return _Linearised(_each(self.cones, "curved", factors, residual, q), self._same(None))

    def inward(self, X: Blocks, S: Blocks, mu: Array) -> Blocks:
        return _each(self.cones, "inward", X, S, self._same(mu))

    def off_centre(self, X: Blocks, S: Blocks, mu: Blocks) -> Blocks:
        return _each(self.cones, "off_centre", X, S, mu)

    def unit_frame(self, like: Blocks) -> Frames:
        return Frames(tuple(_each(self.cones, "unit_frame", like)))

    def pairs(self, values: Blocks, f: Callable[[Array, Array], Array]) -> Blocks:
        return _each(self.cones, "pairs", values, self._same(f))

    def split(self, X: Blocks, S: Blocks, mu: Blocks | None, guess: Any) -> Split:
        splits = _each(self.cones, "split", X, S, mu or self._same(None), guess.parts)
        joined = Split(*_unzipped(splits))
        return joined._replace(V=Frames(tuple(joined.V)))

    def nearest(self, Z: Blocks, mu: Blocks | None) -> Nearest:
        X, derivatives, work = zip(
            *_each(self.cones, "nearest", Z, mu or self._same(None)), strict=True
        )
        return Nearest(
            Blocks(X),
            lambda: functools.partial(_each, [own() for own in derivatives], "__call__"),
            functools.reduce(jnp.maximum, work),
        )

    def smoothed(self, x: Blocks, s: Blocks, mu: Blocks | None, least: Array) -> Any:
        found = _each(self.cones, "smoothed", x, s, mu or self._same(None), self._same(least))
        return _unzipped(found)

    def shares(self, x: Blocks, s: Blocks, ridge: Blocks, on_boundary: bool) -> Any:
        found = _each(self.cones, "shares", x, s, ridge, self._same(on_boundary))
        return _unzipped(found)

    def rebuilt(self, S: Blocks, V: Any, x: Blocks, s: Blocks, mu: Blocks | None) -> Blocks:
        return _each(self.cones, "rebuilt", S, V.parts, x, s, mu or self._same(None))

    def tangent(self, X: Blocks, S: Blocks, mu: Blocks | None) -> PathDerivative:
        parts = _each(self.cones, "tangent", X, S, mu or self._same(None))
        return PathDerivative(
            functools.partial(_each, parts, "apply"), Blocks(t.drift for t in parts)
        )

    # The rest is for the finish and the papers' methods. It needs a `SymmetricCone` in each place.

    def product(self, X: Blocks, S: Blocks) -> Blocks:
        return _each(self.cones, "product", X, S)

    def shifted(self, X: Blocks, S: Blocks, shift: Array) -> tuple[Blocks, ...]:
        pairs = _each(self.cones, "shifted", X, S, self._same(shift))
        return _unzipped(pairs)

    def nesterov_todd(self, factors: Any) -> tuple[Frames, Blocks]:
        frames, v = zip(*_each(self.cones, "nesterov_todd", factors), strict=True)
        return Frames(frames), Blocks(v)

    def eigen(self, Z: Blocks) -> tuple[Blocks, Frames]:
        values, frames = zip(*_each(self.cones, "eigen", Z), strict=True)
        return Blocks(values), Frames(frames)

    def products(self, X: Blocks, S: Blocks) -> Blocks:
        return _each(self.cones, "products", X, S)

    def damped(self, frame: Any, q: Blocks) -> tuple[Frames, Blocks]:
        frames, E = zip(*_each(self.cones, "damped", frame.parts, q), strict=True)
        return Frames(frames), Blocks(E)
