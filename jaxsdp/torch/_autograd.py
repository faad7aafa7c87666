"""A JAX function as a node of PyTorch's graph, whose backward pass is another such node."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import torch
from jax import Array

from jaxsdp._runtime.function import Mask, chosen, inverted, merged
from jaxsdp.torch._tensors import apart, can_share, common_device, to_jax, to_torch


class Call(NamedTuple):
    """`function` maps arrays to a list of real or complex arrays, and a list of other arrays."""

    function: Callable[..., tuple[list[Array], list[Array]]]
    x64: bool


def _vjp(call: Call, varies: Mask, arrays: Sequence[Array]) -> tuple[Any, Any, Any]:
    fixed = chosen(arrays, inverted(varies))
    return jax.vjp(
        lambda *varying: call.function(*merged(varies, varying, fixed)),
        *chosen(arrays, varies),
        has_aux=True,
    )


def _pulled_back(pull_back: Any, cotangents: Sequence[Array]) -> list[Array]:
    """PyTorch's complex gradients are the conjugates of JAX's."""

    def conjugates(arrays: Sequence[Array]) -> list[Array]:
        return [x.conj() if x.dtype.kind == "c" else x for x in arrays]

    return conjugates(pull_back(conjugates(cotangents)))


def _gradients(call: Call, varies: Mask, *arrays: Array) -> tuple[list[Array], list[Array]]:
    """The backward pass, from the inputs and then the cotangents."""
    _, pull_back, _ = _vjp(call, varies, arrays[: len(varies)])
    return _pulled_back(pull_back, arrays[len(varies) :]), []


class _Residuals:
    """What a pullback holds. Its arrays wait among the saved tensors, so PyTorch frees them."""

    def __init__(self, leaves: list[Any], tree: Any) -> None:
        self.are_saved, self._tree = tuple(map(can_share, leaves)), tree
        self._others = chosen(leaves, inverted(self.are_saved))

    def pull_back(self, saved: Sequence[torch.Tensor]) -> Any:
        return self._tree.unflatten(merged(self.are_saved, [*map(to_jax, saved)], self._others))


def _placed(arrays: Sequence[Array], devices: Sequence[torch.device]) -> list[torch.Tensor]:
    return [to_torch(x).to(device) for x, device in zip(arrays, devices, strict=True)]


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Call, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        varies, device = ctx.needs_input_grad[1:], common_device(inputs)
        with jax.enable_x64(call.x64):
            values, pull_back, others = _vjp(call, varies, [*map(to_jax, inputs)])
            leaves, tree = jax.tree.flatten(pull_back)
            ctx.call, ctx.count, ctx.residuals = call, len(values), _Residuals(leaves, tree)
            saved = [*inputs, *map(to_torch, chosen(leaves, ctx.residuals.are_saved))]
            outputs = apart((to_torch(x).to(device) for x in (*values, *others)), saved)
        ctx.save_for_backward(*saved)
        ctx.mark_non_differentiable(*outputs[len(values) :])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        varies, saved, given = ctx.needs_input_grad[1:], ctx.saved_tensors, cotangents[: ctx.count]
        inputs = saved[: len(varies)]
        with jax.enable_x64(ctx.call.x64):
            pull_back = ctx.residuals.pull_back(saved[len(varies) :])
            found = _pulled_back(pull_back, [*map(to_jax, given)])
            gradients = _placed(found, [x.device for x in chosen(inputs, varies)])
        gradients = apart(gradients, (*saved, *given))
        if torch.is_grad_enabled():
            call = Call(functools.partial(_gradients, ctx.call, varies), ctx.call.x64)
            gradients = _Known.apply(call, gradients, *inputs, *given)
        return None, *merged(varies, gradients, [None] * len(varies))


class _Known(torch.autograd.Function):
    """A call whose outputs are at hand. Only a derivative of them evaluates it."""

    @staticmethod
    def forward(
        ctx: Any, call: Call, outputs: list[torch.Tensor], *inputs: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        ctx.call = call
        ctx.save_for_backward(*inputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        varies = ctx.needs_input_grad[2:]
        call = Call(functools.partial(_gradients, ctx.call, varies), ctx.call.x64)
        inputs = [*ctx.saved_tensors, *cotangents]
        found = apart(applied(call, inputs), inputs)
        gradients = [
            x.to(own.device)
            for x, own in zip(found, chosen(ctx.saved_tensors, varies), strict=True)
        ]
        return None, None, *merged(varies, gradients, [None] * len(varies))


def applied(call: Call, inputs: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
    """Both lists of outputs, as tensors. Nothing is kept unless a gradient may be asked for."""
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return _Forward.apply(call, *inputs)
    device = common_device(inputs)
    with jax.enable_x64(call.x64):
        values, others = call.function(*map(to_jax, inputs))
        return apart((to_torch(x).to(device) for x in (*values, *others)), ())
