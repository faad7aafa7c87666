"""A solve through reductions. It has the operands and outputs of a `Solve` of the given problem.

One stage poses the smaller problem, and one maps its answer back and verifies it on the user's
data. Both are inside the primitive, so they compute in float64 whatever the user's program does.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._loop import results
from jaxsdp._loop.audit import verified
from jaxsdp._loop.prepare import packed_point
from jaxsdp._loop.solve import Solve
from jaxsdp._loop.stepping import NextIterate
from jaxsdp._loop.task import Operands, PrimalDual, SolveInfo, Task, TaskFunction
from jaxsdp._model.added import slacks
from jaxsdp._model.assembly import Inputs, assemble, finite, is_valid, probe, spread
from jaxsdp._model.budget import reading_time
from jaxsdp._model.layout import Layout
from jaxsdp._problem.status import Status, is_ray
from jaxsdp._reduce import sides
from jaxsdp._reduce.chain import Chain, Tables
from jaxsdp._reduce.linear import joined, times
from jaxsdp._reduce.program import Answer, Data, row_values
from jaxsdp._runtime.flow import Flow, Stages
from jaxsdp._runtime.function import RESIDUALS, Implicit, Spec, batch_size, unshared
from jaxsdp._runtime.target import on_cpu, own_settings
from jaxsdp._verify.report import Row

_ANSWER, _INFO = len(PrimalDual._fields), len(SolveInfo._fields)


class Route(NamedTuple):
    """From the user's problem to the one that an engine solves."""

    given: Task
    chain: Chain
    posed: Task

    @property
    def sign(self) -> int:
        return -1 if self.chain.swaps % 2 else 1


def _each(f: Callable[..., Any], size: int, *arguments: Any, in_turn: bool = False) -> Any:
    """`f` of each member. The arguments and the results have their lanes last.

    What calls LAPACK must go `in_turn` on the CPU, where batched calls can deadlock.
    """
    leaves, tree = jax.tree.flatten(arguments)

    def member(index: Any) -> Any:
        return f(
            *jax.tree.unflatten(tree, [x[..., 0 if x.shape[-1] == 1 else index] for x in leaves])
        )

    if size == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[..., None], member(0))
    if in_turn and on_cpu():
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(member, jnp.arange(size)))
    axes = [None if x.shape[-1] == 1 else -1 for x in leaves]
    own = [x[..., 0] if axis is None else x for x, axis in zip(leaves, axes, strict=True)]
    return jax.vmap(lambda *x: f(*jax.tree.unflatten(tree, x)), axes, -1, axis_size=size)(*own)


def _lanes(tree: Any) -> int:
    return next((x.shape[-1] for x in jax.tree.leaves(tree) if x.shape[-1] != 1), 1)


def _answer(X: Array, y: Array, S: Array, u: Array) -> Answer:
    return Answer(joined(X, u), y, joined(S, jnp.zeros_like(u)))


