"""Oracles and small scans. Nothing here uses the package's ray formulas."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from wtv_torch import ConeBeamGeometry, FanBeamGeometry, ParallelBeamGeometry, Projector, add_noise, random_phantoms

ROOT = Path(__file__).parent.parent
WTV = [sys.executable, "-m", "lightning_modules.cli"]


class Oracle:
    """A library to check against. Where it is missing, only the tests that use it skip."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


astra, cvxpy, hdf5plugin, SimpleITK, zarr = map(Oracle, ("astra", "cvxpy", "hdf5plugin", "SimpleITK", "zarr"))


def distance(found, expected):
    found, expected = torch.as_tensor(found).detach().cpu().double(), torch.as_tensor(expected).detach().cpu().double()
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())


def turn(views, arc_deg=360.0, first_deg=0.0):
    return np.deg2rad(first_deg + np.arange(views) * arc_deg / views)


BEAMS = "flat", "curved", "parallel"


def with_beam(fan, beam):
    """A flat fan as another beam that sees the axis alike."""
    if beam != "parallel":
        return replace(fan, detector=beam)
    spacing, offset = (length / fan.magnification for length in (fan.detector_spacing, fan.detector_offset))
    return ParallelBeamGeometry(fan.image_shape, fan.angles, fan.detector_count, spacing, fan.pixel_size, offset)


def pixel_centres(geometry, samples=1):
    rows, columns = (side * samples for side in geometry.image_shape)
    size = geometry.pixel_size / samples
    return np.meshgrid((np.arange(columns) - (columns - 1) / 2) * size, ((rows - 1) / 2 - np.arange(rows)) * size)


def disc_image(geometry, centre, radius):
    x, y = pixel_centres(geometry, samples=4)
    inside = np.hypot(x - centre[0], y - centre[1]) <= radius
    rows, columns = geometry.image_shape
    return torch.tensor(inside.reshape(rows, 4, columns, 4).mean((1, 3)), dtype=torch.float32)


def disc_sinogram(geometry, centre, radius):
    """Chord lengths, straight from the documented positions of the source and the cells."""
    t = np.array(geometry.angles)[:, None]
    cells = np.arange(geometry.detector_count) - (geometry.detector_count - 1) / 2
    along = cells * geometry.detector_spacing + geometry.detector_offset
    if isinstance(geometry, ParallelBeamGeometry):
        miss = centre[0] * np.cos(t) + centre[1] * np.sin(t) - along
    else:
        source_x, source_y = geometry.source_distance * np.sin(t), -geometry.source_distance * np.cos(t)
        ahead = geometry.source_distance + geometry.detector_distance
        if geometry.detector == "curved":
            along, ahead = ahead * np.sin(along / ahead), ahead * np.cos(along / ahead)
        ray_x, ray_y = along * np.cos(t) - ahead * np.sin(t), along * np.sin(t) + ahead * np.cos(t)
        miss = ((centre[0] - source_x) * ray_y - (centre[1] - source_y) * ray_x) / np.hypot(ray_x, ray_y)
    return torch.tensor(2 * np.sqrt(np.maximum(radius**2 - miss**2, 0)), dtype=torch.float32)


def astra_sinogram(image, angles, cells, spacing, source, detector):
    """ASTRA's projection of an image of unit pixels."""
    scanner = astra.create_proj_geom("fanflat", spacing, cells, np.array(angles, dtype=float), source, detector)
    projector = astra.create_projector("line_fanflat", scanner, astra.create_vol_geom(*image.shape))
    return torch.from_numpy(astra.OpTomo(projector).FP(image.cpu().numpy()))


def dense(operator, shape, device="cpu"):
    """The matrix of a linear map on images of this shape."""
    size = int(np.prod(shape))
    return operator(torch.eye(size, dtype=torch.float64, device=device).view(size, *shape)).flatten(1).T


