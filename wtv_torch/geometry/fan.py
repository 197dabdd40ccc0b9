"""A point source, and a detector that is flat or an arc about it."""

import inspect
import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.limits import MAX_CELLS
from wtv_torch.geometry.base import Geometry, checked_length, checked_shape, constant, even_angles

DETECTORS = "flat", "curved"
WIDEST_ARC_DEG = 80
"""From the central ray to either end of a curved detector."""


@dataclass(frozen=True, init=False, repr=False)
class FanBeamGeometry(Geometry):
    """A fan beam that turns about the centre of the image. `Geometry` gives the directions.

    At angle t the source is at `source_distance * (sin t, -cos t)`, and the detector's centre at
    `detector_distance * (-sin t, cos t)`. A "curved" detector is an arc about the source, with its spacing and offset
    as lengths along it.

    Args:
        image_shape: The rows and columns of the grid.
        angles: One a view, in radians: any sequence, array or tensor.
        detector_count: The cells in a row.
        detector_spacing: A cell's width. All lengths share one unit.
        source_distance: From the source to the axis.
        detector_distance: From the axis to the detector.
        pixel_size: A pixel's width.
        detector_offset: From the shadow of the axis to the detector's middle, as a length.
        detector: "flat", or "curved" about the source.

    >>> FanBeamGeometry.standard(size=256, views=45).sinogram_shape
    (45, 512)
    """

    beam = "fan"
    source_distance: float
    detector_distance: float
    detector: Literal["flat", "curved"]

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
    ) -> None:
        super().__init__(image_shape, angles, detector_count, detector_spacing, pixel_size, detector_offset)
        vars(self).update(
            source_distance=checked_length("source_distance", source_distance),
            detector_distance=constant("detector_distance", detector_distance),
            detector=detector,
        )
        if detector not in DETECTORS:
            raise unknown_name("detector", detector, DETECTORS)
        if self.detector_distance < 0:
            raise InputError(f"detector_distance must not be negative, got {self.detector_distance:g}")
        if self.source_distance <= self.image_radius:
            raise InputError(
                f"the source is inside the image: source_distance is {self.source_distance:g}, but the image's "
                f"corners are {self.image_radius:g} from the centre; check that all lengths share one unit"
            )
        reach = self.detector_count * self.detector_spacing / 2 + abs(self.detector_offset)
        if self.arc_radius and (degrees := math.degrees(reach / self.arc_radius)) > WIDEST_ARC_DEG:
            raise InputError(
                f"the curved detector reaches {degrees:.0f} degrees from the central ray, and {WIDEST_ARC_DEG} is the "
                "most; detector_spacing is a length along the arc, and not an angle"
            )

    @classmethod
    def standard(cls, size: int | tuple[int, int] = 256, views: int = 45, arc_deg: float = 180.0) -> "FanBeamGeometry":
        """The paper's scanner, scaled so that it sees an image of any size as it sees 256 x 256 unit pixels."""
        shape = checked_shape(size if isinstance(size, tuple) else (size, size))
        side = max(shape)
        return cls(shape, even_angles(views, arc_deg), 2 * side, 1.0, 1800 * side / 256, 500 * side / 256)

    @property
    def magnification(self) -> float:
        return 1 + self.detector_distance / self.source_distance

    @property
    def source_radius(self) -> float:
        return self.source_distance

    @property
    def arc_radius(self) -> float | None:
        return self.source_distance + self.detector_distance if self.detector == "curved" else None

    def rays_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratios = positions / (self.source_distance + self.detector_distance)
        angles = ratios if self.detector == "curved" else np.arctan(ratios)
        return angles, self.source_distance * np.sin(angles)

    def on_flat_detector(self) -> Self:
        if not self.arc_radius:
            return self
        half = (self.detector_count + 1) * self.detector_spacing / 2
        low, high = (
            self.arc_radius * math.tan((self.detector_offset + end) / self.arc_radius) for end in (-half, half)
        )
        # Cells half as wide, so that moving data onto them blurs little.
        cells = min(math.ceil(2 * (high - low) / self.detector_spacing), MAX_CELLS)
        spacing, offset = (high - low) / cells, (low + high) / 2
        return replace(self, detector="flat", detector_count=cells, detector_spacing=spacing, detector_offset=offset)

    def as_dict(self) -> dict[str, Any]:
        """The constructor's arguments, in its order. A flat detector goes without saying."""
        names = list(inspect.signature(FanBeamGeometry).parameters)
        return {name: getattr(self, name) for name in names if name != "detector" or self.detector != "flat"}
