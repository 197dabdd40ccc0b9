"""From a detector's raw counts to line integrals."""

import math

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import holds

DEAD_FRACTION = 0.05
"""A cell whose flat field is under this share of the median cell's is dead."""


def line_integrals(counts: Tensor, flat: Tensor | float, dark: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """-log((counts - dark) / (flat - dark)), and ray weights in proportion to the photons that each ray counted.

    `counts` is (..., views, cells), and the two fields broadcast against it. Dead cells and rays that counted
    nothing get weight 0, and a value between their neighbours', so that FBP can use the result too.

    >>> line_integrals(torch.tensor([[60.0, 10.0, 60.0]]), flat=torch.tensor([110.0, 10.0, 110.0]), dark=10.0)
    (tensor([[0.6931, 0.6931, 0.6931]]), tensor([[0.5000, 0.0000, 0.5000]]))
    """
    counts = counts if counts.dtype == torch.float64 else counts.float()
    flat, dark = (torch.as_tensor(field).to(counts) for field in (flat, dark))
    try:
        signal, beam = (counts - dark).expand_as(counts), (flat - dark).expand_as(counts)
    except RuntimeError:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (counts, flat, dark))
        raise InputError(f"the counts, the flat and the dark do not fit together: their shapes are {shapes}") from None
    typical = beam.masked_fill(~beam.isfinite(), math.nan).nanmedian(-1, keepdim=True).values
    if not holds(typical > 0):
        raise InputError("the flat field is not brighter than the dark field; are they swapped?")
    usable = (beam > DEAD_FRACTION * typical) & (signal > 0) & signal.isfinite() & beam.isfinite()
    depths = torch.where(usable, beam / signal, 1).log()
    return _bridge(depths, usable), torch.where(usable, signal / typical, 0)


def _bridge(values: Tensor, usable: Tensor) -> Tensor:
    """Interpolate along the detector across the rays that are not usable."""
    cells = values.shape[-1]
    index = torch.arange(cells, device=values.device)
    left = torch.where(usable, index, -1).cummax(-1).values
    right = torch.where(usable, index, cells).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == cells, left, right)
    left, right = left.clamp(0, cells - 1), right.clamp(0, cells - 1)
    fraction = ((index - left) / (right - left).clamp(min=1)).to(values.dtype)
    return torch.lerp(values.gather(-1, left), values.gather(-1, right), fraction)
