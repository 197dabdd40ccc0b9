"""What every writer is given."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.io.voxel import Voxel


@dataclass(frozen=True)
class Images:
    """`count` slices, which can be gone through once."""

    batches: Iterable[dict[str, np.ndarray]]
    """Each holds a `Reconstruction`'s arrays by name."""
    count: int
    geometry: Geometry
    voxel: Voxel
    notes: dict[str, Any]
    view_shifts: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, *self.geometry.image_shape

    def __iter__(self) -> Iterator[np.ndarray]:
        return (image for batch in self.batches for image in batch["image"])
