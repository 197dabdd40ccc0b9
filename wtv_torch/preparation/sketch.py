"""Quick, coarse reconstructions, to try out an idea about the scanner."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import axis_distances, cell_positions
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.gradient import gradient_magnitude
from wtv_torch.operators.projector import Projector
from wtv_torch.preparation.grid import holding_geometry
from wtv_torch.solver.run import early_stopped
from wtv_torch.solver.scales import Scales

MOST_VIEWS = 64
ITERATIONS = 30
STRENGTH = 0.03
"""lam, in its natural unit."""


@dataclass(frozen=True)
class Sketch:
    """One entry for each offset that was tried."""

    geometry: Geometry
    image: Tensor
    misfit: Tensor
    """Relative to the data."""
    cost: Tensor
    """The root of twice TV's objective, relative to the data. A wrong geometry pays in misfit or in ragged edges."""


def spread_views(geometry: Geometry) -> list[int]:
    """Few enough views to be quick. They are unevenly spaced, so that no two halves of a turn see the same lines."""
    if geometry.views <= MOST_VIEWS:
        return list(range(geometry.views))
    return np.linspace(0, geometry.views - 1, MOST_VIEWS - 3).round().astype(int).tolist()


@torch.no_grad()
def sketch(
    geometry: Geometry,
    sinogram: Tensor,
    used: Tensor,
    side: int,
    offsets: np.ndarray | None = None,
    strength: float = STRENGTH,
) -> Sketch:
    """TV of one (views, cells) sinogram with about `side` pixels across the object, under each detector offset.

    The data are moved and the geometry is not, so that all offsets are solved side by side. A stack of sinograms
    under one offset is solved likewise.
    """
    offsets = np.array([geometry.detector_offset]) if offsets is None else offsets
    views = spread_views(geometry)
    geometry = replace(geometry.select_views(views), detector_offset=float(np.median(offsets)))
    sinogram, used = sinogram.reshape(-1, *used.shape)[:, views], used[views].to(sinogram)
    coarse = _coarse_geometry(geometry, sinogram[0], used, side, float(np.ptp(offsets)))

    # A Gaussian blurs alike wherever the new cells fall between the old ones, and so favours no offset.
    positions = cell_positions(geometry) - geometry.detector_offset + offsets[:, None]
    gaps = sinogram.new_tensor((positions[..., None] - cell_positions(coarse)) / coarse.detector_spacing)
    kernel = (-2 * gaps**2).clamp(min=-30).exp() * (geometry.detector_spacing / coarse.detector_spacing / 1.2533)
    share = used @ kernel
    data = (sinogram * used) @ kernel / share.clamp(min=1e-3)
    # A gap that is narrower than the blur is bridged by it.
    coverage = (share / kernel.sum(-2, keepdim=True)).amin(0)
    weights = None if coverage.amin() > 0.3 else (2 * coverage - 0.6).clamp(0, 1).expand_as(data)

    projector = Projector(coarse)
    scales = Scales.of(coarse, data, weights)
    lam = strength * (scales.stiffness * scales.level).median()
    start = filtered_backprojection(projector, data, "hann").clamp(min=0)
    image = early_stopped(projector, data, lam, ITERATIONS, start, weights)
    trust = 1 if weights is None else weights
    misfit, size = ((trust * part**2).sum((-2, -1)) for part in (projector(image) - data, data))
    size = size.clamp(min=1e-30)
    penalty = 2 * lam * gradient_magnitude(image).sum((-2, -1))
    return Sketch(coarse, image, (misfit / size).sqrt(), ((misfit + penalty) / size).sqrt())


def _coarse_geometry(geometry: Geometry, sinogram: Tensor, used: Tensor, side: int, play: float) -> Geometry:
    """Coarse pixels and cells, over the part of the detector that sees the object under every offset."""
    depths = ((sinogram * used).abs().sum(0) / used.sum(0).clamp(min=1)).cpu().numpy()
    positions, met = cell_positions(geometry), depths >= 0.02 * depths.max()
    reach = 1.1 * (np.abs(positions)[met].max() + play / 2 + 2 * geometry.detector_spacing)
    spacing = max(2 * reach / side, 1.5 * geometry.detector_spacing)
    low = positions[0] + play / 2 + spacing / 2 if met[:2].any() else -reach
    high = positions[-1] - play / 2 - spacing / 2 if met[-2:].any() else reach
    cells = max(int((high - low) / spacing), 0) + 1
    detector = {"detector_count": cells, "detector_spacing": spacing, "detector_offset": (low + high) / 2}
    coarse = replace(geometry, image_shape=(1, 1), **detector)
    pixel = spacing / geometry.magnification
    radius = min(float(np.abs(axis_distances(coarse)).max()) + pixel, 0.69 * geometry.source_radius)
    grid = {"image_shape": (max(1, int(2 * radius / pixel)),) * 2, "pixel_size": pixel}
    holding = holding_geometry(replace(geometry, **grid), sinogram[None], used[None])  # type: ignore[arg-type]
    return replace(coarse, image_shape=holding.image_shape, pixel_size=pixel)
