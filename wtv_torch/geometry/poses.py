"""Where the source and the panel are in each view, and what follows from that alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from wtv_torch.core.errors import InputError

LEAST_SINE = 1e-3
"""Directions that are closer count as parallel."""
FORM = "one row a view, of 12 numbers for a panel or 6 for a slice"


def checked_vectors(vectors: Any) -> np.ndarray:
    if isinstance(vectors, Tensor):
        vectors = vectors.tolist()
    try:
        values = np.array(vectors, dtype=np.float64, order="C") + 0.0
    except (TypeError, ValueError):
        raise InputError(f"vectors must be a table of numbers: {FORM}") from None
    if values.ndim != 2 or not len(values) or values.shape[1] not in (6, 12):
        raise InputError(f"vectors has shape {values.shape}; give {FORM}")
    _refuse(~np.isfinite(values).all(1), "vectors is not finite")
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False)
class Poses:
    """Each is (views, 3). A slice has one row, which points along z."""

    source: np.ndarray
    """Or a parallel ray's direction."""
    middle: np.ndarray
    cell: np.ndarray
    row: np.ndarray
    is_parallel: bool

    @classmethod
    def of(cls, vectors: np.ndarray, *, is_parallel: bool) -> "Poses":
        if vectors.shape[1] == 6:
            vectors = np.pad(vectors.reshape(-1, 3, 2), [(0, 0), (0, 1), (0, 1)])
            vectors[:, 3, 2] = 1
        source, middle, cell, row = vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
        normal, ray = np.cross(cell, row), source if is_parallel else middle - source
        _refuse(_size(normal) <= LEAST_SINE * _size(cell) * _size(row), "the panel's steps are parallel, or 0,")
        _refuse(np.abs(_dot(normal, ray)) <= LEAST_SINE * _size(normal) * _size(ray), "the rays run along the panel")
        return cls(source, middle, cell, row, is_parallel)

    @cached_property
    def ahead(self) -> np.ndarray:
        """The direction of the ray to the panel's middle."""
        return _unit(self.source if self.is_parallel else self.middle - self.source)

    @cached_property
    def focus(self) -> np.ndarray:
        """Where that ray comes nearest to the axis; if it runs along the axis, to the origin."""
        weighed = self.ahead * [1, 1, 1e-9]
        return self.middle - (_dot(self.middle, weighed) / _dot(self.ahead, weighed))[:, None] * self.ahead

    @cached_property
    def distances(self) -> np.ndarray:
        """From the source to the axis."""
        return np.full(len(self.source), np.inf) if self.is_parallel else _size(self._to_axis)

    @cached_property
    def magnifications(self) -> np.ndarray:
        if self.is_parallel:
            return np.ones(len(self.source))
        return np.abs(_dot(self.middle - self.source, _unit(self._to_axis))) / self.distances.clip(min=1e-300)

    @cached_property
    def spacings(self) -> tuple[np.ndarray, np.ndarray]:
        """Of cells and of rows, as the beam sees them."""
        facing = self.ahead if self.is_parallel else _unit(self._to_axis)
        return _size(np.cross(self.cell, facing)), _size(np.cross(self.row, facing))

    @cached_property
    def offsets(self) -> np.ndarray:
        """Of the middle from the axis's shadow, along the cells."""
        shadow = np.einsum("vij,vj->vi", self.shadow_maps, np.insert(self.focus * [0, 0, 1], 3, 1, axis=1))
        return -shadow[:, 0] / np.where(shadow[:, 2] == 0, 1, shadow[:, 2]) * self.spacings[0]

    @cached_property
    def angles(self) -> np.ndarray:
        """In a mirror, if the cells run the other way than a `Geometry`'s."""
        x, y, _ = (self.ahead if self.is_parallel else self._to_axis).T
        hand = 1 if np.median(self.cell[:, 0] * y - self.cell[:, 1] * x) >= 0 else -1
        return hand * np.unwrap(np.arctan2(-x, y))

    @cached_property
    def shadow_maps(self) -> np.ndarray:
        """(views, 3, 4): from (x, y, z, 1) to depth times (cell, row, 1), which count from the middle."""
        start = self.middle if self.is_parallel else self.source
        inverse = np.linalg.inv(
            np.stack([self.cell, self.row, self.source if self.is_parallel else self.middle - start], 2)
        )
        maps = np.concatenate([inverse, -inverse @ start[..., None]], 2)
        if self.is_parallel:
            maps[:, 2] = 0, 0, 0, 1
        return maps

    def rays(self, cells: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(views, places, 3): a point and the direction of the rays to these places, which count from the middle."""
        points = self.middle[:, None] + cells[:, None] * self.cell[:, None] + rows[:, None] * self.row[:, None]
        return points, _unit(self.source[:, None] + 0 * points if self.is_parallel else points - self.source[:, None])

    def distances_from(self, other: "Poses", lift: float, cells: int, rows: int) -> np.ndarray:
        """How far apart the corner rays of the two run about the axis, if the other is lifted."""
        corners = np.array([-1, 1, -1, 1]) * cells / 2, np.array([-1, -1, 1, 1]) * (rows - 1) / 2
        (points, ahead), (theirs, along) = self.rays(*corners), other.rays(*corners)
        nearest = points - _dot(points - self.focus[:, None], ahead)[..., None] * ahead
        reach = float(np.median(cells * self.spacings[0] / self.magnifications))
        ends = nearest + np.array([-reach, reach])[:, None, None, None] * ahead
        return _size(np.cross(ends - theirs - [0, 0, lift], along))

    @cached_property
    def _to_axis(self) -> np.ndarray:
        """From the source, to where the middle of the panel looks."""
        return self.focus * [0, 0, 1] - self.source


def _refuse(is_wrong: Any, fault: str) -> None:
    if is_wrong.any():
        raise InputError(f"{fault} in view {is_wrong.argmax()}")


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one * other).sum(-1)


def _size(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / _size(vectors)[..., None].clip(min=1e-300)
