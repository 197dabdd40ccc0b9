"""A function of one scanner, on a batch whose samples each have their own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import check_slices

Result = TypeVar("Result")


def each_sample(
    function: Callable[..., Result], projectors: Sequence[Any], data: Tensor, axes: int, **arguments: tuple[Any, int]
) -> Result:
    """Call it with each projector and its part of the data, and stack the tensors or dataclasses that it returns.

    `axes` is how many the data have besides their batch axes, and each other argument comes with its own count.
    """
    check_slices("the batch", data)
    if data.ndim <= axes or len(data) != len(projectors):
        raise InputError(
            f"the projector has {len(projectors)} geometries, so the first axis needs as many samples; "
            f"got shape {tuple(data.shape)}"
        )

    def part(name: str, index: int) -> Any:
        value, own = arguments[name]
        if not isinstance(value, Tensor) or value.ndim - own < data.ndim - axes:
            return value
        if len(value) not in (1, len(data)):
            raise InputError(f"{name} has shape {tuple(value.shape)}, but the batch has {len(data)} samples")
        return value[index % len(value)]

    results: list[Any] = [
        function(projector, data[index], **{name: part(name, index) for name in arguments})
        for index, projector in enumerate(projectors)
    ]
    if isinstance(results[0], Tensor):
        return torch.stack(results)  # type: ignore[return-value]
    names = [name for name, value in vars(results[0]).items() if isinstance(value, Tensor)]
    return replace(results[0], **{name: torch.stack([getattr(each, name) for each in results]) for name in names})
