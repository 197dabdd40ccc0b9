"""Which rays met only air: those from an end of the detector to just before anything stands out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.medians import deviation, median
from wtv_torch.preprocessing.windows import at_either_end, from_both_ends, running_median

CERTAINTY = 4
"""In standard errors."""
FAINT, UNEVEN = 0.01, 0.05
"""As shares of the contrast: where a shadow begins, and how much higher than other air a margin may lie."""
STEEP = 0.2
"""In contrasts for each width of the detector. A shadow rises by a whole contrast, so its flanks are far steeper."""
FEWEST, LEAST_SHARE, CLEAR = 3, 0.2, 0.75
"""An end shows air in so many cells, in this share of the views. This much of a margin is clear of a soft edge."""


@dataclass(frozen=True)
class Margins:
    is_air: Tensor
    """(..., views, cells)"""
    values: Tensor
    """Without stripes and zingers."""
    noise: Tensor
    """(..., 1, 1)"""
    steepness: Tensor
    """Likewise: a typical margin's rise or fall over the detector's width, but for a fall that all share."""


def find_margins(values: Tensor, contrast: Tensor) -> Margins:
    (views, cells), smooth = values.shape[-2:], running_median(values, 5)
    steps = from_both_ends(values)[..., : 2 * FEWEST].diff().flatten(-2)
    noise = deviation(steps, -1).amin(0)[..., None] / math.sqrt(2)
    tolerance, inwards = CERTAINTY * noise + FAINT * contrast, from_both_ends(smooth)[..., : cells // 2]
    values = smooth.where((values - smooth).abs() > tolerance, values)
    lowest = inwards.cummin(-1).values
    lengths = (inwards <= lowest + tolerance).cumprod(-1).sum(-1, keepdim=True)
    # Air is as low as anything in its view; under a bowed beam only further in, and then alike in all views.
    floor, room = lowest[..., -1:].amin(0), tolerance + UNEVEN * contrast
    heights = inwards[..., :1] - floor
    is_seen = (lengths >= FEWEST) & (lowest.gather(-1, lengths - 1) - floor <= room)
    usual = heights.quantile(LEAST_SHARE, -2, keepdim=True)
    is_seen &= (heights <= usual.amin(0) + room) & (usual <= usual.amin(0) + UNEVEN * contrast + noise)

    places, counts = torch.arange(cells // 2, device=values.device), (CLEAR * lengths).floor().clamp(min=FEWEST)
    arms = (places < counts) * (places - (counts - 1) / 2) / cells
    firmness = arms.square().sum(-1, keepdim=True)
    slopes = (arms * from_both_ends(values)[..., : cells // 2]).sum(-1, keepdim=True) / firmness
    rise, often = median(slopes, -2, is_seen), is_seen.sum(-2, keepdim=True)
    is_seen &= often >= max(LEAST_SHARE * views, 2)
    steepness = median((slopes - rise.clamp(max=0)).abs(), -2, is_seen)
    # Noise hides a flank in one view, and not in all of them together.
    is_seen &= rise <= STEEP * contrast + CERTAINTY * deviation(slopes, -2, is_seen) / often.sqrt()
    is_seen &= slopes < STEEP * contrast + CERTAINTY * noise / firmness.sqrt()
    is_air = at_either_end(pad((places < counts) & is_seen, (0, cells - len(places))))
    return Margins(is_air, values, noise, torch.fmin(*steepness).nan_to_num())
