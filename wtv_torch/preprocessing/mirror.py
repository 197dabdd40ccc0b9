"""What is round about the axis stays in its cells, as their own errors do. But it shows on both sides of the axis."""

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import missing_directions
from wtv_torch.geometry.rays import cell_positions


def opposite_cells(geometry: Geometry) -> np.ndarray:
    """Where each cell's mirror image in the axis lies, in cells."""
    return np.arange(geometry.detector_count) - 2 * cell_positions(geometry) / geometry.detector_spacing


def mirrored(values: np.ndarray, geometry: Geometry, beyond: np.ndarray | float = 0.0) -> np.ndarray:
    """The value at each cell's mirror image, or `beyond` if there is none. Both ends may lack as many cells."""
    last, spare = values.shape[-1] - 1, (geometry.detector_count - values.shape[-1]) // 2
    opposite = np.rint(opposite_cells(geometry)).astype(int)[spare : spare + last + 1] - spare
    return np.where((opposite >= 0) & (opposite <= last), values[..., opposite.clip(0, last)], beyond)


def near_axis(geometry: Geometry, reach: float) -> np.ndarray:
    """The cells in which a wire is its own mirror image; on a short arc, those that it hardly leaves.

    `reach` is in cells, or in half pixels if those are larger.
    """
    travel = np.abs(cell_positions(geometry)) * (1 - np.sin(missing_directions(geometry) / 2))
    return travel <= reach * geometry.detector_spacing * max(1, geometry.cells_a_pixel / 2)
