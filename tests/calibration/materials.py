"""The fit on textured objects whose data no image explains exactly: does it move a scanner that is right?"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from benchmarks.scanners.judging import missed_by, quiet_job, without_offset
from wtv_torch import FanBeamGeometry, Geometry, ParallelBeamGeometry, simulate
from wtv_torch.simulation.objects import random_object
from wtv_torch.simulation.textures import places

SIDE, CELLS, JITTER = 128, 160, 1.0
BLAMES = "estimated", "contradict", "do not fit", "no image fits"
EFFECTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "nothing": lambda depths, metal: np.exp(-depths),
    "beam hardening": lambda depths, metal: (np.exp(-3 * depths) + np.exp(-0.7 * depths)) / 2,
    "scatter": lambda depths, metal: 0.8 * np.exp(-depths) + 0.2 * ndimage.gaussian_filter1d(np.exp(-depths), 25),
    "fringes": lambda depths, metal: np.exp(-depths + ndimage.gaussian_filter1d(depths, 1, order=2)),
    "metal": lambda depths, metal: np.exp(-depths - metal),
}
"""From the line integrals of the object, and of a pin that may be in it, to the share of the beam that is counted."""


def drawn(seed: int) -> tuple[Geometry, np.ndarray, np.ndarray]:
    """A scanner, and what `EFFECTS` take."""
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    turn = np.arange(views := int(random.integers(30, 100))) / views
    geometry: Geometry = ParallelBeamGeometry((SIDE, SIDE), np.pi * turn, CELLS)
    if seed % 2:
        geometry = FanBeamGeometry((SIDE, SIDE), 2 * np.pi * turn, CELLS, 1, random.uniform(2.2, 6) * SIDE, 0)
    (down, across), centre = places(2 * SIDE), random.uniform(-0.4, 0.4, 2)
    pin = torch.hypot(down - centre[0], across - centre[1]) < random.uniform(0.03, 0.1)
    depths, metal = simulate(geometry, torch.stack([random_object(2 * SIDE), pin]), fair=True)["sinogram"].numpy()
    return geometry, random.uniform(0.5, 2.5) * depths / depths.max(), random.uniform(5, 20) * metal / metal.max()


def measure(effect: str, seed: int) -> dict[str, float]:
    """Whether the steady scanner is moved or blamed, and how many cells of planted shifts are missed."""
    (geometry, *rays), random = drawn(seed), np.random.default_rng([seed, 1])
    passed, photons = EFFECTS[effect](*rays), int(10 ** random.uniform(3, 4.5))
    shifts = random.normal(0, JITTER, geometry.views)
    moved = np.stack([ndimage.shift(*each, mode="nearest") for each in zip(passed, shifts, strict=True)])
    counts = (random.poisson(photons * each.clip(min=0)).astype(np.float32) for each in (passed, moved))
    settings = {"geometry": without_offset(geometry), "flat": photons, "axes": "views,cells", "method": "fbp"}
    steady, shaken = (quiet_job(each, **settings) for each in counts)
    touched = any(words in line for line in steady.findings + steady.warnings for words in BLAMES)
    return {"touched": touched, "missed": float(missed_by(shaken, shifts).std())}


def is_taken_for_air(effect: str, seed: int) -> bool | None:
    """Whether a level or a drift is taken off the middle fifth to half of the cells; None if their ends show air."""
    (geometry, depths, metal), random = drawn(seed), np.random.default_rng([seed, 2])
    cut, photons = int(random.uniform(0.25, 0.4) * CELLS), int(10 ** random.uniform(3, 4.5))
    if np.quantile(depths[:, [cut, -cut - 1]], 0.05) < 0.1 * depths.max():
        return None
    counts = random.poisson(photons * EFFECTS[effect](depths, metal)[:, cut:-cut].clip(min=0)).astype(np.float32)
    inner = replace(geometry, image_shape=(CELLS - 2 * cut,) * 2, detector_count=CELLS - 2 * cut)
    findings = quiet_job(counts, geometry=inner, flat=photons, axes="views,cells", method="fbp").findings
    return any(line.startswith(("air read", "the beam drifted")) for line in findings)
