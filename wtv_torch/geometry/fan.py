"""The scanner, as a frozen and validated value."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import finite_number, whole_number


@dataclass(frozen=True, init=False, repr=False)
class FanBeamGeometry:
    """A fan beam with a flat detector, turning about the centre of the image.

    x points right, y up, and row 0 is on top. At angle t (radians) the source is at
    `source_distance * (sin t, -cos t)`, the detector's centre at `detector_distance * (-sin t, cos t)`, and cell k
    at `(k - (cells - 1) / 2) * detector_spacing + detector_offset` along `(cos t, sin t)`. All lengths share one
    unit. `angles` may be any sequence, array or tensor.

    >>> FanBeamGeometry.standard(size=256, views=45).sinogram_shape
    (45, 512)
    """

    image_shape: tuple[int, int]
    angles: tuple[float, ...]
    detector_count: int
    detector_spacing: float
    source_distance: float
    detector_distance: float
    pixel_size: float
    detector_offset: float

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
    ) -> None:
        vars(self).update(
            image_shape=_image_shape(image_shape),
            angles=_angles(angles),
            detector_count=whole_number("detector_count", detector_count),
            detector_spacing=_length("detector_spacing", detector_spacing),
            source_distance=_length("source_distance", source_distance),
            detector_distance=finite_number("detector_distance", detector_distance),
            pixel_size=_length("pixel_size", pixel_size),
            detector_offset=finite_number("detector_offset", detector_offset),
        )
        limits.check_limit("detector_count", self.detector_count, limits.MAX_CELLS)
        limits.check_limit("views times cells", self.views * self.detector_count, limits.MAX_RAYS)
        if self.detector_distance < 0:
            raise InputError(f"detector_distance must not be negative, got {self.detector_distance:g}")
        if self.source_distance <= self.image_radius:
            raise InputError(
                f"the source is inside the image: source_distance is {self.source_distance:g}, but the image's "
                f"corners are {self.image_radius:g} from the centre; check that all lengths share one unit"
            )

    @classmethod
    def standard(cls, size: int | tuple[int, int] = 256, views: int = 45, arc_deg: float = 180.0) -> "FanBeamGeometry":
        """The paper's scanner, scaled so that it sees an image of any size as it sees 256 x 256 unit pixels."""
        shape = _image_shape(size if isinstance(size, tuple) else (size, size))
        side = max(shape)
        return cls(shape, even_angles(views, arc_deg), 2 * side, 1.0, 1800 * side / 256, 500 * side / 256)

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.views, self.detector_count

    @property
    def magnification(self) -> float:
        """How much larger the rotation axis's surroundings appear on the detector."""
        return 1 + self.detector_distance / self.source_distance

    @property
    def cells_a_pixel(self) -> float:
        """The width of a pixel's shadow, in cells."""
        return self.pixel_size * self.magnification / self.detector_spacing

    @property
    def image_radius(self) -> float:
        """The distance from the rotation axis to a corner of the image."""
        return math.hypot(*self.image_shape) * self.pixel_size / 2

    def select_views(self, views: slice | list[int]) -> "FanBeamGeometry":
        """The geometry of `sinogram[..., views, :]`."""
        return replace(self, angles=np.array(self.angles)[views].tolist())

    def as_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain values."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        shown = self.as_dict() | {"angles": f"<{self.views} from {self.angles[0]:.4g} to {self.angles[-1]:.4g}>"}
        return f"FanBeamGeometry({', '.join(f'{name}={value}' for name, value in shown.items())})"


def even_angles(views: int, arc_deg: float) -> np.ndarray:
    """`views` angles in radians, evenly spread over an arc whose end point is left out."""
    views = whole_number("views", views)
    limits.check_limit("the number of views", views, limits.MAX_VIEWS)
    if finite_number("arc_deg", arc_deg) == 0:
        raise InputError("arc_deg must not be 0")
    return np.deg2rad(np.arange(views) * arc_deg / views)


def _length(name: str, value: Any) -> float:
    length = finite_number(name, value)
    if length <= 0:
        raise InputError(f"{name} must be positive, got {length:g}")
    return length


def _image_shape(shape: Any) -> tuple[int, int]:
    try:
        rows, columns = shape
    except (TypeError, ValueError):
        raise InputError(f"image_shape must be (rows, columns), got {shape!r}") from None
    rows, columns = whole_number("image_shape", rows), whole_number("image_shape", columns)
    limits.check_limit("the image's side", max(rows, columns), limits.MAX_IMAGE_SIDE)
    return rows, columns


def _angles(angles: Any) -> tuple[float, ...]:
    if isinstance(angles, torch.Tensor):
        angles = angles.detach().cpu().double().numpy()
    try:
        values = np.asarray(angles, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("angles must be a list of numbers") from None
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"angles must be a flat list of at least one number, got shape {values.shape}")
    limits.check_limit("the number of views", values.size, limits.MAX_VIEWS)
    if not np.isfinite(values).all():
        raise InputError("angles holds NaN or infinite values")
    return tuple(values.tolist())
