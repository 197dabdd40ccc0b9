"""Each cell's steady error, by least squares from the bends of the typical view.

A bend counts the less, the more of it may be the object's: if it changes with the view, or has a mirror image.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import has_wedge
from wtv_torch.operators.binning import binned_geometry
from wtv_torch.preprocessing.mirror import mirrored, near_axis, opposite_cells
from wtv_torch.preprocessing.sinogram import Sinogram, over_views, running_median, windows

CERTAINTY = 5
"""In standard errors."""
LEAST_BEND = 0.002
"""As a share of the contrast: what a smooth object's shadow has."""
FEWEST_ALIKE, WIDEST = 64, 16
"""So many cells tell a variance that they share, and so many are merged at most."""
WIRE_REACH = 1.6
PARTS, ROUNDS = 4, 4
BEND = np.array([1.0, -2.0, 1.0])
SQUARED_MEDIAN = 0.455
"""The median square of a normal variable, over its variance."""


def steady_errors(sinogram: Sinogram, geometry: Geometry) -> np.ndarray:
    """They are exactly 0 unless the data show them. Broad ones show only in cells that are merged."""
    values, least = sinogram.values[np.argsort(geometry.angles)], LEAST_BEND * sinogram.contrast
    found = _errors(values, geometry, least, _stripes(values) * ~near_axis(geometry, WIRE_REACH))
    values, width, cells = values - found.astype(values.dtype), 1, np.arange(len(found))
    while len(cells) // (width := 2 * width) >= FEWEST_ALIKE and width <= WIDEST:
        values = (values[:, :-1:2] + values[:, 1::2]) / 2
        errors = _errors(values, binned_geometry(geometry, width), least, np.zeros(values.shape[1]))
        found += np.interp((cells + 0.5) / width - 0.5, np.arange(len(errors)), errors)
        values -= errors
    return found


def _errors(values: np.ndarray, geometry: Geometry, least: float, errors: np.ndarray) -> np.ndarray:
    """All cells may be a little off, and a few far: those of the first `errors` that go on standing out."""
    bends, doubt = _typical_bends(values)
    doubt += least**2
    common = _common_variance(bends, doubt, geometry)
    # Among many stripes that stay, as in the layers of a roll, none stands out.
    variance = usual = np.maximum(doubt + common * (BEND @ BEND), running_median(bends**2, 25) / SQUARED_MEDIAN)
    if not (common or _stands_out(errors, variance).any()):
        return np.zeros_like(errors)
    nearby = windows(bends**2, 5).max(-1)
    paired = (np.minimum(nearby, mirrored(nearby, geometry, np.inf)) - 4 * usual).clip(min=0)
    for _ in range(ROUNDS):
        errors = _least_squares(bends, variance, errors**2 * _stands_out(errors, variance))
        left = bends - np.diff(errors, 2)
        # A stripe with a mirror image is a tube's, unless it is explained to the last.
        variance = usual + np.sqrt(np.maximum(windows(left**2, 5).max(-1), usual) * paired)
    spreads = errors**2 * _stands_out(errors, variance) + common
    return _least_squares(bends, doubt + _of_rims(left, geometry), spreads)


def _stripes(values: np.ndarray) -> np.ndarray:
    """The narrow peaks and dips of the typical view."""
    steps = over_views(np.diff(values))
    profile = np.concatenate([[0], np.cumsum(steps - running_median(steps, 13))])
    return profile - running_median(profile, 9)


def _typical_bends(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Huber's mean over the views, which an edge that passes hardly moves; and its variance."""
    bends = np.diff(values, 2)
    away = bends - (median := over_views(bends))
    limit = 2 * windows(over_views(np.abs(away)), 3).mean(-1)
    away = away.clip(-limit, limit) / (np.abs(away) <= limit).mean(0, dtype=away.dtype).clip(min=0.5)
    # What moves slowly is alike in neighbouring views, and only stretches of the arc tell it.
    parts = np.stack([over_views(part) for part in np.array_split(bends, PARTS)])
    variances = np.stack([away.var(0) / len(away), parts.var(0, ddof=1) / PARTS])
    doubt = windows(variances, 3).mean(-1).max(0).astype(float)
    # No cell beyond an end shows whether a slope steepens for good.
    for end in slice(None), slice(None, None, -1):
        doubt[end][:5] += 2 * np.square(np.diff(values[:, end][:, 4:9].mean(0))).mean()
    return (median + away.mean(0)).astype(float), doubt


def _common_variance(bends: np.ndarray, doubt: np.ndarray, geometry: Geometry) -> float:
    """That of all cells' errors. It is 0 unless most bends are well over their doubt, and unlike their mirror image."""
    bends, opposite = bends - windows(bends, 7).mean(-1), opposite_cells(geometry)[1:-1] - 1
    seen = (opposite >= 0) & (opposite <= len(bends) - 1)
    if geometry.detector_count < FEWEST_ALIKE or seen.sum() < FEWEST_ALIKE / 4:
        return 0.0
    # A median square is uncertain by 2.4 of itself, over the root of its count.
    if np.median(bends**2 / doubt) < SQUARED_MEDIAN * (1 + 2.4 * CERTAINTY / np.sqrt(len(bends))):
        return 0.0
    if has_wedge(geometry):
        return 0.0  # A thin layer through the axis then stays in its cells too.
    smooth = np.convolve(bends, np.abs(BEND), "same")
    # What is round may lie a cell off the axis.
    twins = CubicSpline(np.arange(len(smooth)), smooth)(opposite[seen] + np.linspace(-2, 2, 13)[:, None])
    unlike, alike = (np.median(np.abs(smooth[seen] + sign * twins), 1) for sign in (-1, 1))
    if (unlike < alike / 2).any():
        return 0.0
    return float(max(np.median(bends**2) / SQUARED_MEDIAN - np.median(doubt), 0) / (BEND @ BEND))


def _of_rims(bends: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The variance of a round rim's bends, which add up over a few cells. To level them would blur it."""
    kinks = np.stack([windows(bends, width).sum(-1) for width in (3, 5, 7)])
    unlike, alike = (np.square(kinks + sign * mirrored(kinks, geometry)).mean(0) for sign in (-1, 1))
    return windows((alike - 6 * np.median(unlike)).clip(min=0), 3).max(-1)


def _stands_out(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return errors**2 * np.convolve(1 / variance, BEND**2) > CERTAINTY**2


def _least_squares(bends: np.ndarray, variance: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The likeliest errors, if `spreads` are their variances, and `variance` that of the rest of the bends."""
    # Or an error that dwarfs the rest would round the matrix to a singular one.
    diagonal = (1 + 1e-10) * np.convolve(spreads, BEND**2, "valid") + variance
    bands = diagonal, -2 * (spreads[1:-1] + spreads[2:]), spreads[2:]
    return spreads * np.convolve(solveh_banded(np.stack(bands), bends, lower=True), BEND)
