"""Vectors with a panel: which slices each view sees, and the two common orbits."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import finite_number, whole_number
from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.panel import Panel, covering
from wtv_torch.geometry.vectors import VectorGeometry

EDGEWISE = math.sin(math.radians(10))
"""A beam that rises less looks along the slices."""


@dataclass(frozen=True, init=False, repr=False, eq=False)
class VectorPanel(VectorGeometry, Panel):
    """What `VectorGeometry` makes of 12 numbers a view."""

    detector_rows: int
    row_spacing: float = field(init=False)
    slices: int
    slice_offset: float

    @property
    def plane_row(self) -> float:
        return (self.detector_rows - 1) / 2

    @property
    def fan(self) -> Geometry:
        return self.nearest_circle

    @property
    def axis_phases(self) -> np.ndarray:
        """0 for a view that looks down through the slices, since its rays do not stay between two."""
        (row_slope, row_start), (depth_slope, depth_start) = self.poses.shadow_maps[:, 1:, 2:].transpose(1, 2, 0)
        rows = np.arange(self.detector_rows)[:, None] - self.plane_row
        with np.errstate(all="ignore"):
            heights = (row_start - rows * depth_start) / (rows * depth_slope - row_slope)
            phases = np.nan_to_num((self.plane_slice + heights / self.pixel_size) % 1)
        return phases * (np.abs(self.poses.ahead[:, 2]) <= EDGEWISE)

    @cached_property
    def views_a_point(self) -> int:
        low, high = np.sort(self._axis_spans, axis=0).T
        heights = self._axis_spans.mean(1)
        return int((np.searchsorted(low, heights, "right") - np.searchsorted(high, heights)).max())

    def with_rows(self, count: int, scale: float = 1.0, shift: float = 0.0) -> Self:
        return replace(self, detector_rows=count, vectors=self._stepped(3, scale, shift))

    def rays_seeing(self, slices: range) -> tuple[range, range]:
        rows = np.unique(np.linspace(0, self.detector_rows - 1, 65).round())
        low, high = self._crossed(rows)
        # Between two of those rows.
        meets = (np.minimum(low, np.roll(low, -1, 1)) <= slices[-1]) & (
            np.maximum(high, np.roll(high, -1, 1)) >= slices[0]
        )
        meets[:, -1] &= len(rows) == 1
        if not meets.any():
            return range(0), range(self.views)
        bands, views = np.flatnonzero(meets.any(0)), np.flatnonzero(meets.any(1))
        return covering(rows[[bands[0], min(bands[-1] + 1, len(rows) - 1)]]), covering(views)

    def crossed_slices(self, rows: range) -> range:
        crossed = covering(np.array(self._crossed(np.array([rows[0], rows[-1]]))))
        # No view looks along a plate, so its thickness is known from a thin grid alone.
        if 2 * self.slices <= max(self.image_shape) and np.abs(self.poses.ahead[:, 2]).min() > EDGEWISE:
            return range(max(crossed.start, 0), min(crossed.stop, self.slices))
        return crossed

    def axis_rows(self, slices: np.ndarray) -> np.ndarray:
        low, high = self._axis_spans.min(), self._axis_spans.max()
        places = ((slices - self.plane_slice) * self.pixel_size - low) / (high - low)
        return (places if np.median(self.poses.row[:, 2]) >= 0 else 1 - places) * self.detector_rows - 0.5

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {name: getattr(self, name) for name in ("detector_rows", "slices", "slice_offset")}

    def _add_panel(  # type: ignore[override]
        self, detector_rows: int | None = None, slices: int | None = None, slice_offset: float | None = None
    ) -> None:
        if detector_rows is None:
            raise InputError("vectors with 12 numbers a view need detector_rows")
        rows, spacing = whole_number("detector_rows", detector_rows), float(np.median(self.poses.spacings[1]))
        limits.check_limit("detector_rows", rows, limits.MAX_CELLS)
        vars(self).update(detector_rows=rows, row_spacing=spacing)
        low, high = self._axis_spans.min(), self._axis_spans.max()
        middle = round((low + high) / 2 / self.pixel_size, 6) * self.pixel_size + 0.0 if slices is None else 0.0
        middle = finite_number("slice_offset", middle if slice_offset is None else slice_offset)
        slices = math.ceil(2 * max(high - middle, middle - low) / self.pixel_size - 1e-6) if slices is None else slices
        vars(self).update(slices=whole_number("slices", slices), slice_offset=middle)
        limits.check_limit("slices", self.slices, limits.MAX_SLICES)

    @cached_property
    def _axis_spans(self) -> np.ndarray:
        """(views, 2): the stretch of the axis that each view sees."""
        poses = self.poses
        half = self.detector_rows * poses.spacings[1] / poses.magnifications / 2
        half = half / np.hypot(*poses.ahead[:, :2].T).clip(min=0.5)
        return poses.focus[:, 2:] + half[:, None] * [-1, 1]

    def _crossed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(views, rows): the lowest and the highest slice that their rays cross within the object's radius."""
        furthest = np.array(self.detector_count / 2 * self.detector_spacing + abs(self.detector_offset))
        radius, ends = self.object_radius(float(self.rays_at(furthest)[1])), np.linspace(-0.5, 0.5, 5)
        cells, across = np.meshgrid(ends * (self.detector_count - 1), rows - self.plane_row)
        points, ahead = self.poses.rays(cells.ravel(), across.ravel())
        weighed = ahead * [1, 1, 1e-9]
        nearest = points[..., 2] - (points * weighed).sum(-1) / (ahead * weighed).sum(-1) * ahead[..., 2]
        rise = radius * np.abs(ahead[..., 2]) / np.hypot(ahead[..., 0], ahead[..., 1]).clip(min=0.7)
        low, high = (self.plane_slice + (nearest + side * rise) / self.pixel_size for side in (-1, 1))
        return low.reshape(self.views, len(rows), -1).min(2), high.reshape(self.views, len(rows), -1).max(2)

    @property
    def _covering_heights(self) -> dict[str, Any]:
        return {"slices": None, "slice_offset": None}

    @property
    def _source_gaps(self) -> np.ndarray:
        above = np.abs(self.poses.source[:, 2] - self.slice_offset) - self.slices * self.pixel_size / 2
        return np.maximum(super()._source_gaps, above)

    def _as_circle(self) -> tuple[Geometry, float]:
        if self.beam == "parallel":
            raise InputError("no class describes it")
        poses, height = self.poses, float(self.poses.source[0, 2])
        panel: dict[str, Any] = {"detector_rows": self.detector_rows, "row_spacing": poses.row[0, 2]}
        panel |= {"row_offset": poses.middle[0, 2] - height, "slices": self.slices}
        fan = super()._as_circle()[0].as_dict()
        return ConeBeamGeometry(**fan, **panel, slice_offset=self.slice_offset - height), height


