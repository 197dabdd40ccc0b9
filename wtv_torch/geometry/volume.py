"""Slices that are solved together, as one volume: how they meet the rows, and how a tall volume is cut into slabs."""

import math
from dataclasses import dataclass

import numpy as np

from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.rays import RayTable, axis_distances, fan_angles

MARGIN = 6
"""The slices on either side of a slab that are measured as fully as its own, since the penalty reaches that far."""


@dataclass(frozen=True)
class Depth:
    """The third axis. Under a fan or parallel beam each row is one slice."""

    slices: int
    rows: int
    coupling: float = 1.0
    """A pixel's width over the distance between two slices."""


@dataclass(frozen=True)
class Heights:
    """At line i of its walk, the ray of row r is at slice `plane_slice + (r - plane_row) * (scale + growth * i)`."""

    plane_row: float
    plane_slice: float
    scale: np.ndarray
    growth: np.ndarray
    """Like `scale`, of shape (views, cells)."""
    stretch: np.ndarray
    """(cells, rows): how much longer a ray is than its shadow on the source's plane."""
    rows_a_slice: tuple[float, float]
    """(a, b): a voxel's shadow is a + b / depth rows high, with the depth of `shadow_maps`."""


@dataclass(frozen=True)
class Slab:
    """What must be solved to get some slices of a volume. All are numbered as in the whole."""

    wanted: range
    rows: range
    """Those whose rays cross the wanted slices or their margin; none if the beam misses them."""
    solved: range
    """All that those rays cross, within the volume or beyond its ends."""


def own_depth(geometry: Geometry) -> Depth | None:
    return Depth(geometry.slices, geometry.detector_rows) if isinstance(geometry, ConeBeamGeometry) else None


def in_plane(geometry: Geometry) -> Geometry:
    """The scanner of one slice."""
    return geometry.fan if isinstance(geometry, ConeBeamGeometry) else geometry


def heights_of(geometry: Geometry, depth: Depth, rays: RayTable) -> Heights:
    if not isinstance(geometry, ConeBeamGeometry):
        ones = np.ones(geometry.sinogram_shape)
        return Heights(0.0, 0.0, ones, 0 * ones, np.ones((geometry.detector_count, depth.rows)), (1.0, 0.0))
    rows, columns = geometry.image_shape
    angles = np.array(geometry.angles)[:, None]
    per_row, per_column = (-geometry.pixel_size / geometry.source_distance * each(angles) for each in (np.cos, np.sin))
    corner = 1 - per_row * (rows - 1) / 2 - per_column * (columns - 1) / 2
    along, across = np.where(rays.steep, per_row, per_column), np.where(rays.steep, per_column, per_row)
    scale, growth = (
        each / geometry.rows_a_slice for each in (corner + across * rays.intercept, along + across * rays.slope)
    )
    stretch = np.hypot(1, geometry.row_slopes * np.cos(fan_angles(geometry))[:, None])
    return Heights(geometry.plane_row, geometry.plane_slice, scale, growth, stretch, (0.0, geometry.rows_a_slice))


def slab_for(geometry: Geometry, rows: int, wanted: range) -> Slab:
    """The slab for a stretch of slices, of a scan with that many rows."""
    low, high = wanted[0] - MARGIN, wanted[-1] + MARGIN
    if not isinstance(geometry, ConeBeamGeometry):
        solved = range(max(low, 0), min(high + 1, rows))
        return Slab(wanted, solved, solved)
    shadow = shadow_of(geometry, range(low, high + 1))
    seen = range(max(shadow.start, 0), min(shadow.stop, rows))
    return Slab(wanted, seen, crossed_slices(geometry, seen) if seen else seen)


def shadow_of(geometry: ConeBeamGeometry, slices: range) -> range:
    """The rows on which these slices fall in some view, if the panel were tall enough."""
    heights = np.array([slices[0], slices[-1]]) - geometry.plane_slice
    return _covering(geometry.plane_row + np.outer(heights, geometry.rows_a_slice / _depths(geometry)))


def crossed_slices(geometry: ConeBeamGeometry, rows: range) -> range:
    """The slices that the rays of these rows cross, if the volume were tall enough."""
    heights = np.array([rows[0], rows[-1]]) - geometry.plane_row
    return _covering(geometry.plane_slice + np.outer(heights, _depths(geometry) / geometry.rows_a_slice))


def _depths(geometry: ConeBeamGeometry) -> np.ndarray:
    """Those of the object's near and far side. It lies in the grid, and only in corners that the panel always sees."""
    field_of_view = max(np.abs(axis_distances(geometry)).max(), max(geometry.image_shape) * geometry.pixel_size / 2)
    return 1 + np.array([-1, 1]) * min(geometry.image_radius, field_of_view) / geometry.source_distance


def _covering(places: np.ndarray) -> range:
    return range(math.floor(places.min() + 1e-6), math.ceil(places.max() - 1e-6) + 1)
