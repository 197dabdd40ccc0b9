"""Scatter in the shadows of metal."""

import numpy as np

from wtv_torch.preprocessing.photons import FEWEST, photons_of, starved_among
from wtv_torch.preprocessing.sinogram import Sinogram, running_median, windows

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
