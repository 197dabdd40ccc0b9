"""The bright fringe that phase contrast draws outside every edge, and the length of the filter that undoes it."""

import math

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.preprocessing.phase import retrieved
from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.preprocessing.windows import at_either_end, from_both_ends, share_of_views

CERTAINTY, FAINTEST = 4, 0.02
"""A ray differs from air by so many standard deviations of its noise, and by this share of the contrast."""
EDGE = 0.1
"""The share of the contrast at which a shadow begins."""
FRINGES = "the object's edges have bright fringes, as from phase contrast, which draw false rims; give --phase auto"


def beside_fringes(sinogram: Sinogram) -> Tensor:
    """Which rays are air just outside a fringe. A slice has none unless most views have one before their shadow."""
    depths, contrast = from_both_ends(sinogram.values), sinogram.contrast
    least = from_both_ends((CERTAINTY * sinogram.noise).maximum(FAINTEST * contrast))
    cells = torch.arange(depths.shape[-1], device=depths.device)
    shadow = (depths > least.maximum(EDGE * contrast)).byte().argmax(-1, keepdim=True)
    near, further = ((shadow - 1 - cells) // max(6, len(cells) // 50) == step for step in (0, 1))
    # The air further out tells how bright stripes and noise that is not white can make it.
    usual = (depths * further).abs().amax(-1, keepdim=True)
    bright = (depths < -least) & near & ((depths * near).amin(-1, keepdim=True) < -2 * usual)
    found = at_either_end(cells == bright.byte().argmax(-1, keepdim=True) - 2)
    return found & (share_of_views(found.any(-1, keepdim=True)) > 0.5)


def estimate_length(sinogram: Sinogram) -> float:
    """In cells. Under a shorter filter the air beside the object stays bright, and under a longer one it darkens."""
    if not (air := beside_fringes(sinogram)).any():
        raise InputError("--phase auto needs a bright fringe between the object and air, and found none; give a length")
    low, high = 0.2, air.shape[-1] / 8
    while high > 1.003 * low:
        length = math.sqrt(low * high)
        low, high = (length, high) if retrieved(sinogram.values, length)[air].mean() < 0 else (low, length)
    return low
