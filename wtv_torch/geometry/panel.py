"""What every scanner of volumes has: rows of cells, and slices that are solved together."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from wtv_torch.geometry.base import Geometry


class Panel(Geometry):
    """Projections are (..., detector_rows, views, cells), and volumes (..., slices, rows, columns).

    Voxels are cubes, and slice j is at the height `(j - (slices - 1) / 2) * pixel_size + slice_offset`.
    """

    detector_rows: int
    row_spacing: float
    slices: int
    slice_offset: float

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.slices, *self.image_shape

    @property
    def projection_shape(self) -> tuple[int, int, int]:
        return self.detector_rows, *self.sinogram_shape

    @property
    def rows_a_slice(self) -> float:
        """The height of a voxel's shadow, in rows."""
        return self.pixel_size * self.magnification / self.row_spacing

    @property
    def plane_slice(self) -> float:
        """The slice at a height of 0. It need not be whole, nor in the volume."""
        return (self.slices - 1) / 2 - self.slice_offset / self.pixel_size

    @property
    @abstractmethod
    def plane_row(self) -> float:
        """The row that is most like a slice's sinogram."""

    @property
    @abstractmethod
    def axis_phases(self) -> np.ndarray:
        """(rows, views or 1), from 0 to 1: where between two slices each row's rays cross the axis."""

    @property
    @abstractmethod
    def fan(self) -> Geometry:
        """The scanner of that slice."""

    @abstractmethod
    def with_rows(self, count: int, scale: float = 1.0, shift: float = 0.0) -> Self:
        """Like `with_cells`."""

    @abstractmethod
    def rays_seeing(self, slices: range) -> tuple[range, range]:
        """The rows and the views whose rays cross these slices."""

    @abstractmethod
    def crossed_slices(self, rows: range) -> range:
        """The slices that the rays of these rows cross, if the volume were tall enough."""

    @abstractmethod
    def axis_rows(self, slices: np.ndarray) -> np.ndarray:
        """The rows whose rays cross the axis in these slices."""

    def select(self, rows: range | None = None, slices: range | None = None) -> Self:
        """The geometry of a stretch of the rows, and of the slices. Either may reach beyond those that there are."""
        rows, slices = rows or range(self.detector_rows), slices or range(self.slices)
        height = ((slices[0] + slices[-1]) / 2 - self.plane_slice) * self.pixel_size
        panel: Any = self.with_rows(len(rows), shift=(rows[0] + rows[-1] + 1 - self.detector_rows) / 2)
        return replace(panel, slices=len(slices), slice_offset=height)

    def object_radius(self, field_of_view: float) -> float:
        """The object lies in the grid, and only in corners that the panel always sees."""
        return min(self.image_radius, max(field_of_view, max(self.image_shape) * self.pixel_size / 2))


def covering(places: np.ndarray) -> range:
    return range(math.floor(places.min() + 1e-6), math.ceil(places.max() - 1e-6) + 1)
