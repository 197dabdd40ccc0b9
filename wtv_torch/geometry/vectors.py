"""A source and a detector that may be anywhere in each view."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.geometry.base import Geometry, checked_length, is_learned
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.parallel import ParallelBeamGeometry
from wtv_torch.geometry.poses import Poses, checked_vectors

BEAMS_BY_WIDTH = {6: ("fan", "parallel"), 12: ("cone", "parallel")}
SAME_PLACE = 1e-3
"""In pixels."""


@dataclass(frozen=True, init=False, repr=False, eq=False)
class VectorGeometry(Geometry):
    """Any orbit, by ASTRA's numbers for each view, in the frame of `Geometry` with z along the slices.

    Args:
        image_shape: The rows and columns of the grid, whose centre is at x = y = 0.
        vectors: (views, 12): the source, or a parallel ray's direction; the panel's middle; the step to the next cell;
            and the step to the next row. For slices (views, 6), with no z and no rows. They can be learned, as
            the angles of a `Geometry` can.
        detector_count: The cells in a row.
        beam: "cone" or "fan", which the width of `vectors` tells; or "parallel".
        pixel_size: In the unit of the vectors.
        panel: With 12 numbers: `detector_rows`; and `slices` and `slice_offset`, by default all that is seen.

    `angles`, `detector_spacing`, `detector_offset` and `magnification` are those of the nearest circle.

    >>> view = [0, -200, 0, 0, 100, 0, 1.5, 0, 0, 0, 0, 1.5]
    >>> VectorGeometry((64, 64), [view], 96, detector_rows=48).volume_shape
    (48, 64, 64)
    """

    angles: tuple[float, ...] = field(init=False)
    detector_spacing: float = field(init=False)
    detector_offset: float = field(init=False)
    vectors: np.ndarray
    beam: str  # type: ignore[misc]

    def __new__(cls, image_shape: Any = None, vectors: Any = None, *_: Any, **__: Any) -> Any:
        from wtv_torch.geometry.orbit import VectorPanel

        has_rows = vectors is not None and checked_vectors(vectors).shape[1] == 12
        return object.__new__(VectorPanel if has_rows else cls)

    def __init__(
        self,
        image_shape: Any,
        vectors: Any,
        detector_count: int,
        beam: str | None = None,
        pixel_size: float = 1.0,
        **panel: Any,
    ) -> None:
        values = checked_vectors(vectors)
        beams = BEAMS_BY_WIDTH[values.shape[1]]
        if beam is not None and beam not in beams:
            if beam in ("fan", "cone"):
                raise InputError(
                    f"a {beam} beam needs {18 - values.shape[1]} numbers a view, and not {values.shape[1]}"
                )
            raise unknown_name("beam", beam, beams)
        poses = Poses.of(values, is_parallel=beam == "parallel")
        learned = vectors if is_learned(vectors) else None
        vars(self).update(vectors=values, beam=beam or beams[0], poses=poses, learned=learned)
        spacing, offset = float(np.median(poses.spacings[0])), float(np.median(poses.offsets))
        super().__init__(image_shape, poses.angles, detector_count, spacing, pixel_size, offset)
        self._add_panel(**panel)
        if (inside := self._source_gaps <= 0).any():
            raise InputError(
                f"the source is inside the image in view {inside.argmax()}; check that the vectors and pixel_size "
                "share one unit, and that a parallel beam is called so"
            )

    poses: Poses = field(init=False)

    @classmethod
    def of(cls, geometry: Geometry, vectors: Any = None) -> "VectorGeometry":
        """Any geometry as vectors; or its grid and its detector under other ones."""
        names = "detector_rows", "slices", "slice_offset"
        panel = {name: getattr(geometry, name) for name in names if hasattr(geometry, name)}
        vectors = geometry.to_vectors() if vectors is None else vectors
        return VectorGeometry(
            geometry.image_shape, vectors, geometry.detector_count, geometry.beam, geometry.pixel_size, **panel
        )

    @cached_property
    def magnification(self) -> float:
        return float(np.median(self.poses.magnifications))

    @property
    def source_radius(self) -> float:
        return float(self.poses.distances.min())

    @cached_property
    def nearest_circle(self) -> Geometry:
        """In the plane. It serves where a rule of thumb needs angles and distances."""
        scanner = self.image_shape, self.angles, self.detector_count, self.detector_spacing
        if self.beam == "parallel":
            return ParallelBeamGeometry(*scanner, self.pixel_size, self.detector_offset)
        source = max(float(np.median(self.poses.distances)), 1.01 * self.image_radius)
        distances = source, max(self.magnification - 1, 0) * source
        return FanBeamGeometry(*scanner, *distances, self.pixel_size, self.detector_offset)

    @cached_property
    def circle(self) -> Geometry | None:
        """The same scanner by angles and distances, if it turns rigidly about the axis."""
        try:
            circle, lift = self._as_circle()
        except InputError:
            return None
        theirs = Poses.of(circle.to_vectors(), is_parallel=self.beam == "parallel")
        misses = self.poses.distances_from(theirs, lift, self.detector_count, getattr(self, "detector_rows", 1))
        return circle if misses.max() < SAME_PLACE * self.pixel_size else None

    def rays_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.nearest_circle.rays_at(positions)

    def to_vectors(self) -> np.ndarray:
        return self.vectors.copy()

    def select_views(self, views: slice | list[int]) -> Self:
        return self.with_poses((self.vectors if self.learned is None else self.learned)[views])

    def with_poses(self, poses: Any) -> Self:
        return replace(self, vectors=poses)

    def with_cells(self, count: int, scale: float = 1.0, shift: float = 0.0) -> Self:
        return replace(self, detector_count=count, vectors=self._stepped(2, scale, shift))

    def covering(self, pixel_size: float | None = None) -> Self:
        shape, pixel = self.covering_grid(pixel_size)
        return replace(self, image_shape=shape, pixel_size=pixel, **self._covering_heights)

    def covering_grid(self, pixel_size: float | None = None) -> tuple[tuple[int, int], float]:
        """The shape, and the pixel's size, of the slices that `covering` makes."""
        own = self.detector_spacing / self.magnification
        pixel, poses = checked_length("pixel_size", own if pixel_size is None else pixel_size), self.poses
        reach = ((self.detector_count * poses.spacings[0] / 2 + abs(poses.offsets)) / poses.magnifications).max()
        side = min(math.ceil(2 * reach / pixel - 1e-6), 1.41 * self.source_radius / pixel)
        return (max(int(side), 1),) * 2, pixel

    def as_dict(self) -> dict[str, Any]:
        names = "image_shape", "vectors", "detector_count", "beam", "pixel_size"
        return {name: getattr(self, name) for name in names}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VectorGeometry) and (self._key, id(self.learned)) == (other._key, id(other.learned))

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return self._key

    @cached_property
    def _key(self) -> str:
        shown = self.as_dict() | {"vectors": f"<{self.views}, {hashlib.sha256(self.vectors.data).hexdigest()[:16]}>"}
        return f"VectorGeometry({', '.join(f'{name}={value}' for name, value in shown.items())})"

    def _add_panel(self, **panel: Any) -> None:
        if panel:
            raise InputError(f"{next(iter(panel))} needs vectors with 12 numbers a view, and these have 6")

    @property
    def _covering_heights(self) -> dict[str, Any]:
        return {}

    @property
    def _source_gaps(self) -> np.ndarray:
        """How far beside the grid each view's source is."""
        if self.beam == "parallel":
            return np.ones(self.views)
        return (np.abs(self.poses.source[:, :2]) - np.array(self.image_shape[::-1]) * self.pixel_size / 2).max(1)

    def _as_circle(self) -> tuple[Geometry, float]:
        """The only circle that this might be, and the height of that one's plane."""
        poses = self.poses
        angles, spacing = np.unwrap(np.arctan2(poses.cell[:, 1], poses.cell[:, 0])), float(np.hypot(*poses.cell[0, :2]))
        x, y = poses.cell[0, :2] / spacing if spacing else (1, 0)
        offset, behind, before = (
            np.array([[x, y], [-y, x]]) @ np.stack([poses.middle[0, :2], poses.source[0, :2]]).T
        ).flat[[0, 2, 3]]
        offset = float(offset) if abs(offset) > 1e-6 * spacing else 0.0
        scanner = self.image_shape, angles, self.detector_count, spacing
        if self.beam == "parallel":
            return ParallelBeamGeometry(*scanner, self.pixel_size, offset), 0.0
        return FanBeamGeometry(*scanner, -before, round(behind, 9) + 0.0, self.pixel_size, offset), 0.0

    def _stepped(self, step: int, scale: float, shift: float) -> np.ndarray:
        vectors = self.vectors.reshape(self.views, -1, 2 if self.vectors.shape[1] == 6 else 3).copy()
        vectors[:, 1] += shift * vectors[:, step]
        vectors[:, step] *= scale
        return vectors.reshape(self.views, -1)
