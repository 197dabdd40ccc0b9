"""A point source on a circular orbit, and a flat panel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry.base import checked_length, constant
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.panel import Panel, covering

STEEPEST_DEG = 35
"""From the source's plane to the furthest row. Steeper rays would step over whole slices."""
PANEL_FIELDS = "detector_rows", "row_spacing", "row_offset", "slices", "slice_offset"


@dataclass(frozen=True, init=False, repr=False)
class ConeBeamGeometry(FanBeamGeometry, Panel):
    """A fan beam with rows of cells, which sees a volume of cubic voxels.

    Projections are (..., detector_rows, views, cells), and volumes (..., slices, rows, columns). Heights count from the
    source's plane: row k is at `(k - (detector_rows - 1) / 2) * row_spacing + row_offset`, and slice j at
    `(j - (slices - 1) / 2) * pixel_size + slice_offset`. `row_spacing` is `detector_spacing` if left out, and there
    are as many `slices` as `detector_rows` unless both are given.

    Args:
        detector_rows: The panel's rows. The arguments before it are those of `FanBeamGeometry`.
        row_spacing: A row's height.
        row_offset: From the source's plane to the panel's middle, as a length.
        slices: The volume's slices.
        slice_offset: From that plane to their middle.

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
            row_offset=constant("row_offset", row_offset),
            slices=whole_number("slices", detector_rows if slices is None else slices),
            slice_offset=constant("slice_offset", slice_offset),
        )
        limits.check_limit("detector_rows", self.detector_rows, limits.MAX_CELLS)
        limits.check_limit("slices", self.slices, limits.MAX_SLICES)
        if (degrees := math.degrees(math.atan(np.abs(self.row_slopes).max()))) > STEEPEST_DEG:
            raise InputError(
                f"the furthest row is {degrees:.0f} degrees from the source's plane, and {STEEPEST_DEG} is the most; "
                "check row_spacing, row_offset and the distances"
            )

    @cached_property
    def fan(self) -> FanBeamGeometry:
        """The beam in the source's plane."""
        return FanBeamGeometry(**super().as_dict())

    @property
    def plane_row(self) -> float:
        """The row that lies in the source's plane. It need not be whole, nor on the panel."""
        return (self.detector_rows - 1) / 2 - self.row_offset / self.row_spacing

    @property
    def row_slopes(self) -> np.ndarray:
        """How steeply each row's central ray leaves the source's plane."""
        heights = (np.arange(self.detector_rows) - self.plane_row) * self.row_spacing
        return heights / (self.source_distance + self.detector_distance)

    @property
    def axis_phases(self) -> np.ndarray:
        return (self.plane_slice + (np.arange(self.detector_rows)[:, None] - self.plane_row) / self.rows_a_slice) % 1

    def with_rows(self, count: int, scale: float = 1.0, shift: float = 0.0) -> Self:
        spacing, offset = scale * self.row_spacing, self.row_offset + shift * self.row_spacing
        return replace(self, detector_rows=count, row_spacing=spacing, row_offset=offset)

    def shadow_of(self, slices: range) -> range:
        """The rows on which these slices fall in some view, if the panel were tall enough."""
        heights = np.array([slices[0], slices[-1]]) - self.plane_slice
        return covering(self.plane_row + np.outer(heights, self.rows_a_slice / self._depths))

    def rays_seeing(self, slices: range) -> tuple[range, range]:
        shadow = self.shadow_of(slices)
        return range(max(shadow.start, 0), min(shadow.stop, self.detector_rows)), range(self.views)

    def crossed_slices(self, rows: range) -> range:
        heights = np.array([rows[0], rows[-1]]) - self.plane_row
        return covering(self.plane_slice + np.outer(heights, self._depths / self.rows_a_slice))

    def axis_rows(self, slices: np.ndarray) -> np.ndarray:
        return self.plane_row + (slices - self.plane_slice) * self.rows_a_slice

    def to_vectors(self) -> np.ndarray:
        vectors = np.pad(self.fan.to_vectors().reshape(-1, 3, 2), [(0, 0), (0, 1), (0, 1)])
        vectors[:, 1, 2], vectors[:, 3, 2] = self.row_offset, self.row_spacing
        return vectors.reshape(-1, 12)

    @property
    def _depths(self) -> np.ndarray:
        """Those of the object's near and far side."""
        furthest = np.array((self.detector_count - 1) / 2 * self.detector_spacing + abs(self.detector_offset))
        return 1 + np.array([-1, 1]) * self.object_radius(float(self.rays_at(furthest)[1])) / self.source_distance

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {name: getattr(self, name) for name in PANEL_FIELDS}
