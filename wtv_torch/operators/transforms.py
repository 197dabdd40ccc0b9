"""Functions of fused kernels under torch.func's transforms, which then see each as one step.

Inside `forward` of an autograd function no transform is active, so kernels get plain tensors there. Derivatives are
such steps too: they run the function again under plain autograd.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

Function = Callable[..., tuple[Tensor, ...]]
Fold = Callable[[Sequence[Any], Sequence[int | None], int], list[Any] | None]
"""From arguments, the mapped axis of each, and its size, to the arguments of one larger call; or to None."""


def is_transformed(*values: Any) -> bool:
    tensors = (each for each in values if isinstance(each, Tensor))
    return torch._C._are_functorch_transforms_active() or any(unpack_dual(each).tangent is not None for each in tensors)


def as_one_step(function: Function, fold: Fold | None, *arguments: Any) -> tuple[Tensor, ...]:
    return _Step.apply(function, fold, *arguments)


def mapped(
    function: Function, fold: Fold | None, size: int, axes: Sequence[int | None], arguments: Sequence[Any]
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """A batching rule: the outputs, and the mapped axis of each."""
    if fold and (folded := fold(arguments, axes, size)):
        outputs = function(*folded)
    else:
        pairs = list(zip(arguments, axes, strict=True))
        calls = [[each if axis is None else each.select(axis, index) for each, axis in pairs] for index in range(size)]
        outputs = tuple(map(torch.stack, zip(*(function(*call) for call in calls), strict=True)))
    return outputs, (0,) * len(outputs)


def isolated(function: Function, *arguments: Any) -> tuple[Tensor, ...]:
    """The call, on a thread of its own. In a kernel or under torch.func, parts of autograd are off for the caller's."""
    device = next(each.device for each in arguments if isinstance(each, Tensor))
    stream = torch.cuda.stream(torch.cuda.current_stream(device)) if device.type == "cuda" else nullcontext()
    has_gradients = torch.is_grad_enabled()

    def work() -> tuple[Tensor, ...]:
        with stream, torch.set_grad_enabled(has_gradients):
            return function(*arguments)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def pullback(function: Function, places: Sequence[int], count: int, *given: Any) -> tuple[Tensor, ...]:
    """From the gradients of the first `count` outputs, and the arguments, to the gradients of those at `places`."""
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs, outputs = _tracked(function, places, given[count:], is_nested=is_nested)
        return torch.autograd.grad(
            outputs[:count], inputs, given[:count], create_graph=is_nested, materialize_grads=True
        )


def _pushforward(function: Function, places: Sequence[int], count: int, *given: Any) -> tuple[Tensor, ...]:
    """From tangents and the arguments. A pullback is linear in its gradients, and its own pullback is its transpose."""
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs, outputs = _tracked(function, places, given[len(places) :], is_nested=is_nested)
        gradients = [torch.zeros_like(each, requires_grad=True) for each in outputs[:count]]
        pulled = torch.autograd.grad(outputs[:count], inputs, gradients, create_graph=True, materialize_grads=True)
        return torch.autograd.grad(
            pulled, gradients, given[: len(places)], create_graph=is_nested, materialize_grads=True
        )


def _tracked(
    function: Function, places: Sequence[int], arguments: Sequence[Any], *, is_nested: bool
) -> tuple[list[Tensor], tuple[Tensor, ...]]:
    own = [each.detach() if isinstance(each, Tensor) and not is_nested else each for each in arguments]
    for place in places:
        # One tensor may be several arguments, and each has a gradient of its own.
        own[place] = (
            own[place].view_as(own[place]) if own[place].requires_grad else own[place].detach().requires_grad_()
        )
    return [own[place] for place in places], function(*own)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, fold: Fold | None, *arguments: Any) -> tuple[Tensor, ...]:
        return tuple(each.detach() for each in function(*arguments))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, _, *arguments = inputs
        # What follows the first output of another dtype only tells how the work went.
        ctx.count = next((place for place, each in enumerate(output) if not each.is_floating_point()), len(output))
        ctx.outputs = len(output)
        ctx.zeros = [
            partial(torch.zeros, each.shape, dtype=each.dtype, device=each.device) for each in output[: ctx.count]
        ]
        ctx.mark_non_differentiable(*output[ctx.count :])
        ctx.save_for_forward(*keep(ctx, arguments))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        places = [place for place, is_wanted in enumerate(ctx.needs_input_grad[2:]) if is_wanted]
        pull = partial(isolated, pullback, ctx.function, places, ctx.count)
        given = (each if each is not None else zeros() for each, zeros in zip(gradients, ctx.zeros, strict=False))
        found = dict(zip(places, as_one_step(pull, None, *given, *kept(ctx)), strict=True))
        return None, None, *map(found.get, range(len(ctx.constants)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {place: each for place, each in enumerate(tangents[2:]) if each is not None}
        push = partial(isolated, _pushforward, ctx.function, list(given), ctx.count)
        return *as_one_step(push, None, *given.values(), *kept(ctx)), *[None] * (ctx.outputs - ctx.count)

    @staticmethod
    def vmap(info: Any, axes: Any, function: Function, fold: Fold | None, *arguments: Any) -> Any:
        return mapped(partial(as_one_step, function, fold), fold, info.batch_size, axes[2:], arguments)


def keep(ctx: Any, arguments: Sequence[Any]) -> list[Tensor | None]:
    """Save arguments of any kind for the backward pass, and give those that are tensors."""
    ctx.constants = [None if isinstance(each, Tensor) else each for each in arguments]
    ctx.save_for_backward(*(tensors := [each if isinstance(each, Tensor) else None for each in arguments]))
    ctx.set_materialize_grads(False)
    return tensors


def kept(ctx: Any) -> list[Any]:
    return [other if each is None else each for each, other in zip(ctx.saved_tensors, ctx.constants, strict=True)]
