"""A small scanner of exact chords and counted photons, for tests that then break something in it."""

from dataclasses import replace

import numpy as np
import torch

from tests.helpers import disc_image, disc_sinogram, distance, turn
from wtv_torch import FanBeamGeometry, Projector, line_integrals, prepare, reconstruct

GEOMETRY = FanBeamGeometry((64, 64), turn(48), 112, 1.1, 150.0, 75.0)
DISCS = [((2, -1), 26, 0.04), ((11, 8), 6, 0.03), ((-12, -4), 5, -0.03), ((-3, 14), 3, 0.05), ((6, -15), 4, -0.02)]
PHOTONS = 20_000


def depths(geometry=GEOMETRY, discs=DISCS):
    return sum(level * disc_sinogram(geometry, centre, radius) for centre, radius, level in discs)


def truth(geometry=GEOMETRY, discs=DISCS):
    return sum(level * disc_image(geometry, centre, radius) for centre, radius, level in discs)


def counted(values, photons=PHOTONS, seed=0):
    return torch.poisson(photons * torch.exp(-values), torch.Generator().manual_seed(seed))


def noisy(geometry=GEOMETRY, discs=DISCS, seed=0):
    return line_integrals(counted(depths(geometry, discs), seed=seed), PHOTONS)[0]


def shifted(cells, geometry=GEOMETRY, **changes):
    return replace(geometry, detector_offset=cells * geometry.detector_spacing, **changes)


def outcome(sinogram, ray_weights=None, geometry=GEOMETRY, **options):
    """The findings, and the error of the image with nothing set."""
    ready = prepare(geometry, sinogram, ray_weights, **options)
    result = reconstruct(Projector(ready.geometry), ready.sinogram, ray_weights=ready.ray_weights, error=ready.error)
    return ready.findings, distance(result.image, truth(geometry).expand_as(result.image))


def cupping(image):
    """How much lower the plain material is near the centre than near its rim."""
    places = np.arange(64) - 31.5
    radius = torch.from_numpy(np.hypot(places - 2, places[:, None] - 1))
    plain = -torch.nn.functional.max_pool2d(((truth() - 0.04).abs() > 1e-6)[None].float(), 5, 1, 2)[0] == 0
    return float(1 - image[plain & (radius < 7)].mean() / image[plain & (radius > 20)].mean())
