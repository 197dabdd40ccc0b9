"""A panel that is turned in its own plane, and shifted in each view. Its data are moved back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

TAPS = 3
"""On either side, of Lanczos's interpolation, which blurs little."""
Rays = tuple[Tensor, Tensor]
"""Line integrals of shape (rows, views, cells), and their weights."""


@dataclass(frozen=True, eq=False)
class Motion:
    roll: float = 0.0
    """In radians: the picture's turn about the panel's middle, from the cells' direction towards the rows'."""
    shifts: np.ndarray = field(default_factory=lambda: np.zeros((1, 2)))
    """(views or 1, 2): how far each picture lies towards higher cells and higher rows, in those."""
    aspect: float = 1.0
    """The distance between rows, over that between cells."""
    is_panel: bool = False
    """False for slices that are too few or too far apart to fill in for each other. A roll then only shears them."""

    def __bool__(self) -> bool:
        return bool(self.roll or self.shifts.any())

    def __repr__(self) -> str:
        return repr((self.roll, self.shifts.tolist(), self.aspect, self.is_panel))

    def reach(self, count: int, cells: int) -> int:
        """How many rows away a row's data may lie, on a panel of so many rows and cells."""
        turned = abs(math.sin(self.roll)) * cells / 2 / self.aspect + (1 - math.cos(self.roll)) * count / 2
        furthest = turned * self.is_panel + np.abs(self.shifts[:, 1]).max()
        return math.ceil(furthest) + TAPS if furthest else 0

    def moved(self, vectors: np.ndarray) -> np.ndarray:
        """The vectors of a still panel, or of one row, for the panel as it was in each view."""
        parts = vectors.reshape(len(vectors), -1, 2 if vectors.shape[1] == 6 else 3).copy()
        if parts.shape[1] == 4:
            cosine, sine = math.cos(self.roll), math.sin(self.roll)
            parts[:, 2:] = np.array([[cosine, -sine / self.aspect], [sine * self.aspect, cosine]]) @ parts[:, 2:]
        parts[:, 1] -= (self.shifts[:, : parts.shape[1] - 2, None] * parts[:, 2:]).sum(1)
        return parts.reshape(vectors.shape)

    def undone(self, rays: Rays, first: int, rows: Sequence[int], count: int) -> Rays:
        """These rows of a still panel, from rays that start at row `first` of `count`. What left the panel weighs 0."""
        if not self.reach(count, rays[0].shape[-1]):
            places = [row - first for row in rows]
            return self.along_rows((rays[0][places], rays[1][places]), rows, count)
        along, up, sideways, upwards = self._places(rays[0], rows, count)
        if self.is_panel:
            up = (up + math.sin(self.roll) * (along - sideways)) / math.cos(self.roll)
        return self.along_rows(_taken(*rays, 0, up / self.aspect + upwards + (count - 1) / 2 - first), rows, count)

    def along_rows(self, rays: Rays, rows: Sequence[int], count: int) -> Rays:
        """The part of `undone` that stays within each row, for the rays of these rows alone."""
        along, up, sideways, _ = self._places(rays[0], rows, count)
        turned = (along - math.tan(self.roll) * up) * (math.cos(self.roll) if self.is_panel else 1)
        return _taken(*rays, 2, turned + sideways - along[0])

    def _places(self, like: Tensor, rows: Sequence[int], count: int) -> tuple[Tensor, ...]:
        along = torch.arange(like.shape[-1]).to(like) - (like.shape[-1] - 1) / 2
        up = (like.new_tensor(rows)[:, None, None] - (count - 1) / 2) * self.aspect
        return along, up, *like.new_tensor(self.shifts).T[..., None]


def _taken(values: Tensor, weights: Tensor, axis: int, places: Tensor) -> Rays:
    last, below = values.shape[axis] - 1, places.floor()
    shape = (len(places), *values.shape[1:])

    def at(each: Tensor, step: int) -> Tensor:
        return each.gather(axis, (below + step).clamp(0, last).long().expand(shape))

    past, moved, total = places - below, values.new_zeros(shape), torch.zeros_like(places)
    for step in range(1 - TAPS, TAPS + 1):
        tap = (step - past).sinc() * ((step - past) / TAPS).sinc()
        moved, total = moved.addcmul_(tap, at(values, step)), total + tap
    inside = (1 - torch.maximum(-places, places - last)).clamp(0, 1)
    return moved / total, torch.minimum(at(weights, 0), at(weights, 1)) * inside
