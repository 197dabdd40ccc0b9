"""A point source on a circular orbit, and a flat panel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import finite_number, whole_number
from wtv_torch.geometry.base import checked_length
from wtv_torch.geometry.fan import FanBeamGeometry

STEEPEST_DEG = 35
"""From the source's plane to the furthest row. Steeper rays would step over whole slices."""
PANEL_FIELDS = "detector_rows", "row_spacing", "row_offset", "slices", "slice_offset"


@dataclass(frozen=True, init=False, repr=False)
class ConeBeamGeometry(FanBeamGeometry):
    """A fan beam with rows of cells, which sees a volume of cubic voxels.

    Projections are (..., detector_rows, views, cells), and volumes (..., slices, rows, columns). Heights count from the
    source's plane: row k is at `(k - (detector_rows - 1) / 2) * row_spacing + row_offset`, and slice j at
    `(j - (slices - 1) / 2) * pixel_size + slice_offset`. `row_spacing` is `detector_spacing` if left out, and there
    are as many `slices` as `detector_rows` unless both are given.

    >>> cone = ConeBeamGeometry((64, 64), [0.0, 2.0], 96, 1.5, 200.0, 100.0, detector_rows=48)
    >>> cone.volume_shape, cone.projection_shape
    ((48, 64, 64), (48, 2, 96))
    """

    beam = "cone"
    detector_rows: int
    row_spacing: float
    row_offset: float
    slices: int
    slice_offset: float

    def __init__(
        self,
        image_shape: Any,
        angles: Any,
        detector_count: int,
        detector_spacing: float,
        source_distance: float,
        detector_distance: float,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
        detector: Literal["flat", "curved"] = "flat",
        *,
        detector_rows: int | None = None,
        row_spacing: float | None = None,
        row_offset: float = 0.0,
        slices: int | None = None,
        slice_offset: float = 0.0,
    ) -> None:
        if detector == "curved":
            raise InputError("a cone beam needs a flat panel; remove `detector`")
        if detector_rows is None and slices is None:
            raise InputError("a cone beam needs detector_rows")
        distances = source_distance, detector_distance
        super().__init__(
            image_shape, angles, detector_count, detector_spacing, *distances, pixel_size, detector_offset, detector
        )
        vars(self).update(
            detector_rows=whole_number("detector_rows", slices if detector_rows is None else detector_rows),
            row_spacing=checked_length("row_spacing", detector_spacing if row_spacing is None else row_spacing),
            row_offset=finite_number("row_offset", row_offset),
            slices=whole_number("slices", detector_rows if slices is None else slices),
            slice_offset=finite_number("slice_offset", slice_offset),
        )
        limits.check_limit("detector_rows", self.detector_rows, limits.MAX_CELLS)
        limits.check_limit("slices", self.slices, limits.MAX_SLICES)
        if (degrees := math.degrees(math.atan(np.abs(self.row_slopes).max()))) > STEEPEST_DEG:
            raise InputError(
                f"the furthest row is {degrees:.0f} degrees from the source's plane, and {STEEPEST_DEG} is the most; "
                "check row_spacing, row_offset and the distances"
            )

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.slices, *self.image_shape

    @property
    def projection_shape(self) -> tuple[int, int, int]:
        return self.detector_rows, *self.sinogram_shape

    @cached_property
    def fan(self) -> FanBeamGeometry:
        """The beam in the source's plane."""
        return FanBeamGeometry(**super().as_dict())

    @property
    def rows_a_slice(self) -> float:
        """The height of a voxel's shadow, in rows."""
        return self.pixel_size * self.magnification / self.row_spacing

    @property
    def plane_row(self) -> float:
        """The row that lies in the source's plane. It need not be whole, nor on the panel."""
        return (self.detector_rows - 1) / 2 - self.row_offset / self.row_spacing

    @property
    def plane_slice(self) -> float:
        return (self.slices - 1) / 2 - self.slice_offset / self.pixel_size

    @property
    def row_slopes(self) -> np.ndarray:
        """How steeply each row's central ray leaves the source's plane."""
        heights = (np.arange(self.detector_rows) - self.plane_row) * self.row_spacing
        return heights / (self.source_distance + self.detector_distance)

    def select(self, rows: range | None = None, slices: range | None = None) -> Self:
        """The geometry of a stretch of the rows, and of the slices. Either may reach beyond those that there are."""
        rows, slices = rows or range(self.detector_rows), slices or range(self.slices)
        return replace(
            self,
            detector_rows=len(rows),
            row_offset=((rows[0] + rows[-1]) / 2 - self.plane_row) * self.row_spacing,
            slices=len(slices),
            slice_offset=((slices[0] + slices[-1]) / 2 - self.plane_slice) * self.pixel_size,
        )

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {name: getattr(self, name) for name in PANEL_FIELDS}
