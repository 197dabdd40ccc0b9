"""A batch of volumes, one at a time. Each fills the processor by itself."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch

from wtv_torch.core.errors import InputError

Result = TypeVar("Result")


def each_volume(function: Callable[..., Result], batch: torch.Size, **arguments: tuple[Any, int]) -> Result:
    """Call the function for each volume, and join the tensors of the dataclasses that it returns.

    Each argument comes with the number of axes that it has for one volume. A result's single values become batch axes.
    """
    if not batch.numel():
        raise InputError(f"the sinogram holds no volumes: its batch shape is {tuple(batch)}")
    results: list[Any] = [
        function(**{name: _part(name, *given, batch, index) for name, given in arguments.items()})
        for index in itertools.product(*map(range, batch))
    ]

    def joined(name: str) -> torch.Tensor:
        parts = [getattr(result, name) for result in results]
        whole = parts[0] if len(parts) == 1 else torch.stack(parts)
        return whole.reshape((*batch, *(parts[0].shape if parts[0].ndim > 1 else ())))

    fields: Mapping[str, Any] = vars(results[0])
    return replace(results[0], **{name: joined(name) for name, value in fields.items() if torch.is_tensor(value)})


def _part(name: str, value: Any, axes: int, batch: torch.Size, index: tuple[int, ...]) -> Any:
    if not torch.is_tensor(value) or value.ndim <= axes or (not axes and value.numel() == 1):
        return value
    try:
        return value.expand(*batch, *value.shape[value.ndim - axes :])[index]
    except RuntimeError:
        cure = f"it needs the batch shape {tuple(batch)}" + "; give one number, or one a volume" * (not axes)
        raise InputError(f"{name} has shape {tuple(value.shape)}, but {cure}") from None