class _Maps(Stages):
    def __init__(self, route: Route, leaves: Sequence[Array]) -> None:
        self.route, self.size, self.operands = route, batch_size(leaves), route.given.read(leaves)
        self.inputs = jax.tree.map(finite, self.operands.inputs)

    @classmethod
    def seconds(cls, name: str, static: Route, iteration_time: float) -> float:
        return reading_time(static.given.structure) * (name == "read")

    def _each(self, f: Callable[..., Any], *own: Any, in_turn: bool = False) -> Any:
        """`f` of a member's tables, of its data before and after each reduction, and of `own`."""

        def member(numbers: Array, C: Array, b: Array, c: Array, *own: Any) -> Any:
            tables = self.route.chain.tables(numbers)
            return f(tables, tables.data(Data(b, joined(C, c))), *own)

        data = self.inputs.C, self.inputs.b, self.inputs.c
        return _each(member, self.size, self.operands.tables, *data, *own, in_turn=in_turn)

    def _flat(self, answer: Answer) -> tuple[Array, Array, Array, Array]:
        """X, y, S and u of the smaller problem. Without rows, it has one of zeros."""
        s, (x, y, slack) = self.route.posed.structure, answer
        return x[: s.size], joined(y, jnp.zeros(s.m - len(y))), slack[: s.size], x[s.size :]

    def _posed(self, given: Inputs[Any], is_change: bool = False) -> Inputs[Array]:
        chain, s = self.route.chain, self.route.posed.structure

        def rows(numbers: Array, own: Inputs[Array] | None) -> tuple[Array, Array]:
            _, values, in_cones = chain.tables(numbers)
            values = jnp.zeros_like(values) if is_change else values
            values = joined(row_values(own), values) if own else values
            return values[in_cones], values[~in_cones] if s.free else jnp.zeros((s.m, 0))

        def sides(numbers: Array, C: Array, b: Array, c: Array) -> tuple[Array, ...]:
            b, c, _ = chain.tables(numbers).data(Data(b, joined(C, c)))[-1]
            return self._flat(Answer(c, b, c))

        own = given._replace(C=None, b=None, c=None) if chain.keeps_values else None
        tables = self.operands.tables
        sparse, B = _each(rows, _lanes((tables, own)), tables, own)  # so that they stay shared
        C, b, _, c = _each(sides, self.size, tables, given.C, given.b, given.c)
        return given._replace(C=C, dense=jnp.zeros((s.m, 0, 1)), sparse=sparse, b=b, c=c, B=B)

    def _of_X(self) -> tuple[Array, Array, Array]:
        """The gradient of a generic function of X."""
        layout, like = Layout(self.route.given.structure), self.inputs.b[:, :1]
        return layout.unpack(probe(layout, like)), 0 * like, 0 * self.inputs.c[:, :1]

    def _watched(self, inputs: Inputs[Array]) -> tuple[Array, Array, Array]:
        def member(tables: Tables, data: list[Data], given: Any, rows: Array) -> Any:
            s, (X, y, u) = self.route.posed.structure, given
            X, y, S, u = self._flat(tables.gradients(data, _answer(X, y, 0 * X, u))[-1])
            return X, y - times(rows, s.pattern.arrays, s.m, S), u

        return self._each(member, self.operands.watched or self._of_X(), inputs.sparse)

    def _initial(self) -> tuple[Array, Array, Array, Array]:
        assert self.operands.initial
        (X, *rest), layout = self.operands.initial, Layout(self.route.given.structure)
        if layout.structure.inequalities:
            user = assemble(layout, self.inputs, None, self.size)
            X = X + layout.unpack(slacks(user, packed_point(layout, self.size, X, *rest)))

        def member(tables: Tables, data: list[Data], point: Any) -> Any:
            return self._flat(tables.start(data, _answer(*point)))

        return self._each(member, (X, *rest), in_turn=True)

    def pose(self, watches: bool = False) -> list[Array]:
        """The operands of the smaller problem."""
        given, tree = self.operands, self.route.posed.operands
        like, inputs, watched = (
            tree.unflatten(range(tree.num_leaves)),
            self._posed(self.inputs),
            None,
        )
        initial = like.initial and self._initial()
        if like.watched:
            blank: Any = tuple(jnp.zeros((len(x), 1)) for x in (inputs.C, inputs.b, inputs.c))
            watched = self._watched(inputs) if watches else blank
        change = like.change and self._posed(jax.tree.map(finite, given.change), is_change=True)
        posed = Operands(inputs, given.tol, given.max_iter, initial, change, watched, None)
        return [jnp.moveaxis(x, -1, 0) for x in jax.tree.leaves(posed)]

    def _found(self, data: list[Data], X: Array, y: Array, S: Array, u: Array) -> Answer:
        return _answer(X, y[: len(data[-1].b)], S, u)

    def _split(self, answer: Answer) -> tuple[Array, Array, Array, Array]:
        size = self.route.given.structure.size
        return answer.x[:size], answer.y, answer.s[:size], answer.x[size:]

    def smooth(self, found: Sequence[Array]) -> PrimalDual:
        """From the smaller problem's solution, with the lanes last."""

        def member(tables: Tables, data: list[Data], own: PrimalDual, tol: Array) -> PrimalDual:
            answer = tables.answers(data, self._found(data, *own[:4]), tol)[0]
            values = (self.route.sign * (x + data[-1].constant) for x in own[4:])
            return PrimalDual(*self._split(answer), *values)

        own = PrimalDual(*(jnp.moveaxis(x, 0, -1) for x in found))
        return self._each(member, own, self.operands.tol, in_turn=True)

    def _history(self, found: Sequence[Array], constant: Array) -> Row:
        own, sign = Row(*(x.T for x in found)), self.route.sign
        own = own._replace(value=sign * (own.value + constant))
        own = own._replace(dual_value=sign * (own.dual_value + constant))
        return sides.swapped_history(own) if sign < 0 else own

    def read(self, found: Sequence[Array], watches: bool = False) -> list[Array]:
        """The outputs of the given problem, then which members have a derivative."""
        route, size, task = self.route, self.size, self.route.given
        own = [jnp.moveaxis(x, 0, -1) for x in found[: _ANSWER + _INFO]]
        info, tol = SolveInfo(*own[_ANSWER:]), spread(self.operands.tol, size)
        gradients = {"trusted": self._of_X()} if watches and task.returns_X else {}
        if watches and self.operands.watched:
            gradients["watched"] = self.operands.watched

        def member(tables: Tables, data: list[Data], point: Any, *rest: Any) -> Any:
            status, tol, gradients = rest
            constant, data = data[-1].constant, jax.tree.map(lambda x: x * ~is_ray(status), data)
            answers = tables.answers(data, self._found(data, *point), tol)
            flags = {
                name: tables.determines(data, _answer(X, y, 0 * X, u), answers)
                for name, (X, y, u) in gradients.items()
            }
            return self._split(answers[0]), constant, flags

        arguments = own[:4], info.status, tol, gradients
        point, constant, flags = self._each(member, *arguments, in_turn=True)
        of_X = info.trusted if route.posed.returns_X else info.watched & (not self.operands.watched)
        trusted = of_X & flags.get("trusted", False), info.watched & flags.get("watched", False)
        status, errors = info.status, info.errors
        if route.sign < 0:
            status, errors = sides.swapped_status(status), sides.swapped_errors(errors)
        layout = Layout(task.structure)
        user = assemble(layout, self.operands.inputs, None, size)
        status = jnp.where(is_valid(layout, self.operands.inputs), status, Status.INVALID_INPUT)
        best = results.Best(
            packed_point(layout, size, *point), status, info.iterations, errors, jnp.stack(trusted)
        )
        best = verified(user, best, tol, route.chain.loses_multipliers)
        history = self._history(found[_ANSWER + _INFO :], constant) if task.history else None
        written = results.written(task, user, best, history, jnp.zeros(size, bool))
        return [*written.outputs, written.solved]


