"""Which rays met only air: those from an end of the detector to just before anything stands out."""

import math
from dataclasses import dataclass

import numpy as np

from wtv_torch.preprocessing.sinogram import deviation, running_median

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
    is_air: np.ndarray
    """(views, cells)"""
    values: np.ndarray
    """Without stripes and zingers."""
    noise: float
    steepness: float
    """A typical margin's rise or fall over the detector's width, but for a fall that all share."""


def find_margins(values: np.ndarray, contrast: float) -> Margins:
    smooth, places = running_median(values, 5), np.arange(values.shape[1] // 2)
    noise = min(deviation(np.diff(end[:, : 2 * FEWEST])) for end in _ends(values)) / math.sqrt(2)
    tolerance, inwards = CERTAINTY * noise + FAINT * contrast, _ends(smooth)
    values = np.where(np.abs(values - smooth) > tolerance, smooth, values)
    lowest = np.minimum.accumulate(inwards, -1)
    lengths = np.logical_and.accumulate(inwards <= lowest + tolerance, -1).sum(-1, keepdims=True)
    # Air is as low as anything in its view; under a bowed beam only further in, and then alike in all views.
    floor, room = lowest[..., -1:].min(0), tolerance + UNEVEN * contrast
    heights = inwards[..., :1] - floor
    is_seen = (lengths >= FEWEST) & (np.take_along_axis(lowest, lengths - 1, -1) - floor <= room)
    usual = np.quantile(heights, LEAST_SHARE, axis=1, keepdims=True)
    is_seen &= (heights <= usual.min() + room) & (usual <= usual.min() + UNEVEN * contrast + noise)

    counts = (CLEAR * lengths).astype(int).clip(min=FEWEST)
    arms = (places < counts) * (places - (counts - 1) / 2) / values.shape[1]
    firmness = (arms**2).sum(-1, keepdims=True)
    slopes = (arms * _ends(values)).sum(-1, keepdims=True) / firmness
    steepnesses = []
    for seen, side in zip(is_seen, slopes, strict=True):
        if len(own := side[seen]) < max(LEAST_SHARE * len(values), 2):
            seen[:] = False
            continue
        # Noise hides a flank in one view, and not in all of them together.
        seen &= (rise := np.median(own)) <= STEEP * contrast + CERTAINTY * deviation(own) / math.sqrt(len(own))
        steepnesses.append(float(np.median(np.abs(own - min(rise, 0)))))
    is_seen &= slopes < STEEP * contrast + CERTAINTY * noise / np.sqrt(firmness)
    first, last = (np.arange(values.shape[1]) < counts) & is_seen
    return Margins(first | last[:, ::-1], values, noise, min(steepnesses, default=0.0))


def _ends(values: np.ndarray) -> np.ndarray:
    """(2, views, half of the cells), each read inwards."""
    half = values.shape[1] // 2
    return np.stack([values[:, :half], values[:, : -half - 1 : -1]])
