"""Scatter in the shadows of metal."""

from dataclasses import replace

import numpy as np

from wtv_torch.core.rounding import rounded
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preparation.descent import descend
from wtv_torch.preparation.fit import SLICE_LEVELS
from wtv_torch.preparation.motion import Motion
from wtv_torch.preparation.photons import FEWEST, photons_of, starved_among
from wtv_torch.preparation.search import BARS
from wtv_torch.preparation.shrinking import Rows, spread_views
from wtv_torch.preparation.sinogram import Sinogram, running_median, windows
from wtv_torch.preparation.sketch import Scanner

DEEP_SHADOW = 3.0
"""Scatter is looked for in rays of this depth, and beyond."""


def scatter_floor(sinogram: Sinogram) -> float:
    """The share of the beam in the deepest shadows of most views; 0 unless they are as of metal in something light,
    and get more than a few photons."""
    depths = running_median(sinogram.values, 3)
    deepest = np.arange(len(depths)), depths.argmax(1)
    depth = float(np.median(depths[deepest]))
    if depth < DEEP_SHADOW or depth < 2 * np.median(depths[depths > depth / 20]) or photons_of(sinogram) is None:
        return 0.0
    noise = np.where(starved_among(sinogram).any(1), np.inf, sinogram.noise[deepest])
    return float(np.exp(-depth)) * bool(np.median(noise) < (2 * FEWEST) ** -0.5)


def without_scatter(sinogram: Sinogram, floor: float, trust: float = 0.01) -> tuple[Sinogram, float]:
    """Take the floor off the intensity. Rays that hold little else, and those that graze what stopped them, get this
    share of the floor's weight: enough to draw the metal, and too little to streak."""
    if not floor:
        return sinogram, 0
    passed = np.exp(-sinogram.values)
    direct, lost = (passed - floor).clip(min=floor / 2), windows(passed < 2 * floor, 3).any(-1) & sinogram.used
    weights = np.where(lost, trust * floor, sinogram.weights * (direct / passed.clip(min=floor)) ** 2)
    return Sinogram(-np.log(direct / (1 - floor)), weights.astype(sinogram.weights.dtype)), lost.sum()


def judged_floor(rows: Rows, motion: Motion) -> float:
    """The floor of the deepest shadows, if the other rays are predicted clearly better without it."""
    views = spread_views(rows.geometry.views, SLICE_LEVELS[0][1])
    floor = rounded(min((each for row in rows.telling if (each := scatter_floor(rows.usable(row, views)))), default=0))
    if not floor:
        return 0.0
    rows = replace(rows, geometry=in_plane(rows.geometry))
    before, after = (each.sketch(*SLICE_LEVELS[1]) for each in (rows, unscattered(rows, floor)))
    scanner = Scanner(rows.geometry, replace(motion, shifts=motion.shifts * [1, 0]), frozenset(before.faults))
    # Hardening makes the same rays read too low, and is no reason to give them up.
    hardened = descend(before, plain := before.trial(scanner), ["hardening"])
    rival = hardened if hardened.scanner.hardening > 0 else plain
    return floor * (before.error_ratio(after.trial(scanner), rival)[1] < BARS["hardening"])


def unscattered(rows: Rows, floor: float) -> Rows:
    return replace(rows, read=lambda row: without_scatter(rows.read(row), floor, 0)[0], known_width=rows.width)