def _quiet(route: Route) -> Route:
    """The maps are the same whether or not the solve prints."""
    given, posed = (dataclasses.replace(x, table=None) for x in (route.given, route.posed))
    return Route(given, route.chain, posed)


@dataclasses.dataclass(frozen=True)
class Reduced(Solve):
    chain: Chain = dataclasses.field(kw_only=True)
    posed: Task = dataclasses.field(kw_only=True)

    @property
    def route(self) -> Route:
        return Route(self.task, self.chain, self.posed)

    @functools.cached_property
    def _inner(self) -> Solve:
        return Solve(self.posed, self.differentiates)

    @property
    def outputs(self) -> Sequence[Spec]:
        own = Solve(self.task).outputs
        return [*own, *self._inner.outputs[len(own) :]]

    @property
    def family(self) -> Any:
        return self.route

    def run(self, flow: Flow, spare: Any, *leaves: Array) -> list[Array]:
        maps, count = flow.stages(_Maps, _quiet(self.route), leaves), len(Solve(self.task).outputs)
        is_polished = self.task.polish or (self.differentiates and self.task.polish is None)
        watches = bool(self.task.has_flags and is_polished)
        *found, abandoned = self._inner.run(flow, spare, *maps.pose(watches=watches))
        *outputs, solved = maps.read(found[:count], watches=watches)
        return [*outputs, *[solved, found[-1]] * self.differentiates, abandoned]

    def implicit(self) -> Implicit:
        keeping, _, reads = super().implicit()
        cold = Route(self.task.cold, self.chain, self.posed.cold)
        return Implicit(keeping, _ReducedMap(cold.given, _quiet(cold)), reads)

    def trimmed(self, used: Sequence[bool]) -> Solve:
        task, tree = super().trimmed(used).task, self.posed.operands
        if task.returns_X:
            return self
        if not task.operands.unflatten(range(task.operands.num_leaves)).watched:
            tree = jax.tree.structure(tree.unflatten(range(tree.num_leaves))._replace(watched=None))
        posed = dataclasses.replace(self.posed, operands=tree, returns_X=False)
        return dataclasses.replace(self, task=task, posed=posed)


@dataclasses.dataclass(frozen=True)
class _ReducedMap(TaskFunction):
    """The answer as a smooth function of the user's data: the model of an `Implicit`."""

    route: Route

    @property
    def outputs(self) -> Sequence[Spec]:
        return self.task.answer_specs

    def is_differentiable(self, index: int) -> bool:
        return index < self.task.operands.num_leaves

    def __call__(self, *leaves: Array) -> list[Array]:
        count, size = self.task.operands.num_leaves, batch_size(leaves)
        live, frozen = (_Maps(self.route, leaves[k * count :][:count]) for k in range(2))
        live.size, (solved, factor) = size, (unshared(x, size) for x in leaves[-RESIDUALS:])
        model = Solve(self.route.posed).implicit().model
        found = live.smooth(model(*live.pose(), *frozen.pose(), solved, factor))
        return [self.task.written(jnp.where(solved, x, 0)) for x in found]


@dataclasses.dataclass(frozen=True)
class NextReducedIterate(NextIterate):
    route: Route

    def __call__(self, *operands: Array) -> list[Array]:
        words, first, *rest = operands
        maps = _Maps(self.route, [unshared(first, batch_size(operands)), *rest])
        watches = bool(self.task.polish)
        found = NextIterate(self.route.posed, self.shape)(words, *maps.pose(watches=watches))
        embedding = (x.astype(self.task.result_dtype) for x in found[2:4])
        return [*found[:2], *embedding, *maps.read(found[4:], watches=watches)[:-1]]


def posed_shapes(route: Route, shapes: Sequence[Any]) -> list[Any]:
    """Of the smaller problem's operands."""
    with jax.enable_x64(True), own_settings():
        return jax.eval_shape(lambda *leaves: _Maps(route, leaves).pose(), *shapes)
