"""What every writer is given."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.io.voxel import Voxel

Region = tuple[range, range]
"""Rows and columns."""


@dataclass(frozen=True)
class Images:
    """Slices that can be gone through once."""

    batches: Iterable[dict[str, np.ndarray]]
    """Each holds a `Reconstruction`'s arrays by name."""
    numbers: range
    geometry: Geometry
    voxel: Voxel
    notes: dict[str, Any]
    """A list has one value a slice."""
    view_shifts: np.ndarray | None = None
    region: Region | None = None
    """The part of the geometry's grid that they hold."""
    identity: str = ""
    """One for all files of a job."""

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, columns = map(len, self.region) if self.region else self.geometry.image_shape
        return len(self.numbers), rows, columns

    @property
    def corner(self) -> tuple[float, float]:
        """How many rows and columns the first pixel lies after the axis."""
        top, left = (each.start for each in self.region) if self.region else (0, 0)
        rows, columns = self.geometry.image_shape
        return top - (rows - 1) / 2, left - (columns - 1) / 2

    def __iter__(self) -> Iterator[np.ndarray]:
        return (image for batch in self.batches for image in batch["image"])

    def each_alone(self) -> Iterator["Images"]:
        slices = (
            {name: values[index : index + 1] for name, values in batch.items()}
            for batch in self.batches
            for index in range(len(batch["image"]))
        )
        for place, batch in enumerate(slices):
            own = slice(place, place + 1)
            notes = {name: note[own] if isinstance(note, list) else note for name, note in self.notes.items()}
            yield replace(self, batches=[batch], numbers=self.numbers[own], notes=notes)
