"""Medians that every device allows."""

import math

import torch
from torch import Tensor


def nanmedian(values: Tensor) -> Tensor:
    """The lower median along the last axis, of the values that are not NaN.

    torch's own is quicker on a CPU, and is refused on CUDA in deterministic mode.
    """
    if values.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return values.nanmedian(-1).values
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middle)[..., 0]


def median(values: Tensor, axis: int, among: Tensor | None = None) -> Tensor:
    """Midway between the two middle values. The axis is kept, and the result is NaN if `among` marks none."""
    values = (values if among is None else values.where(among, math.nan)).movedim(axis, -1)
    return ((nanmedian(values) - nanmedian(-values)) / 2).unsqueeze(axis)


def deviation(values: Tensor, axis: int, among: Tensor | None = None) -> Tensor:
    """The standard one, if the values were normal but for some that are far off. The axis is kept."""
    return 1.4826 * median((values - median(values, axis, among)).abs(), axis, among)
