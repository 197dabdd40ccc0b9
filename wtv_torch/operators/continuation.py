"""Shadows that the detector cuts off, continued as those of a round object would go on."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.limits import MAX_CELLS
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import ends_that_matter
from wtv_torch.geometry.rays import axis_distances, ray_lines
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.operators.projector import Projector

FEWEST_CELLS = 3
SIDE, MOST_VIEWS, RADII = 32, 90, 12
"""Of the images by which a radius is found, and how many are tried."""
DOUBT = 0.004
"""Images whose roughness differs by less than this share are about equally even."""


def seen_radius(geometry: Geometry) -> float:
    return float(_reaches(geometry).max())


def _reaches(geometry: Geometry) -> np.ndarray:
    """How far from the axis the detector ends, on each side that matters."""
    plane = in_plane(geometry)
    return np.abs(axis_distances(plane))[ends_that_matter(plane)]


def continued_fbp(projector: Projector, sinogram: Tensor, filter: str = "ramp") -> Tensor:
    """With shadows that end at the grid's rim. Plain FBP draws a bright ring, which a solve is slow to lose."""
    geometry = projector.geometry
    wider, (rays,) = _continued(geometry, sinogram, [max(geometry.image_shape) * geometry.pixel_size / 2])
    return filtered_backprojection(projector.for_geometry(wider), rays, filter)


def evenest_radii(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None, largest: float) -> list[float]:
    """How far the object of each of (slices, views, cells) reaches from the axis, up to `largest`.

    No view can tell, since what lies outside makes up for any level inside. But a wrong level comes with a cup or a
    dome, so the radius is the one that leaves the field of view most even.
    """
    seen, views = seen_radius(geometry), slice(None, None, -(-geometry.views // MOST_VIEWS))
    # The corners must stay clear of the source.
    pixel, radii = min(2 * seen, 1.38 * geometry.source_radius) / SIDE, np.geomspace(1.05 * seen, largest, RADII)
    factor = max(round(pixel / geometry.pixel_size * geometry.cells_a_pixel), 1)
    small = replace(binned_geometry(geometry.select_views(views), factor), image_shape=(SIDE, SIDE), pixel_size=pixel)
    rays = binned(sinogram[:, views], None if ray_weights is None else ray_weights[:, views], factor)[0]
    wider, continued = _continued(small, rays, radii.tolist())
    images = filtered_backprojection(Projector(wider), torch.stack(continued, 1), "hann").clamp(min=0)
    line = torch.linspace(-1, 1, SIDE).to(images)
    # Under this root a few true edges count for less than a slope that is everywhere.
    steps = (squared_gradient(images) + (0.003 * images.mean((1, 2, 3), keepdim=True)) ** 2) ** 0.25
    roughness = (steps * (torch.hypot(line, line[:, None]) < 0.9)).sum((-2, -1)).clamp(min=1e-30).log()
    return ((-roughness / DOUBT).softmax(1) * images.new_tensor(radii)).sum(1).tolist()


def _continued(geometry: Geometry, sinogram: Tensor, radii: list[float]) -> tuple[Geometry, list[Tensor]]:
    """A detector that is wide enough, and its data for an object of each radius. Each end goes on from where it is."""
    ends, reaches = ends_that_matter(in_plane(geometry)), _reaches(geometry)
    cell, count = geometry.pixel_size / geometry.cells_a_pixel, geometry.detector_count
    # A fan's outer rays lie closer together.
    spread = math.sqrt(max(1 - (max(radii) / geometry.source_radius) ** 2, 0.1))
    more = min(int((max(radii) / spread - reaches.min()) / cell), 2 * count, (MAX_CELLS - count) // 2)
    if max(radii) < reaches.max() + FEWEST_CELLS * cell or geometry.arc_radius:
        return geometry, [sinogram] * len(radii)
    before, after = more * (0 in ends), more * (-1 in ends)
    wider = geometry.with_cells(before + count + after, shift=(after - before) / 2)
    nearest, misses = np.arange(-before, count + after).clip(0, count - 1), ray_lines(in_plane(wider))[1]

    def shadows(radius: float) -> Tensor:
        chords = np.sqrt((radius**2 - misses**2).clip(min=0))
        fall = chords / chords[..., before + nearest].clip(min=cell)
        fall[..., before : before + count] = 1
        return sinogram[..., nearest] * sinogram.new_tensor(fall)

    return wider, [shadows(radius) for radius in radii]
