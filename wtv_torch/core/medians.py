"""A median that every device allows."""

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
