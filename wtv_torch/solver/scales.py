"""The natural scales of a scan. Whatever is derived from them is free of the scan's units."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtv_torch.core.medians import nanmedian
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.operators.projector import Projector

DIFFERENCE_ORDER = 4
LEAST_NOISE = 5e-3
SAMPLED_ROWS = 32


@dataclass(frozen=True)
class Scales:
    """One value a slice, or one for a whole volume."""

    level: Tensor
    """The object's typical attenuation: the unit of the image, and of eta."""
    stiffness: Tensor
    """The data term's curvature in one pixel. Times `level`, it is the unit of lam."""
    noise: Tensor
    """The error that the noise leaves in one pixel if all others are known, over `level`."""

    @classmethod
    def of(cls, geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> "Scales":
        depths = sinogram.clamp(min=0) if ray_weights is None else sinogram.clamp(min=0) * (ray_weights > 0)
        peak = depths.amax((-2, -1))
        empty = peak == 0
        depths = depths / peak.masked_fill(empty, 1)[..., None, None]
        used = 1 if ray_weights is None else (ray_weights > 0).to(depths).mean((-2, -1))
        mass = depths.mean((-2, -1)).masked_fill(empty, 1)

        # The attenuation of the uniform disc whose projections have the same first and third moments.
        field_of_view = geometry.detector_count * geometry.detector_spacing / geometry.magnification
        level = math.pi / 3 * peak * (depths * depths * depths).mean((-2, -1)) * used / (mass**2 * field_of_view)
        level = level.masked_fill(empty, 1)

        stiffness = torch.full_like(level, plain_stiffness(geometry))
        if ray_weights is not None:
            stiffness = stiffness * (used * (ray_weights * depths).mean((-2, -1)) / mass).masked_fill(empty, 1)
        return cls(level, stiffness, estimate_noise(sinogram, ray_weights) / (stiffness.sqrt() * level))

    @classmethod
    def of_volume(cls, geometry: Geometry, rows: Tensor, ray_weights: Tensor | None = None) -> "Scales":
        """From rows that are spread over a volume's height. Those that hold more of the object count for more."""
        if geometry.views_a_point < geometry.views:
            # A row of a helix passes through many slices, and may see the object in a few views only.
            size = -(-geometry.views_a_point // 2)
            rows = rows.unfold(1, size, size).mT.flatten(0, 1)
            ray_weights = None if ray_weights is None else ray_weights.unfold(1, size, size).mT.flatten(0, 1)
        each = cls.of(geometry, rows, ray_weights)
        shares = rows.clamp(min=0).mean((-2, -1))
        shares = (shares / shares.amax().clamp(min=1e-30)) ** 2 + 1e-12
        level, stiffness, deviation = (
            (shares * value).sum(0, keepdim=True) / shares.sum()
            for value in (each.level * (rows.amax((-2, -1)) > 0), each.stiffness, each.noise * each.noise_unit)
        )
        level = level.masked_fill(level == 0, 1)
        stiffness = stiffness * (volume_stiffness(geometry) / plain_stiffness(geometry))
        return cls(level, stiffness, deviation / (stiffness.sqrt() * level))

    @property
    def noise_unit(self) -> Tensor:
        """The standard deviation, on a ray of weight 1, that gives a `noise` of 1."""
        return self.stiffness.sqrt() * self.level

    def with_error(self, error: Tensor) -> "Scales":
        """These scales, with a further error on each ray counted as noise."""
        noise = self.noise
        return replace(self, noise=torch.where(error > 0, (noise**2 + (error / self.noise_unit) ** 2).sqrt(), noise))


def plain_stiffness(geometry: Geometry) -> float:
    """That of a slice whose rays all weigh 1."""
    return 0.75 * geometry.views_a_point * geometry.cells_a_pixel * geometry.pixel_size**2


def volume_stiffness(geometry: Geometry) -> float:
    return plain_stiffness(geometry) * (geometry.rows_a_slice if isinstance(geometry, Panel) else 1)


def spread_rows(count: int) -> slice:
    """The rows that stand for a volume of so many."""
    step = -(-count // SAMPLED_ROWS)
    return slice((count - 1) % step // 2, count, step)


def scales_for(projector: Projector, sinogram: Tensor, ray_weights: Tensor | None) -> Scales:
    if projector.depth is None:
        return Scales.of(projector.geometry, sinogram, ray_weights)
    rows = spread_rows(len(sinogram))
    return Scales.of_volume(projector.geometry, sinogram[rows], None if ray_weights is None else ray_weights[rows])


def estimate_noise(sinogram: Tensor, ray_weights: Tensor | None = None, *, order: int = DIFFERENCE_ORDER) -> Tensor:
    """The noise's standard deviation on a ray of weight 1, for each slice.

    High differences along the detector remove the smooth signal, and their median ignores its edges.
    """
    order = min(order, sinogram.shape[-1] - 1)
    if order == 0:
        return sinogram.new_zeros(sinogram.shape[:-2])
    rough = sinogram.diff(order, dim=-1).abs()
    if ray_weights is not None:
        weakest = ray_weights.unfold(-1, order + 1, 1).amin(-1)
        rough = rough * ray_weights.unfold(-1, order + 1, 1).mean(-1).sqrt()
        rough = rough.masked_fill(weakest == 0, math.nan)
    # Exact zeros come from air that was clipped or padded, and say nothing of the noise.
    typical = nanmedian(rough.masked_fill(rough == 0, math.nan).flatten(-2)).nan_to_num(0)
    return typical / (0.6745 * math.sqrt(math.comb(2 * order, order)))


def estimate_blur(sinogram: Tensor, ray_weights: Tensor | None = None) -> Tensor:
    """About the deviation, in cells, of a blur that the noise shows: higher differences then find less of it."""
    lower, higher = (estimate_noise(sinogram, ray_weights, order=order) for order in (3, 6))
    return (lower.clamp(min=1e-30) / higher.clamp(min=1e-30)).log().clamp(0, 5).sqrt()


def noise_rule(scales: Scales) -> Tensor:
    """A lam for global TV in proportion to the back-projected noise. It needs no look at the image."""
    return 0.5 * scales.stiffness * scales.level * scales.noise.clamp(min=LEAST_NOISE)


def image_level(image: Tensor) -> Tensor:
    """The typical value of the object in each image, however much air surrounds it; shape (..., 1, 1)."""
    stack = image.reshape(-1, 1, *image.shape[-2:])
    # Averaging first keeps noise and streaks out of the level.
    coarse = torch.nn.functional.avg_pool2d(stack, [min(8, side) for side in image.shape[-2:]], ceil_mode=True).abs()
    mass = coarse.sum((-2, -1), keepdim=True)
    level = (coarse * (coarse / mass.masked_fill(mass == 0, 1))).sum((-2, -1), keepdim=True)
    return level.reshape(*image.shape[:-2], 1, 1)
