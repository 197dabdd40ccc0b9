"""The rays of any beam, as tables.

Backends read the tables made here and know nothing else of the scanner. Tables are float64 NumPy arrays, in pixel
indices, so they are the same on every device.
"""

from dataclasses import dataclass

import numpy as np

from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.vectors import VectorGeometry


@dataclass(frozen=True)
class RayTable:
    """Each ray as Joseph's method walks it; all arrays are (views, cells).

    A `steep` ray crosses row i at column `intercept + slope * i`. Any other ray crosses column i at that row.
    Between two crossings it travels `length`.
    """

    steep: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    length: np.ndarray


def cell_positions(geometry: Geometry) -> np.ndarray:
    """Where each cell lies along the detector."""
    centred = np.arange(geometry.detector_count) - (geometry.detector_count - 1) / 2
    return centred * geometry.detector_spacing + geometry.detector_offset


def fan_angles(geometry: Geometry) -> np.ndarray:
    """The angle g from the central ray to each cell's ray. View t + pi - 2g measures that line again, at -g."""
    return geometry.rays_at(cell_positions(geometry))[0]


def axis_distances(geometry: Geometry) -> np.ndarray:
    """How far from the axis each cell's ray passes, with the sign of the cell's position."""
    return geometry.rays_at(cell_positions(geometry))[1]


def ray_lines(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's heading h, so that it runs along (-sin h, cos h); and its miss of the axis along (cos h, sin h)."""
    if not isinstance(geometry, VectorGeometry):
        return np.array(geometry.angles)[:, None] - fan_angles(geometry), axis_distances(geometry)
    cells = np.arange(geometry.detector_count) - (geometry.detector_count - 1) / 2
    points, ahead = geometry.poses.rays(cells, 0 * cells)
    return np.arctan2(-ahead[..., 0], ahead[..., 1]), points[..., 0] * ahead[..., 1] - points[..., 1] * ahead[..., 0]


def grid_clearance(geometry: Geometry) -> np.ndarray:
    """(views, cells): by how much each ray misses the image; negative if it crosses it."""
    (heading, miss), (rows, columns) = ray_lines(geometry), geometry.image_shape
    reach = (columns * np.abs(np.cos(heading)) + rows * np.abs(np.sin(heading))) * geometry.pixel_size / 2
    return np.abs(miss) - reach


def ray_table(geometry: Geometry) -> RayTable:
    (heading, miss), (rows, columns) = ray_lines(geometry), geometry.image_shape
    miss = miss / geometry.pixel_size
    down, right = -np.cos(heading), -np.sin(heading, out=heading)

    # The margin keeps rounding from deciding how a diagonal ray is walked.
    steep = np.abs(down) >= np.abs(right) - 1e-6
    along = np.where(steep, down, right)
    slope = np.where(steep, right, down) / along
    # A ray through the axis meets line 0 here, and one that misses it is moved along the lines.
    centre_row, centre_column = (rows - 1) / 2, (columns - 1) / 2
    intercept = np.where(steep, centre_column, centre_row) - slope * np.where(steep, centre_row, centre_column)
    intercept += np.where(steep, -miss, miss) / along
    return RayTable(steep, intercept, slope, geometry.pixel_size / np.abs(along))


def shadow_maps(geometry: Geometry) -> np.ndarray:
    """Per view, the (2, 3) matrix that takes a pixel (row, column, 1) to (cell * depth, depth).

    Depth is the pixel's distance from the source along the central ray, over that of the rotation axis. For a curved
    detector the first is tan(fan angle) * depth, and `arc_cells` takes it from there.
    """
    if isinstance(geometry, VectorGeometry):
        return voxel_shadow_maps(geometry)[:, [0, 2]][..., [0, 1, 3]]
    rows, columns = geometry.image_shape
    angles = np.array(geometry.angles)[:, None]
    x = geometry.pixel_size * np.array([0, 1, -(columns - 1) / 2])
    y = geometry.pixel_size * np.array([-1, 0, (rows - 1) / 2])
    depth = np.array([0, 0, 1]) + (y * np.cos(angles) - x * np.sin(angles)) / geometry.source_radius
    sideways = (x * np.cos(angles) + y * np.sin(angles)) * geometry.magnification
    if geometry.arc_radius:
        return np.stack([sideways / geometry.arc_radius, depth], axis=1)
    return np.stack([(sideways - cell_positions(geometry)[0] * depth) / geometry.detector_spacing, depth], axis=1)


def voxel_frame(geometry: VectorGeometry) -> np.ndarray:
    """(4, 4): from a voxel's (row, column, slice, 1) to (x, y, z, 1)."""
    (rows, columns), pixel = geometry.image_shape, geometry.pixel_size
    corner = -(columns - 1) / 2, (rows - 1) / 2, -getattr(geometry, "plane_slice", 0)
    steps = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    return np.vstack([pixel * np.column_stack([steps, corner]), [0, 0, 0, 1]])


def voxel_shadow_maps(geometry: VectorGeometry) -> np.ndarray:
    """(views, 3, 4): from a voxel's (row, column, slice, 1) to (cell, detector row, 1) times its depth."""
    middles = (geometry.detector_count - 1) / 2, getattr(geometry, "plane_row", 0)
    from_first = np.array([[1, 0, middles[0]], [0, 1, middles[1]], [0, 0, 1]])
    return (
        from_first @ geometry.poses.shadow_maps @ voxel_frame(geometry) * geometry.poses.magnifications[:, None, None]
    )


def arc_cells(geometry: Geometry) -> np.ndarray:
    """On a curved detector, cell = a * fan angle + b; this is (a, b), and a is 0 for a flat one."""
    return np.array([geometry.arc_radius or 0, -cell_positions(geometry)[0]]) / geometry.detector_spacing