def difference_matrices(rows, columns):
    def forward(count):
        matrix = np.eye(count, k=1) - np.eye(count)
        matrix[-1] = 0
        return matrix

    return np.kron(np.eye(rows), forward(columns)), np.kron(forward(rows), np.eye(columns))


def small_scan(count=2, size=32, views=16, noise=0.01, dtype=torch.float32, backend="auto"):
    """A projector, true images and their noisy sinograms."""
    projector = Projector(FanBeamGeometry.standard(size, views), backend)
    truth = random_phantoms(count, size, seed=1).to(dtype)
    return projector, truth, add_noise(projector(truth), noise, torch.Generator().manual_seed(0))


def assert_refused(outcome, *words):
    """A user's mistake: status 2, and a line or two on standard error that hold these words."""
    status, output, errors = outcome
    lines = [line for line in errors.strip().split("\n") if not line.startswith("Seed set")]
    assert (status, output) == (2, ""), errors
    assert len(lines) <= 2, errors
    for word in words:
        assert word in errors


ELLIPSOIDS = [((2, -1, 1), (17, 13, 19), 1.0), ((7, 3, -6), (5, 6, 7), 0.6), ((-4, -5, 9), (5, 4, 4), -0.7)]
"""The centre (x, y, height), the half axes and the density, for a cube of side 48."""


def small_cone(size=24, views=24, arc_deg=360.0, **changes):
    """It sees a cube of side 48 under a cone of 20 degrees."""
    pixel, cells = 48 / size, size + size // 4
    cone = ConeBeamGeometry((size, size), turn(views, arc_deg), cells, 1.5 * pixel, 136, 68, pixel, detector_rows=size)
    return replace(cone, **changes)


def ellipsoid_volume(cone, ellipsoids=ELLIPSOIDS, samples=3):
    x, y = pixel_centres(cone, samples)
    count = cone.slices * samples
    z = (np.arange(count) - (count - 1) / 2)[:, None, None] * cone.pixel_size / samples + cone.slice_offset
    fine = sum(
        density
        * (
            sum(((axis - middle) / half) ** 2 for axis, middle, half in zip((x, y, z), centre, halves, strict=True))
            <= 1
        )
        for centre, halves, density in ellipsoids
    )
    return torch.nn.functional.avg_pool3d(torch.tensor(fine, dtype=torch.float32)[None], samples)[0]


def ellipsoid_chords(cone, ellipsoids=ELLIPSOIDS, tilt_deg=0.0):
    """Straight from the documented positions of the source and the cells, on a panel that may be turned."""
    t = np.array(cone.angles)[:, None]
    along = (
        np.arange(cone.detector_count) - (cone.detector_count - 1) / 2
    ) * cone.detector_spacing + cone.detector_offset
    up = (np.arange(cone.detector_rows) - (cone.detector_rows - 1) / 2)[:, None, None] * cone.row_spacing
    turned = (along + 1j * up) * np.exp(1j * np.deg2rad(tilt_deg))
    along, up, ahead = turned.real, turned.imag + cone.row_offset, cone.source_distance + cone.detector_distance
    source = np.stack([np.sin(t), -np.cos(t), 0 * t], axis=-1) * cone.source_distance
    ray = np.stack(
        np.broadcast_arrays(along * np.cos(t) - ahead * np.sin(t), along * np.sin(t) + ahead * np.cos(t), up), -1
    )
    total = 0
    for centre, halves, density in ellipsoids:
        start, step = (source - centre) / halves, ray / halves
        a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
        total = total + density * 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a * np.linalg.norm(ray, axis=-1)
    return torch.tensor(total, dtype=torch.float32)


def noisy_chords(cone, ellipsoids=ELLIPSOIDS, tilt_deg=0.0):
    chords = ellipsoid_chords(cone, ellipsoids, tilt_deg)
    return chords + 0.1 * torch.randn(chords.shape, generator=torch.Generator().manual_seed(0))
