"""Scans by scanners that are drawn at random, faults and all: what a model for any scan is trained on."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from wtv_torch.geometry import FanBeamGeometry, Geometry, ParallelBeamGeometry
from wtv_torch.geometry.base import even_angles
from wtv_torch.geometry.rays import axis_distances
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.smoothing import blurred, smoothed
from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.noise import add_noise, slice_norm
from wtv_torch.simulation.scanner import hardened, simulate

FEWEST_VIEWS, MOST_VIEWS = 15, 360
MOST_WORK = 160 * 512**2
"""Pixels times views. The largest grids stand for the sparsest scans."""
INTERPOLATION_BLUR = 0.42
"""In pixels. FBP interpolates between cells, so a real scanner's dense image is this much softer than the object."""


def random_geometry(size: int, columns_a_view: tuple[float, float] = (3, 12)) -> Geometry:
    """Any beam, arc and cell width, for `size` x `size` unit pixels. Most have views as sparse as is asked."""
    views = round(
        size / log_uniform(*columns_a_view) if chance(0.75) else log_uniform(FEWEST_VIEWS, min(MOST_VIEWS, 1.4 * size))
    )
    if size > 200 and chance(0.5 if size > 300 else 0.3):
        # A large grid stands for still larger ones, which have no more views.
        views = round(size / log_uniform(10, 32))
    views = max(min(views, MOST_VIEWS, MOST_WORK // size**2), FEWEST_VIEWS)
    cells_a_pixel = one_of(1.0, 1.0, 1.0, uniform(1.1, 1.5), uniform(1.1, 1.5), 2.0, uniform(0.7, 3))
    span = size * one_of(1.0, 1.0, uniform(1, 1.4), 1.5, 1.5)
    arc = uniform(60, 160) if chance(0.15) else one_of(180, 180, 180, 360, 360, 220)
    angles = uniform(0, 2 * math.pi) * chance(0.5) + even_angles(views, arc)
    cells, shift = round(span * cells_a_pixel), one_of(0.0, uniform(-1, 1))
    if chance(0.4):
        return ParallelBeamGeometry((size, size), angles, cells, 1 / cells_a_pixel, detector_offset=shift)
    # Half a turn of a wide fan leaves lines unmeasured.
    source = size * log_uniform(1.5 if np.ptp(angles) > 3.5 else 4, 15)
    spacing = 1.3 / cells_a_pixel
    detector = one_of("flat", "flat", "curved")
    return FanBeamGeometry((size, size), angles, cells, spacing, source, 0.3 * source, 1.0, shift, detector)  # type: ignore[arg-type]


def ideal_scan(geometry: Geometry, images: Tensor) -> tuple[Geometry, dict[str, Tensor]]:
    """As in the paper: (slices, rows, columns) through the projector that reconstructs them, with white noise."""
    images = images * (field_of_view(geometry, images) > 0.5)
    return geometry, {"sinogram": add_noise(Projector(geometry)(images), log_uniform(0.001, 0.06)), "reference": images}


def random_scan(geometry: Geometry, images: Tensor) -> tuple[Geometry, dict[str, Tensor]]:
    """A fair scan of (slices, 2 * rows, 2 * columns) images with random faults, and the geometry that its user knows.

    The reference is what a dense scan would show, so it keeps the cupping of a hardened beam, and the scanner's blur.
    Data hardly tell a blur from a soft object, and a network that is asked to undo one sharpens both.
    """
    images = smoothed(images, chance(0.2) * uniform(0.6, one_of(1.5, 3.0)))
    images = images * field_of_view(geometry, images)
    if chance(0.13):
        span = min(geometry.detector_count, geometry.image_shape[1] * geometry.cells_a_pixel)
        geometry = replace(geometry, detector_count=round(span * uniform(0.5, 0.95)))
    is_ideal = chance(0.35)
    scan = simulate(geometry if is_ideal else _misaligned(geometry), images, fair=True)
    sinogram, reference = sharper(scan["sinogram"], random_sharpness(), geometry.cells_a_pixel), scan["reference"]
    if not is_ideal and chance(0.6):
        loss = uniform(0.02, one_of(0.3, 0.6))
        sinogram, reference = hardened(sinogram, loss), _cupped(reference, sinogram, loss)
    # The finer the grid, the fewer photons each of its cells has counted.
    errors, weights = random_errors(
        sinogram, is_ideal=is_ideal, heavy_share=0.6 if geometry.image_shape[0] > 300 else 0.2
    )
    if not is_ideal and chance(0.25):
        # Scatter and the detector's glare lay a halo around each shadow, and so around the object.
        share, reach = uniform(0.02, 0.2), log_uniform(2, 12)
        sinogram = sinogram.lerp(blurred(sinogram, reach * geometry.cells_a_pixel), share)
        reference = reference.lerp(smoothed(reference, reach), share)
    reference = reference if is_ideal else smoothed(reference, INTERPOLATION_BLUR)
    scan = {"sinogram": sinogram + errors, "reference": reference}
    return geometry, scan if weights is None else scan | {"ray_weights": weights}


def random_sharpness() -> float:
    """Even the fine grid's projector blurs, as no scanner does; and a real cell may be narrower than its spacing."""
    return chance(0.55) * uniform(0, one_of(0.3, 0.55))


def sharper(rays: Tensor, share: float, cells_a_pixel: float) -> Tensor:
    """Less this share of a blur of half a pixel, along the last axis."""
    return rays.lerp(blurred(rays, 0.5 * cells_a_pixel), -share)


def random_errors(sinogram: Tensor, *, is_ideal: bool, heavy_share: float = 0.2) -> tuple[Tensor, Tensor | None]:
    """Noise, and a real detector's patterns unless it is ideal; and the rays' weights, if the user knows them."""
    transmission = (-one_of(0.0, uniform(0.3, 4)) * sinogram / _peak(sinogram)).exp()
    errors = _noise(sinogram, transmission, heavy_share) + (0 if is_ideal else _patterns(sinogram))
    return errors, transmission if transmission.min() < 1 and chance(0.4) else None


def _peak(sinogram: Tensor) -> Tensor:
    return sinogram.amax((-2, -1), keepdim=True).clamp(min=1e-30)


def field_of_view(geometry: Geometry, images: Tensor) -> Tensor:
    line = torch.linspace(-0.5, 0.5, images.shape[-1], device=images.device) * geometry.image_shape[1]
    return (2 * (float(np.abs(axis_distances(geometry)).max()) - 2 - torch.hypot(line, line[:, None]))).clamp(0, 1)


def _misaligned(geometry: Geometry) -> Geometry:
    """Angles and an axis that are off by a fraction of a pixel."""
    wobble = one_of(0.0, uniform(0, 0.3)) * 2 / geometry.image_shape[0] * torch.randn(geometry.views).numpy()
    shift = one_of(0.0, uniform(-0.3, 0.3)) * geometry.magnification
    return replace(
        geometry, angles=np.array(geometry.angles) + wobble, detector_offset=geometry.detector_offset + shift
    )


def _cupped(images: Tensor, sinogram: Tensor, loss: float) -> Tensor:
    size = images.shape[-1]
    dense = Projector(ParallelBeamGeometry((size, size), even_angles(min(size, 256), 180), round(1.45 * size)))
    lines = dense(images)
    # Most of the change is a gain, which is applied directly so that FBP does not blur it.
    gain = 1 - loss
    rest = filtered_backprojection(dense, hardened(lines, loss, _peak(sinogram)) - gain * lines)
    return (gain * images + rest).clamp(min=0)


def _scaled(error: Tensor, sinogram: Tensor, level: float) -> Tensor:
    """The error, with a norm of about `level` times the sinogram's; each slice's is a little different."""
    error = error.expand_as(sinogram)
    levels = level * (0.3 * torch.randn_like(sinogram[:, :1, :1])).exp()
    return levels * error * slice_norm(sinogram) / slice_norm(error).clamp(min=1e-30)


def _noise(sinogram: Tensor, transmission: Tensor, heavy_share: float) -> Tensor:
    """From none to that of 20 counts; larger where fewer photons pass; and with the electronics' own after the blur."""

    def photons(spread: float) -> Tensor:
        return blurred(torch.randn_like(sinogram) * transmission.rsqrt(), spread)

    is_heavy = chance(heavy_share)
    noise = photons(spread := uniform(0.3, one_of(0.8, 1.2, 2.0)) * chance(0.75 if is_heavy else 0.38))
    if spread and chance(0.7 if is_heavy else 0.4):
        # A scintillator's blur has long tails.
        tails = photons(log_uniform(1.5, 6))
        noise = noise + log_uniform(0.3, 1.5) * noise.std() / tails.std() * tails
    noise = noise + one_of(0.0, log_uniform(0.02, 0.3)) * noise.std() * torch.randn_like(noise)
    return _scaled(noise, sinogram, log_uniform(0.04, 0.3) if is_heavy else log_uniform(0.002, 0.06) * chance(0.9))


def _patterns(sinogram: Tensor) -> Tensor:
    """Rings, a drifting beam, and the smooth bias of scatter and of a flat field that has aged."""

    def smooth(views: int, cells: int) -> Tensor:
        knots = torch.randn(len(sinogram), 1, views, cells, device=sinogram.device)
        return interpolate(knots, sinogram.shape[-2:], mode="bicubic")[:, 0]

    views = sinogram.shape[-2]
    patterns = {
        0.025: blurred(torch.randn_like(sinogram[:, :1]), one_of(0.0, log_uniform(0.5, 3))),
        0.012: torch.randn_like(sinogram[..., :1]),
        0.015: sinogram * torch.randn_like(sinogram[..., :1]),
        0.02: smooth(one_of(views, 6), one_of(3, 6, 12)),
        # The air beside a small object weighs heavily in these.
        0.08: chance(0.4) * smooth(one_of(1, 3, 8), one_of(1, 4, 12, 30)),
    }
    drawn = [_scaled(error, sinogram, log_uniform(most / 15, most) * chance(0.55)) for most, error in patterns.items()]
    return torch.stack(drawn).sum(0)
