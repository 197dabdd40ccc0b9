"""Views that show nothing: those that got no beam, and flats among the projections."""

import numpy as np
from torch import Tensor

from wtv_torch.preprocessing.cells import SHADED_DEPTH
from wtv_torch.preprocessing.sinogram import Sinogram

FLAT, LEAST_AT_AXIS = 0.3, 0.1
"""As shares of a typical shadow: what noise may make of a flat, and by how much all other views exceed it."""


def empty_views(rows: Tensor, *, may_graze: bool = False) -> list[int]:
    """From the mean of some (rows, views, cells), since one row may graze the object. What air reads does not matter.

    What covers the axis is in every view, wherever that is, unless the object rises so that all rows `may_graze` it.
    """
    mean = Sinogram.of({"sinogram": rows.mean(0)})
    values, contrast, width = mean.values.cpu().numpy(), float(mean.contrast), max(rows.shape[-1] // 16, 1)
    stretches = values[:, : values.shape[1] // width * width].reshape(len(values), -1, width).mean(-1)
    lowest, heights = stretches.min(1), np.ptp(stretches, axis=1)
    # A slab that is tilted darkens the whole detector too, but by degrees.
    darker = np.sort(lowest)[len(lowest) // 2 :]
    leaps = np.diff(darker) > np.maximum(darker[:-1], max(SHADED_DEPTH, contrast))
    is_empty = lowest > darker[:-1][leaps].min(initial=np.inf)
    is_flat = heights < FLAT * np.median(heights)
    if len(others := stretches[~(is_flat | is_empty)]) and not may_graze:
        in_all_others = others.min(0)[1:-1].max(initial=-np.inf)
        is_empty |= is_flat & (stretches.max(1) < in_all_others - LEAST_AT_AXIS * contrast)
    return np.flatnonzero(is_empty).tolist()
