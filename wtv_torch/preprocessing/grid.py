"""A grid that holds the object. On a smaller one, what lies outside has to be explained by what is inside."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from wtv_torch.core.limits import MAX_IMAGE_SIDE
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import ends_that_matter, has_wedge
from wtv_torch.geometry.rays import axis_distances, grid_clearance, shadow_maps
from wtv_torch.operators.continuation import evenest_radii, seen_radius
from wtv_torch.operators.gaps import bridged
from wtv_torch.solver.scales import estimate_noise

FAINTEST = 0.03
"""The share of the thickest ray from which a ray has met the object."""
STEPS = 16
"""A grid grows by sixteenths, so that the slices of a volume share a few grids."""
FURTHER = 1.6
"""An object may reach so many times as far as the thickness at the detector's ends suggests."""


@torch.no_grad()
def holding_geometries(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> list[Geometry]:
    """For each of (slices, views, cells), the geometry with as many more pixels on all sides as its object needs."""
    if sinogram.is_meta or geometry.detector_count < 8:
        return [geometry] * len(sinogram)
    found = zip(*_radii(geometry, sinogram, ray_weights, of_volume=False), strict=True)
    return [_grown(geometry, _carved(geometry, met, radius)) for radius, met in found]


def holding_geometry(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> Geometry:
    """One geometry for all the slices."""
    return max(holding_geometries(geometry, sinogram, ray_weights), key=lambda grown: grown.image_shape)


@torch.no_grad()
def holding_volume(geometry: Geometry, rows: Tensor, ray_weights: Tensor | None = None) -> Geometry:
    """One grid for a volume with these rows."""
    if geometry.detector_count < 8:
        return geometry
    radii, met = _radii(geometry, rows, ray_weights, of_volume=True)
    beyond = [radius for radius in radii if radius > seen_radius(geometry)]
    radius = float(np.median(beyond)) if beyond else max(radii)
    return _grown(geometry, _carved(geometry, met.any(0), radius))


@torch.no_grad()
def roomy_geometry(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None) -> Geometry:
    """One for all the slices by their shadows alone, where only the rays of an image matter, and not its level."""
    if geometry.detector_count < 8:
        return geometry
    return _grown(geometry, max(_shadows(geometry, sinogram, ray_weights, of_volume=True)[0]))


def middle(images: Tensor, shape: tuple[int, int]) -> Tensor:
    """The centre of larger images; or smaller ones with zeros around them."""
    down, across = ((wanted - side) // 2 for wanted, side in zip(shape, images.shape[-2:], strict=True))
    return pad(images, (across, across, down, down)) if down or across else images


def extended(slices: Tensor, places: range, count: int) -> Tensor:
    """`count` slices, of which those at `places` are given. The first and last go on beyond them."""
    return slices[(torch.arange(count, device=slices.device) - places.start).clamp(0, len(slices) - 1)]


def _radii(
    geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None, *, of_volume: bool
) -> tuple[list[float], Tensor]:
    """Half the side of the grid for each slice, or 0; and which rays met the object.

    TV spreads an object that is cut off over all the grid, so the grid's size sets its level.
    """
    (radii, met), seen = _shadows(geometry, sinogram, ray_weights, of_volume=of_volume), seen_radius(geometry)
    is_round = not (geometry.arc_radius or _is_slab(geometry))
    for index in (index for index, radius in enumerate(radii) if radius > 1.2 * seen and is_round):
        own = sinogram[index, None], None if ray_weights is None else ray_weights[index, None]
        # Grids are rounded up.
        radii[index] = evenest_radii(geometry, *own, FURTHER * radii[index])[0] - seen / (2 * STEPS)
    return radii, met


def _shadows(
    geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None, *, of_volume: bool
) -> tuple[list[float], Tensor]:
    """How far each slice's object reaches from the axis, or 0 if the grid seems to hold it; and which rays met it."""
    values = sinogram
    if ray_weights is not None:
        # A shadow goes on over cells that are ignored, at the detector's ends too.
        used = (ray_weights > 0).expand_as(sinogram)
        values = bridged(sinogram * used, used)
    depths = avg_pool1d(values, 3, 1, 1, count_include_pad=False)
    peaks = depths.amax(-1).mean(-1)
    peaks = peaks.amax().expand_as(peaks) if of_volume else peaks
    # What is negative is noise, and tells its size even if it is not white.
    negative = (depths.clamp(max=0).square().sum((-2, -1)) / (depths < 0).sum((-2, -1)).clamp(min=1)).sqrt()
    floor = torch.maximum(FAINTEST * peaks, 4 * torch.maximum(estimate_noise(sinogram, ray_weights), negative))
    met = (values > floor[:, None, None]) & (depths > floor[:, None, None])

    (distances, misses_grid), ends = _ray_places(geometry, met.device), ends_that_matter(geometry)
    few = max(2, geometry.views // 25)
    is_cut_off = torch.stack([met[..., end] for end in ends]).sum((0, 2)) >= few
    at_ends = torch.stack([depths[..., end] for end in ends]).amax(0).topk(min(few, geometry.views)).values[:, -1]
    # The thicker the object still is where the detector ends, the further it goes on.
    beyond = torch.stack([distances[end] for end in ends]).amax() * (1.05 + 0.9 * (at_ends / peaks).clamp(max=1))
    within = (distances * (met.sum(1) > (geometry.views > 100))).amax(1) + 2 * geometry.pixel_size
    radii = beyond.where(is_cut_off, within * ((met & misses_grid).sum((1, 2)) >= few))
    return radii.where(peaks > 0, 0).tolist(), met


@lru_cache(maxsize=4)
def _ray_places(geometry: Geometry, device: torch.device) -> tuple[Tensor, Tensor]:
    """How far from the axis each cell's rays pass, and which rays miss the grid."""
    tables = np.abs(axis_distances(geometry), dtype=np.float32), grid_clearance(geometry) > geometry.pixel_size
    return torch.from_numpy(tables[0]).to(device), torch.from_numpy(tables[1]).to(device)


def _carved(geometry: Geometry, shadows: Tensor, radius: float) -> float:
    """How far from the axis, along x or y and up to `radius`, some point lies in the shadow of every view."""
    if not radius or geometry.arc_radius:
        return radius
    places, step = np.linspace(-radius, radius, 65, retstep=True)
    offsets = np.stack(np.meshgrid(places, places)).reshape(2, -1)
    pixels = offsets / geometry.pixel_size + (np.array(geometry.image_shape)[:, None] - 1) / 2
    views = slice(None, None, -(-geometry.views // 180))
    scaled, depth = (shadow_maps(geometry)[views] @ np.vstack([pixels, np.ones(pixels.shape[1])])).transpose(1, 0, 2)
    cells, met, last = scaled / np.maximum(depth, 1e-6), shadows[views].cpu().numpy(), geometry.detector_count - 1
    first_met, last_met = met.argmax(1)[:, None], last - met[:, ::-1].argmax(1)[:, None]
    inside = (cells.clip(0, last) >= first_met - 2) & (cells.clip(0, last) <= last_met + 2)
    return min(float(np.abs(offsets[:, inside.all(0)]).max(initial=0) + step), radius)


def _is_slab(geometry: Geometry) -> bool:
    """No view of a limited arc looks along a slab, so its thickness is known from a thin grid alone."""
    return 2 * min(geometry.image_shape) <= max(geometry.image_shape) and has_wedge(geometry)


def _grown(geometry: Geometry, radius: float) -> Geometry:
    step = max(2, max(geometry.image_shape) // (2 * STEPS))
    largest = min(0.98 * math.sqrt(2) * geometry.source_radius / geometry.pixel_size, MAX_IMAGE_SIDE)

    is_slab = _is_slab(geometry)

    def grown(side: int) -> int:
        if is_slab and side == min(geometry.image_shape):
            return side
        margin = step * math.ceil(((1.5 if is_slab else 1) * radius / geometry.pixel_size - side / 2) / step)
        room = min(largest, math.sqrt(max(2 * largest**2 - max(geometry.image_shape) ** 2, 0)))
        return side + 2 * max(min(margin, int((room - side) // 2)), 0)

    rows, columns = geometry.image_shape
    return replace(geometry, image_shape=(grown(rows), grown(columns))) if radius else geometry
