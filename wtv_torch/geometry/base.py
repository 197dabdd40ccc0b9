"""What every scanner of slices has: a grid, views, and a row of cells."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import finite_number, whole_number


@dataclass(frozen=True, init=False, repr=False)
class Geometry(ABC):
    """A scanner, as a frozen and validated value. A beam adds its own fields, and says where each cell's ray runs.

    x points right, y up, row 0 is on top, and the rotation axis is the centre of the image. At angle t (radians) the
    beam runs along `(-sin t, cos t)`, and cell k lies at `(k - (cells - 1) / 2) * detector_spacing + detector_offset`
    along the detector, which points along `(cos t, sin t)`. All lengths share one unit.

    Angles that are a parameter, or require a gradient, are learned: a `Projector` reads them at each call. A
    `DataLoader` collates geometries into a list.
    """

    beam: ClassVar[str]
    image_shape: tuple[int, int]
    angles: tuple[float, ...]
    detector_count: int
    detector_spacing: float
    pixel_size: float
    detector_offset: float

    def __init__(
        self,
        image_shape: Any,
        angles: Any,
        detector_count: int,
        detector_spacing: float = 1.0,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
    ) -> None:
        vars(self).update(
            image_shape=checked_shape(image_shape),
            angles=_angles(angles),
            detector_count=whole_number("detector_count", detector_count),
            detector_spacing=checked_length("detector_spacing", detector_spacing),
            pixel_size=checked_length("pixel_size", pixel_size),
            detector_offset=constant("detector_offset", detector_offset),
        )
        limits.check_limit("detector_count", self.detector_count, limits.MAX_CELLS)
        limits.check_limit("views times cells", self.views * self.detector_count, limits.MAX_RAYS)

    @property
    @abstractmethod
    def magnification(self) -> float:
        """How much larger the rotation axis's surroundings appear on the detector."""

    @property
    @abstractmethod
    def source_radius(self) -> float:
        """How far the source is from the axis. The image must fit inside that."""

    @abstractmethod
    def rays_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For places on the detector: the angle from the central ray to theirs, and how far that misses the axis."""

    @property
    def arc_radius(self) -> float | None:
        """That of a curved detector."""
        return None

    def on_flat_detector(self) -> Self:
        """The same beam on a flat detector that spans at least the same rays."""
        return self

    @cached_property
    def learned(self) -> Tensor | None:
        """The angles or the vectors as they were given, if they are learned."""
        return getattr(self.angles, "learned", None)

    def with_poses(self, poses: Any) -> Self:
        """The same scanner at other angles; or under other vectors, if it has those."""
        return replace(self, angles=poses)

    def to(self, *_: Any, **__: Any) -> Self:
        """Itself, since it serves every device. Lightning calls this on each part of a batch."""
        return self

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def views_a_point(self) -> int:
        """How many of them see one place. On a helix that is not all."""
        return self.views

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.views, self.detector_count

    @property
    def cells_a_pixel(self) -> float:
        """The width of a pixel's shadow, in cells."""
        return self.pixel_size * self.magnification / self.detector_spacing

    @property
    def image_radius(self) -> float:
        """The distance from the rotation axis to a corner of the image."""
        return math.hypot(*self.image_shape) * self.pixel_size / 2

    def select_views(self, views: slice | list[int]) -> Self:
        """The geometry of `sinogram[..., views, :]`."""
        return self.with_poses((np.array(self.angles) if self.learned is None else self.learned)[views])

    def with_cells(self, count: int, scale: float = 1.0, shift: float = 0.0) -> Self:
        """So many cells, `scale` times as wide, whose middle lies `shift` of the old ones further on."""
        spacing, offset = scale * self.detector_spacing, self.detector_offset + shift * self.detector_spacing
        return replace(self, detector_count=count, detector_spacing=spacing, detector_offset=offset)

    def to_vectors(self) -> np.ndarray:
        """(views, 6), or 12 with a panel, as `VectorGeometry` takes them."""
        if self.arc_radius:
            raise InputError("vectors describe a flat detector, and this one is curved")
        angles = np.array(self.angles)[:, None]
        along, ahead = np.hstack([np.cos(angles), np.sin(angles)]), np.hstack([-np.sin(angles), np.cos(angles)])
        middle, source = self.detector_offset * along, ahead
        if math.isfinite(radius := self.source_radius):
            middle, source = middle + (self.magnification - 1) * radius * ahead, -radius * ahead
        return np.hstack([source, middle, self.detector_spacing * along])

    def covering(self, pixel_size: float | None = None) -> Self:
        """This scanner with a grid that covers its field of view; by default, with pixels of one cell at the axis."""
        pixel = checked_length(
            "pixel_size", self.detector_spacing / self.magnification if pixel_size is None else pixel_size
        )
        reach = self.detector_count * self.detector_spacing / 2 + abs(self.detector_offset)
        side = min(math.ceil(2 * reach / self.magnification / pixel - 1e-6), 1.41 * self.source_radius / pixel)
        return replace(self, image_shape=(max(int(side), 1),) * 2, pixel_size=pixel)

    def as_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain values."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        shown = self.as_dict() | {"angles": f"<{self.views} from {self.angles[0]:.4g} to {self.angles[-1]:.4g}>"}
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in shown.items())})"


default_collate_fn_map[Geometry] = lambda geometries, **_: list(geometries)


class _LearnedAngles(tuple[float, ...]):
    """The values that a tensor had. As a geometry's field, it takes that tensor along through `replace`."""

    learned: Tensor

    def __eq__(self, other: object) -> bool:
        return getattr(other, "learned", None) is self.learned and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def is_learned(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.requires_grad or isinstance(value, torch.nn.Parameter))


def constant(name: str, value: Any) -> float:
    if is_learned(value):
        raise InputError(f"{name} cannot be learned; detach it, or learn the vectors of a VectorGeometry")
    return finite_number(name, value)


def even_angles(views: int, arc_deg: float) -> np.ndarray:
    """`views` angles in radians, evenly spread over an arc whose end point is left out."""
    views = whole_number("views", views)
    limits.check_limit("the number of views", views, limits.MAX_VIEWS)
    if finite_number("arc_deg", arc_deg) == 0:
        raise InputError("arc_deg must not be 0")
    return np.deg2rad(np.arange(views) * arc_deg / views)


def checked_length(name: str, value: Any) -> float:
    length = constant(name, value)
    if length <= 0:
        raise InputError(f"{name} must be positive, got {length:g}")
    return length


def checked_shape(shape: Any) -> tuple[int, int]:
    try:
        rows, columns = shape
    except (TypeError, ValueError):
        raise InputError(f"image_shape must be (rows, columns), got {shape!r}") from None
    rows, columns = whole_number("image_shape", rows), whole_number("image_shape", columns)
    limits.check_limit("the image's side", max(rows, columns), limits.MAX_IMAGE_SIDE)
    return rows, columns


def _angles(angles: Any) -> tuple[float, ...]:
    if isinstance(angles, _LearnedAngles):
        return angles
    try:
        values = np.asarray(angles.tolist() if isinstance(angles, Tensor) else angles, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("angles must be a list of numbers") from None
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"angles must be a flat list of at least one number, got shape {values.shape}")
    limits.check_limit("the number of views", values.size, limits.MAX_VIEWS)
    if not np.isfinite(values).all():
        raise InputError("angles holds NaN or infinite values")
    if not is_learned(angles):
        return tuple(values.tolist())
    found = _LearnedAngles(values.tolist())
    found.learned = angles
    return found
