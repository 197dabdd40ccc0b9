"""Operators in torch.library, so that torch.compile and torch.export keep each as one node.

Their first arguments are the data, the angles or vectors as a tensor, and the rest of the scanner as JSON. New angles
therefore compile nothing, and an exported program runs wherever wtv is imported.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from wtv_torch.operators.transforms import Function, as_one_step, isolated, keep, kept, mapped, pullback

Outputs = tuple[Tensor, ...]


def register(
    name: str,
    schema: str,
    function: Function,
    empty: Function,
    own_axes: Callable[..., Mapping[int, int]],
    transpose: Callable[..., Tensor] | None = None,
) -> Function:
    """wtv::name, with its shapes, derivative and batching rule. What it returns calls that, or serves torch.func.

    Args:
        name: The operator's.
        schema: Its arguments after the first three, and its outputs. Only the first output has a derivative.
        function: Does the work, under plain autograd.
        empty: From the same arguments to empty outputs.
        own_axes: From them to the places of the tensors that have batch axes, and how many other axes each has.
        transpose: For a linear operator, from a gradient and the other arguments to that of the data.
    """
    inputs, outputs = schema.split(" -> ")
    inputs = f"Tensor data, Tensor poses, str scanner, {inputs}"

    def fold(arguments: Sequence[Any], axes: Sequence[int | None], size: int) -> list[Any] | None:
        return None if axes[1] is not None else _folded(arguments, axes, size, own_axes(*arguments))

    def forward(*arguments: Any) -> Any:
        with torch.no_grad():
            return _bare(tuple(each.clone(memory_format=torch.contiguous_format) for each in function(*arguments)))

    def pull(gradient: Tensor, places: list[int], *arguments: Any) -> list[Tensor]:
        with torch.no_grad():
            found = isolated(pullback, function, places, 1, gradient, *arguments)
        return [each.clone(memory_format=torch.contiguous_format) for each in found]

    operator = torch.library.custom_op(f"wtv::{name}", forward, mutates_args=(), schema=f"({inputs}) -> {outputs}")
    operator.register_fake(lambda *arguments: _bare(empty(*arguments)))
    of_backward = f"(Tensor gradient, int[] places, {inputs}) -> Tensor[]"
    derivative = torch.library.custom_op(f"wtv::{name}_backward", pull, mutates_args=(), schema=of_backward)
    derivative.register_fake(lambda _, places, *given: [given[place].new_empty(given[place].shape) for place in places])

    def backward(ctx: Any, gradient: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        arguments, found = kept(ctx), {}
        places = [place for place, is_wanted in enumerate(ctx.needs_input_grad) if is_wanted and gradient is not None]
        if transpose and 0 in places:
            found[places.pop(0)] = transpose(gradient, *arguments[1:])
        if places:
            found |= zip(places, derivative(gradient, places, *arguments), strict=True)
        return tuple(map(found.get, range(len(arguments))))

    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        keep(ctx, inputs)
        ctx.mark_non_differentiable(*_packed(output)[1:])

    def batched(info: Any, axes: Any, *arguments: Any) -> Any:
        results = mapped(lambda *each: _packed(operator(*each)), fold, info.batch_size, axes, arguments)
        return tuple(map(_bare, results))

    operator.register_autograd(backward, setup_context=setup_context)
    operator.register_vmap(batched)
    overload = getattr(torch.ops.wtv, name).default

    def call(*arguments: Any) -> Outputs:
        return (
            _packed(overload(*arguments)) if torch.compiler.is_compiling() else as_one_step(function, fold, *arguments)
        )

    return call


def _packed(outputs: Any) -> Outputs:
    return (outputs,) if isinstance(outputs, Tensor) else tuple(outputs)


def _bare(outputs: tuple[Any, ...]) -> Any:
    return outputs[0] if len(outputs) == 1 else outputs


def _folded(arguments: Sequence[Any], axes: Sequence[int | None], size: int, own: Mapping[int, int]) -> list[Any]:
    """The mapped axis becomes the first batch axis, against which the arguments that lack it broadcast."""
    data, *others = (
        each if axis is None else each.movedim(axis, 0) for each, axis in zip(arguments, axes, strict=True)
    )
    data = data.expand(size, *data.shape) if axes[0] is None else data
    for place, each in enumerate(others, 1):
        if axes[place] is not None:
            others[place - 1] = each.reshape(
                size, *[1] * (data.ndim - own[0] + own[place] - each.ndim), *each.shape[1:]
            )
    return [data, *others]
