"""Parallel rays, as at a synchrotron or a neutron source."""

import math

import numpy as np

from wtv_torch.geometry.base import Geometry


class ParallelBeamGeometry(Geometry):
    """The limit of a fan beam whose source is far away. `Geometry` gives the directions.

    Args:
        image_shape: The rows and columns of the grid.
        angles: One a view, in radians: any sequence, array or tensor.
        detector_count: The cells in a row.
        detector_spacing: A cell's width. All lengths share one unit.
        pixel_size: A pixel's width.
        detector_offset: From the shadow of the axis to the detector's middle, as a length.

    >>> ParallelBeamGeometry((64, 64), angles=[0.0, 1.0, 2.0], detector_count=96).sinogram_shape
    (3, 96)
    """

    beam = "parallel"

    @property
    def magnification(self) -> float:
        return 1.0

    @property
    def source_radius(self) -> float:
        return math.inf

    def rays_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(positions), positions
