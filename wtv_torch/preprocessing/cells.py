"""Cells and views that tell nothing."""

import numpy as np

from wtv_torch.preprocessing.sinogram import Sinogram, running_median, runs

ORDERS = slice(None), slice(None, None, -1)
SHADED_DEPTH = 2.0
"""A collimator or a shutter lets through less than exp(-2) of the beam."""
FLAT, LEAST_AT_AXIS = 0.3, 0.1
"""As shares of a typical shadow: what noise may make of a flat, and by how much all other views exceed it."""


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


def empty_views(sinogram: Sinogram, *, may_graze: bool = False) -> list[int]:
    """The views that show nothing: those that got no beam, and flats. It does not matter what air reads.

    What covers the axis is in every view, wherever that is, unless the row `may_graze` the object.
    """
    values, width = sinogram.values, max(sinogram.values.shape[1] // 16, 1)
    stretches = values[:, : values.shape[1] // width * width].reshape(len(values), -1, width).mean(-1)
    lowest, heights = stretches.min(1), np.ptp(stretches, axis=1)
    # A slab that is tilted darkens the whole detector too, but by degrees.
    darker = np.sort(lowest)[len(lowest) // 2 :]
    leaps = np.diff(darker) > np.maximum(darker[:-1], max(SHADED_DEPTH, sinogram.contrast))
    is_empty = lowest > darker[:-1][leaps].min(initial=np.inf)
    is_flat = heights < FLAT * np.median(heights)
    if len(others := stretches[~(is_flat | is_empty)]) and not may_graze:
        in_all_others = others.min(0)[1:-1].max(initial=-np.inf)
        is_empty |= is_flat & (stretches.max(1) < in_all_others - LEAST_AT_AXIS * sinogram.contrast)
    return np.flatnonzero(is_empty).tolist()