def orbit_vectors(
    circle: Geometry, row_spacing: float, row_offset: float, rise_per_turn: float, axis_lean_deg: float
) -> np.ndarray:
    """A slice's scanner with rows: its beam turned upwards about the cells, and rising as the scan goes on."""
    if not abs(finite_number("axis_lean_deg", axis_lean_deg)) < 90:
        raise InputError(f"axis_lean_deg must lie between -90 and 90, got {axis_lean_deg:g}")
    vectors, angles = np.pad(circle.to_vectors().reshape(-1, 3, 2), [(0, 0), (0, 1), (0, 1)]), np.array(circle.angles)
    vectors[:, 1, 2], vectors[:, 3, 2], lean = row_offset, row_spacing, math.radians(axis_lean_deg)
    pivot = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)[:, None]
    along = (vectors * pivot).sum(-1, keepdims=True) * pivot
    vectors = along + math.cos(lean) * (vectors - along) + math.sin(lean) * np.cross(pivot, vectors)
    turns = (angles - (angles.min() + angles.max()) / 2) / (2 * math.pi) * (1 if angles[-1] >= angles[0] else -1)
    vectors[:, int(circle.beam == "parallel") : 2, 2] += finite_number("rise_per_turn", rise_per_turn) * turns[:, None]
    return vectors.reshape(-1, 12)
