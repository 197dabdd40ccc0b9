"""Statistics over neighbouring cells, and over the views."""

import torch
from torch import Tensor

from wtv_torch.core.medians import nanmedian


def windows(values: Tensor, width: int) -> Tensor:
    """The `width` values around each one along the last axis, as a new last axis. The ends are mirrors."""
    wider = values
    while (missing := (values.shape[-1] + width - 1 - wider.shape[-1]) // 2) > 0:
        ends = wider[..., 1 : missing + 1].flip(-1), wider[..., -missing - 1 : -1].flip(-1)
        wider = torch.cat([ends[0], wider, ends[1]] if wider.shape[-1] > 1 else [wider] * 3, -1)
    return wider.unfold(-1, width, 1)


def running_median(values: Tensor, width: int) -> Tensor:
    around = windows(values, width)
    if width > 5:
        return nanmedian(around)
    # A few comparisons are ten times as fast as a sort.
    own, *others = around.unbind(-1)
    lows, highs = torch.minimum(*others[:2]), torch.maximum(*others[:2])
    if width == 5:
        lows, highs = lows.maximum(torch.minimum(*others[2:])), highs.minimum(torch.maximum(*others[2:]))
    return own.clamp(lows.minimum(highs), lows.maximum(highs))


def over_views(values: Tensor) -> Tensor:
    """The median, from (..., views, cells) to (..., 1, cells)."""
    return nanmedian(values.mT.contiguous())[..., None, :]


def share_of_views(rays: Tensor) -> Tensor:
    """In which each cell is marked, as (..., 1, cells)."""
    return rays.mean(-2, keepdim=True, dtype=torch.float32)


def from_both_ends(values: Tensor) -> Tensor:
    """(2, ...): along the cells as they are, and reversed."""
    return torch.stack([values, values.flip(-1)])


def at_either_end(marks: Tensor) -> Tensor:
    """From marks on what `from_both_ends` gave, to marks on the cells."""
    return marks[0] | marks[1].flip(-1)
