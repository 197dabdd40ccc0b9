"""What stands in for rays that were not measured."""

import torch
from torch import Tensor


def bridged(values: Tensor, usable: Tensor) -> Tensor:
    """Interpolate along the detector across the rays that are not usable."""
    cells = values.shape[-1]
    index = torch.arange(cells, device=values.device)
    left = torch.where(usable, index, -1).cummax(-1).values
    right = torch.where(usable, index, cells).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == cells, left, right)
    left, right = left.clamp(0, cells - 1), right.clamp(0, cells - 1)
    fraction = ((index - left) / (right - left).clamp(min=1)).to(values.dtype)
    return torch.lerp(values.gather(-1, left), values.gather(-1, right), fraction)
