"""A detector's errors that draw rings, and round objects that look like them."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from wtv_torch import ParallelBeamGeometry
from wtv_torch.geometry import even_angles


def _strong(cells: int, random: Generator) -> np.ndarray:
    errors = np.zeros(cells)
    for first, width in zip(random.choice(cells, 3), random.choice([1, 1, 2, 3], 3), strict=True):
        errors[first : first + width] = random.uniform(0.05, 0.2) * random.choice([-1, 1])
    return errors


def _uneven(cells: int, random: Generator) -> np.ndarray:
    return random.uniform(0.005, 0.03) * random.normal(size=cells)


def _broad(cells: int, random: Generator) -> np.ndarray:
    errors = gaussian_filter1d(random.normal(size=cells), random.uniform(0.7, 3))
    return random.uniform(0.005, 0.03) * errors / errors.std()


ERRORS = {"three stripes of 5 to 20%": _strong, "all cells by 0.5 to 3%": _uneven, "the same, in bands": _broad}


def round_scan(seed: int) -> tuple[np.ndarray, ParallelBeamGeometry]:
    """A cylinder, a tube or a roll of many layers, on the axis or all but on it, by exact chords: what passes."""
    random = np.random.default_rng([seed, 5])
    cells, angles = int(random.integers(48, 400)), even_angles(int(random.integers(20, 121)), random.choice([180, 360]))
    geometry = ParallelBeamGeometry((cells, cells), angles, cells, detector_offset=random.uniform(-3, 3))
    radii = random.uniform(0.25, 0.6) * cells - np.cumsum(random.uniform(0.5, 6, random.choice([1, 2, 4, 100])))
    levels = random.random(len(radii)) * ((random.random(len(radii)) < 0.7) | (radii == radii[0]))
    middles = random.choice([0, random.uniform(0, 1)]) * np.cos(np.array(angles) + random.uniform(0, 7))
    places = (np.arange(4 * cells) + 0.5) / 4 - cells / 2 + geometry.detector_offset - middles[:, None]
    chords = np.sqrt((radii.clip(min=0) ** 2 - places[..., None] ** 2).clip(min=0)) @ np.diff(levels, prepend=0)
    depths, photons = chords.reshape(-1, cells, 4).mean(-1), 10 ** random.uniform(3.3, 7)
    passed = (random.poisson(photons * np.exp(-2 * depths / depths.max())) / photons).astype(np.float32)
    return passed, geometry
