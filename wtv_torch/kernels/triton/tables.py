"""The tables that only the Triton kernels read."""

import math

import numpy as np

from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.rays import RayTable, axis_distances, fan_angles, shadow_maps
from wtv_torch.kernels.detector_filter import DetectorFilter

MOST_TAPS = 4


def hats(rays: RayTable) -> np.ndarray:
    """Each ray's (a, b, c, h), so that its weight in a pixel is max(h - |a row + b column + c|, 0)."""
    per_row, per_column = np.where(rays.steep, rays.slope, -1), np.where(rays.steep, -1, rays.slope)
    return rays.length[..., None] * np.stack([per_row, per_column, rays.intercept, np.ones_like(per_row)], axis=-1)


def tap_groups(geometry: Geometry) -> tuple[int, int]:
    """Groups, and taps in each, that cover all rays within a pixel of any point in the image, and fit the detector."""
    cells, reach = (
        geometry.detector_count,
        _reach_of_vectors(geometry) if isinstance(geometry, VectorGeometry) else _reach(geometry),
    )
    needed = math.floor(2 * min(reach, cells) + 0.02) + 1
    groups = -(-needed // MOST_TAPS)
    taps = -(-needed // groups)
    return (groups, taps) if groups * taps <= cells else (cells, 1)


def pixels_a_ray(geometry: Geometry) -> int:
    """How many on one line may have their shadow within a cell of a ray's, on a flat detector."""
    (rows, columns), (scaled, depth) = geometry.image_shape, shadow_maps(geometry).transpose(1, 0, 2)
    depths = depth @ np.array([[-1, -1, rows, rows], [-1, columns, -1, columns], [1, 1, 1, 1]])
    normals = scaled[:, None, :2] - np.arange(geometry.detector_count)[:, None] * depth[:, None, :2]
    reach = (depths.max(1) / np.abs(normals).max(2).min(1)).max()
    return min(math.floor(2 * reach + 0.02) + 1, 2 * max(rows, columns) + 2)


def _reach_of_vectors(geometry: Geometry) -> float:
    """By how many cells a shadow moves at most, when its point moves by a pixel."""
    (rows, columns), (scaled, depth) = geometry.image_shape, shadow_maps(geometry).transpose(1, 0, 2)
    depths = depth @ np.array([[-1, -1, rows, rows], [-1, columns, -1, columns], [1, 1, 1, 1]])
    steepest = np.abs([scaled - cell * depth for cell in (0, geometry.detector_count - 1)])[..., :2].max((0, 2))
    return float((steepest / depths.min(1)).max()) if depths.min() > 0 else math.inf


def _reach(geometry: Geometry) -> float:
    distances = axis_distances(geometry)
    # How close two neighbouring rays come to each other within the image's circle.
    gaps = np.abs(np.diff(distances)) - geometry.image_radius * np.abs(np.diff(fan_angles(geometry)))
    meets_image = np.minimum(*np.abs([distances[1:], distances[:-1]])) <= geometry.image_radius + geometry.pixel_size
    least = gaps[meets_image | (distances[1:] * distances[:-1] < 0)].min(initial=geometry.pixel_size)
    return geometry.pixel_size / least if least > 0 else math.inf


def filter_powers(detector_filter: DetectorFilter, stretch: int) -> tuple[np.ndarray, np.ndarray]:
    """Each exponential's scales into and out of a running sum, and its decay over a stretch; and half the centre tap.

    The powers are taken about the stretch's middle, which keeps them within float32.
    """
    centre, gains, decays = np.split(detector_filter.recursion()[:, None], [1, 1 + len(detector_filter.decays)])
    decays, places = np.where(gains == 0, 1, decays), np.arange(stretch) - stretch // 2
    return np.hstack([decays**-places, gains * decays**places, decays**stretch]), centre[0] / 2 - gains.sum()
