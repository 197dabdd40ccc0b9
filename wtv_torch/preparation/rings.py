"""Cells that read differently from their neighbours in view after view, and so draw rings.

Whatever is round about the axis draws such stripes too, but always in pairs, one each side of the axis. So a stripe is
spared if it has a mirror image, unless it plainly lacks the tail that a tube has; or if it lies on the axis.
"""

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import cell_positions
from wtv_torch.preparation.sinogram import Sinogram, running_median, windows

FEWEST_VIEWS, FEWEST_CELLS = 12, 32
WIRE_REACH, PIN_REACH = 1.6, 3.0
"""In cells, or in half pixels if those are larger: how near the axis a steady stripe may be a wire, and a restless one
a pin."""
CERTAINTY = 6
"""In standard errors."""
PARTS = 4
"""A ring shows in each of this many stretches of the arc."""
LEAST_GAIN = 0.004
"""As a share of the contrast."""
LEAST_STRAIGHTENED = 2 / 3
"""Of the bends that the error itself has."""


def rings(sinogram: Sinogram, geometry: Geometry) -> tuple[Sinogram, float]:
    """Take a steady error off each cell that has one, and ignore the cells whose error changes."""
    if geometry.views < FEWEST_VIEWS or geometry.detector_count < FEWEST_CELLS:
        return sinogram, 0
    erratic = _erratic_cells(sinogram, geometry)
    sinogram = sinogram.ignoring(sinogram.used & erratic)
    gains = _gains(sinogram, geometry) * sinogram.used.any(0)
    return sinogram.less(gains), np.count_nonzero(gains) + erratic.sum()


def _gains(sinogram: Sinogram, geometry: Geometry) -> np.ndarray:
    steps = np.diff(sinogram.values, axis=1)
    stripes, baseline = _stripes(steps)
    if np.abs(stripes).max() <= LEAST_GAIN * sinogram.contrast:
        return np.zeros_like(stripes)
    bends = np.diff(steps, axis=1)
    spread = np.pad(np.abs(bends - _over_views(bends)).mean(0), 1, "edge")
    error = 0.65 * windows(spread, 3).max(-1) / np.sqrt(geometry.views)
    size = np.abs(stripes)
    is_certain = size > np.maximum(CERTAINTY * error, LEAST_GAIN * sinogram.contrast)
    # Behind a ring the profile goes on as before. Behind the rim of something round, it does not.
    around = windows(baseline, 5)
    returns = np.abs(around[:, 0] - around[:, -1]) < size
    # An end has one side only, and a slope that steepens there looks like a stripe, unless the stripe dwarfs it.
    returns[:3] &= size[:3] > np.abs(steps[:, 2:4]).mean() * 4
    returns[-3:] &= size[-3:] > np.abs(steps[:, -4:-2]).mean() * 4
    twin = np.where(stripes > 0, _mirrored(stripes, geometry), _mirrored(-stripes, geometry))
    near = windows(stripes + baseline, 5)
    has_tail = np.abs(near[:, 0] - near[:, -1]) > np.maximum(0.1 * size, 3 * error)
    has_tail[:2] = has_tail[-2:] = True
    is_paired = (twin >= 0.3 * size) & (has_tail | (size < 4 * CERTAINTY * error))
    # Where a shifted detector has no mirror image, the tail alone must tell.
    may_be_tube = has_tail & (stripes > 0) & (_mirrored(np.ones_like(size), geometry) == 0)
    is_ring = is_certain & returns & ~(is_paired | may_be_tube | _near_axis(geometry, WIRE_REACH))
    is_ring &= _straightens(sinogram.values.mean(0), stripes * is_certain)
    if is_ring.any():
        # An arc of the object that happens to be round about the axis is seen from one side only.
        parts = np.stack([_stripes(part)[0] for part in np.array_split(steps[np.argsort(geometry.angles)], PARTS)])
        is_ring &= (parts * np.sign(stripes)).min(0) > 0.5 * size
        # What is left of a correction must straighten too. At a round rim, only all of it would.
        is_ring &= _straightens(sinogram.values.mean(0), stripes * is_ring)
    return stripes * is_ring


def _straightens(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether taking these errors off removes bends around each cell. Cutting a ridge of the object only moves them."""

    def bends(each: np.ndarray) -> np.ndarray:
        sizes = np.abs(np.diff(np.atleast_2d(each), 2)).sum(0)
        return windows(np.pad(sizes, 1), 5).sum(-1)

    return bends(values) - bends(values - errors) > LEAST_STRAIGHTENED * bends(errors)


def _stripes(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the steps between cells: the narrow peaks and dips of the typical view, and what they stand on."""
    typical = _over_views(steps)
    profile = np.concatenate([[0], np.cumsum(typical - running_median(typical, 13))])
    baseline = running_median(profile, 9)
    return profile - baseline, baseline


def _erratic_cells(sinogram: Sinogram, geometry: Geometry) -> np.ndarray:
    if not (np.abs(sinogram.spikes) > 4 * LEAST_GAIN * sinogram.contrast).mean(0).max() > 0.07:
        return np.zeros(geometry.detector_count, bool)
    # A steady stripe stands out more on a gentle slope than on a steep one, and the mean view has kinks of its own.
    jumps = [each.spikes for each in (sinogram, sinogram.less(sinogram.values.mean(0)))]
    # Against the noise, so that the rays through a dense part do not stand out for their noise alone.
    scale = np.maximum(sinogram.noise, LEAST_GAIN * sinogram.contrast + 1e-30)
    restlessness = np.minimum(*(np.abs(each - _over_views(each)) for each in jumps)) / scale
    score, often = restlessness.mean(0), (restlessness > 4).mean(0) > max(0.15, 7 / geometry.views)
    is_erratic = often & (score > 6 * np.maximum(_beside(score), 0.3)) & (_mirrored(score, geometry) < 0.3 * score)
    is_erratic &= ~_near_axis(geometry, PIN_REACH) & sinogram.used.any(0)
    if not is_erratic.any():
        return is_erratic
    return is_erratic & _straightens(sinogram.values, sinogram.values - sinogram.ignoring(is_erratic).values)


def _over_views(values: np.ndarray) -> np.ndarray:
    """The median. Sorting rows that lie together in memory is several times as fast as NumPy's own."""
    ordered = np.sort(values.T.copy(), axis=-1)
    return (ordered[:, len(values) // 2] + ordered[:, (len(values) - 1) // 2]) / 2


def _beside(values: np.ndarray) -> np.ndarray:
    """The typical value two to six cells away, on the side where it is larger."""
    around = windows(values, 13)
    return np.maximum(_over_views(around[:, :5].T), _over_views(around[:, -5:].T))


def _mirrored(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The largest value near each cell's mirror image in the axis; 0 where that is off the detector."""
    last = len(values) - 1
    opposite = np.rint(np.arange(len(values)) - 2 * cell_positions(geometry) / geometry.detector_spacing).astype(int)
    return windows(values, 5).max(-1)[opposite.clip(0, last)] * ((opposite >= 0) & (opposite <= last))


def _near_axis(geometry: Geometry, reach: float) -> np.ndarray:
    return np.abs(cell_positions(geometry)) <= reach * geometry.detector_spacing * max(1, geometry.cells_a_pixel / 2)
