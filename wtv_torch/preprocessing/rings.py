"""Cells that read differently from their neighbours in view after view, and so draw rings."""

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.preprocessing.gains import steady_errors
from wtv_torch.preprocessing.mirror import mirrored, near_axis
from wtv_torch.preprocessing.sinogram import Sinogram, over_views, windows

FEWEST_VIEWS, FEWEST_CELLS = 12, 32
PIN_REACH = 3.0
LEAST_JUMP = 0.004
"""As a share of the contrast."""


def rings(sinogram: Sinogram, geometry: Geometry) -> tuple[Sinogram, float]:
    """Take a steady error off each cell that has one, and ignore the cells whose error changes."""
    if geometry.views < FEWEST_VIEWS or geometry.detector_count < FEWEST_CELLS or not sinogram.contrast:
        return sinogram, 0
    erratic = _erratic_cells(sinogram, geometry)
    sinogram = sinogram.ignoring(sinogram.used & erratic)
    errors = steady_errors(sinogram, geometry) * sinogram.used.any(0)
    return sinogram.less(errors), np.count_nonzero(errors) + erratic.sum()


def _erratic_cells(sinogram: Sinogram, geometry: Geometry) -> np.ndarray:
    if not (np.abs(sinogram.spikes) > 4 * LEAST_JUMP * sinogram.contrast).mean(0).max() > 0.07:
        return np.zeros(geometry.detector_count, bool)
    # A steady stripe stands out more on a gentle slope than on a steep one, and the mean view has kinks of its own.
    jumps = [each.spikes for each in (sinogram, sinogram.less(sinogram.values.mean(0)))]
    # Against the noise, so that the rays through a dense part do not stand out for their noise alone.
    scale = np.maximum(sinogram.noise, LEAST_JUMP * sinogram.contrast)
    restlessness = np.minimum(*(np.abs(each - over_views(each)) for each in jumps)) / scale
    score, often = restlessness.mean(0), (restlessness > 4).mean(0) > max(0.15, 7 / geometry.views)
    is_erratic = often & (score > 6 * np.maximum(_beside(score), 0.3))
    # The wall of a tube that just fills the detector may have its mirror image beyond the other end.
    beyond = np.pad(np.zeros(len(score) - 10), 5, constant_values=np.inf)
    is_erratic &= mirrored(windows(score, 5).max(-1), geometry, beyond) < 0.3 * score
    is_erratic &= ~near_axis(geometry, PIN_REACH) & sinogram.used.any(0)
    if not is_erratic.any():
        return is_erratic
    # Bridging a ridge of the object only moves its bends.
    bridged = sinogram.ignoring(is_erratic).values
    before, after, own = (
        windows(np.pad(np.abs(np.diff(each, 2)).sum(0), 1), 5).sum(-1)
        for each in (sinogram.values, bridged, sinogram.values - bridged)
    )
    return is_erratic & (before - after > 2 / 3 * own)


def _beside(values: np.ndarray) -> np.ndarray:
    """The typical value two to six cells away, on the side where it is larger."""
    around = windows(values, 13)
    return np.maximum(over_views(around[:, :5].T), over_views(around[:, -5:].T))
