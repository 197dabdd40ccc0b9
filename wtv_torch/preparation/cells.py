"""Cells and views that tell nothing."""

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import cell_positions
from wtv_torch.preparation.sinogram import Sinogram, running_median, runs

ORDERS = slice(None), slice(None, None, -1)
SHADED_DEPTH = 2.0
"""A collimator lets through less than exp(-2) of the beam."""


def dead_cells(sinogram: Sinogram) -> tuple[Sinogram, float]:
    """Ignore the cells that are stuck at one value, and count them with those that have no weight in any view."""
    values = sinogram.values
    cells = values.shape[1]
    dead = sinogram.used.sum(0) == 0
    # No object starves one cell again and again, and never its neighbours.
    silent = (~sinogram.used).sum(0)
    dead |= (silent >= max(4, len(values) / 10)) & (running_median(silent, 5) == 0)
    if len(values) >= 8 and not dead.all():
        # In noise-free data air is constant too, and so is all that is round about the axis.
        constant = np.ptp(values, axis=0) == 0
        varies = (np.abs(np.diff(values, axis=0)) > 1e-5 * sinogram.contrast).mean(0) > 0.5
        for run in runs(constant):
            sides = [cell for cell in (run.start - 1, run.stop) if 0 <= cell < cells]
            is_air = len(sides) < 2 and not values[0, run].any()
            if run.stop - run.start <= max(4, cells // 32) and sides and varies[sides].all() and not is_air:
                dead[run] = True
        dead[[0, -1]] |= [cells >= 8 and _falls_short(values[:, order], sinogram.contrast) for order in ORDERS]
    return sinogram.ignoring(sinogram.used & dead), 0 if dead.all() else dead.sum()


def _falls_short(values: np.ndarray, contrast: float) -> bool:
    """Whether the first cell reads far too low whenever the object covers it, as the rim of a panel may."""
    bends = np.diff(values[:, :5], 2)
    covered = values[:, 1] - values.min(1) > 0.1 * contrast
    dips = -bends[:, 0] > np.maximum(0.05 * contrast, 6 * np.abs(bends[:, 1:]).max(1))
    return bool((dips & covered).sum() >= max(3, covered.sum() / 2))


def shaded_ends(sinogram: Sinogram) -> tuple[Sinogram, float]:
    """Ignore the ends of the detector that lie behind a collimator: dark in every view, with air just inside them."""
    profile = sinogram.values.mean(0)
    cells, air = len(profile), np.sort(profile)[min(2, len(profile) - 1)]
    shaded = np.zeros(cells, bool)
    for order in ORDERS:
        depths = profile[order] - air
        first_air = int(np.argmax(depths < 0.02 * SHADED_DEPTH))
        last_dark = int(np.argmax(depths < 0.8 * depths[0]))
        is_step = 0 < last_dark <= first_air <= min(last_dark + max(3, cells // 40), cells // 4)
        if depths[0] > SHADED_DEPTH and is_step and abs(air) < SHADED_DEPTH / 2:
            shaded[order][: first_air + 1] = True
    if not shaded.any():
        return sinogram, 0
    return sinogram.ignoring(sinogram.used & shaded), shaded.sum()


def empty_views(sinogram: Sinogram, geometry: Geometry) -> tuple[Sinogram, float]:
    """Ignore the views that show nothing, such as a flat among them. What covers the axis is in every view."""
    values, axis = sinogram.values, int(np.abs(cell_positions(geometry)).argmin())
    sums = values.sum(1)
    is_empty = np.abs(sums) < 0.03 * np.median(sums)
    if not is_empty.any() or is_empty.mean() > 0.2 or values[~is_empty, axis].min() < 0.1 * sinogram.contrast:
        return sinogram, 0
    # For FBP, which has no weights, the nearest good view stands in.
    good = np.flatnonzero(~is_empty)
    nearest = good[np.interp(np.arange(len(values)), good, np.arange(len(good))).round().astype(int)]
    return Sinogram(values[nearest], sinogram.weights * ~is_empty[:, None]), is_empty.sum()
