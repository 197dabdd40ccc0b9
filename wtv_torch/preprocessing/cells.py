"""Cells that tell nothing. Each function marks them, as (..., 1, cells)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.preprocessing.sinogram import Sinogram, is_nothing
from wtv_torch.preprocessing.windows import at_either_end, from_both_ends, running_median, share_of_views

SHADED_DEPTH = 2.0
"""A collimator or a shutter lets through less than exp(-2) of the beam."""


def dead_cells(sinogram: Sinogram) -> Tensor:
    """Those that often have no weight, are stuck at one value, or read far too low at the panel's rim."""
    if min(sinogram.values.shape[-2:]) < 8:
        return ~sinogram.live
    # No object starves one cell again and again, and never its neighbours.
    silent = (~sinogram.used).sum(-2, keepdim=True)
    fails = (silent >= max(4, sinogram.values.shape[-2] / 10)) & (running_median(silent, 5) == 0)
    return ~sinogram.live | fails | _stuck(sinogram) | _falling_short(sinogram)


def _stuck(sinogram: Sinogram) -> Tensor:
    """In noise-free data air is constant too, and so is what is round. So only a short run between lively cells is."""
    values, cells = sinogram.values, sinogram.values.shape[-1]
    constant = values.amax(-2, keepdim=True) == values.amin(-2, keepdim=True)
    if is_nothing(constant):
        return constant
    varies = from_both_ends(share_of_views(values.diff(dim=-2).abs() > 1e-5 * sinogram.contrast) > 0.5)
    places = torch.arange(cells, device=values.device)
    before = torch.where(from_both_ends(constant), -1, places).cummax(-1).values
    width = (places - before[0]) + (places - before[1]).flip(-1) - 1
    is_beside_still = at_either_end((before >= 0) & ~varies.gather(-1, before.clamp(min=0)))
    is_air = at_either_end(before < 0) & (values[..., :1, :] == 0)
    return constant & (width <= max(4, cells // 32)) & ~is_beside_still & ~is_air


def _falling_short(sinogram: Sinogram) -> Tensor:
    """An end cell that dips whenever the object covers it."""
    values, contrast = sinogram.values, sinogram.contrast
    ends = torch.stack([values[..., :5], values[..., -5:].flip(-1)])
    bends = ends.diff(2)
    covered = ends[..., 1:2] - values.amin(-1, keepdim=True) > 0.1 * contrast
    dips = covered & (-bends[..., :1] > (6 * bends[..., 1:].abs().amax(-1, keepdim=True)).maximum(0.05 * contrast))
    is_short = dips.sum(-2, keepdim=True) >= (covered.sum(-2, keepdim=True) / 2).clamp(min=3)
    return at_either_end(pad(is_short, (0, values.shape[-1] - 1)))


def shaded_ends(sinogram: Sinogram) -> Tensor:
    """Those that lie behind a collimator: dark in every view, with air just inside them."""
    profile = sinogram.values.mean(-2, keepdim=True)
    cells = profile.shape[-1]
    air = profile.topk(min(3, cells), largest=False).values[..., -1:]
    depths = from_both_ends(profile - air)
    first_air = (depths < 0.02 * SHADED_DEPTH).byte().argmax(-1, keepdim=True)
    last_dark = (depths < 0.8 * depths[..., :1]).byte().argmax(-1, keepdim=True)
    is_step = (last_dark > 0) & (last_dark <= first_air) & (first_air <= last_dark + max(3, cells // 40))
    is_shade = is_step & (first_air <= cells // 4) & (depths[..., :1] > SHADED_DEPTH) & (air.abs() < SHADED_DEPTH / 2)
    return at_either_end(is_shade & (torch.arange(cells, device=profile.device) <= first_air))
