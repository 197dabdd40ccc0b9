"""What is round about the axis stays in its cells, as their own errors do. But it shows on both sides of the axis."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import missing_directions


@dataclass(frozen=True)
class Mirror:
    """The rotation axis. Values may lack as many cells at both ends, as second differences do."""

    geometry: Geometry
    axis: Tensor
    """(..., 1, 1): how many cells beyond the detector's middle it lies in each slice."""

    def places(self, cells: int) -> Tensor:
        """Where the mirror image of each of so many cells lies."""
        return cells - 1 + 2 * self.axis - torch.arange(cells, device=self.axis.device)

    def __call__(self, values: Tensor, beyond: Tensor | float = 0.0) -> Tensor:
        """The value at each cell's mirror image, or `beyond` if there is none."""
        places = self.places(values.shape[-1]).round().long()
        inside = places.clamp(0, values.shape[-1] - 1)
        return values.gather(-1, inside.expand_as(values)).where(inside == places, beyond)

    def halved(self, cells: int) -> "Mirror":
        """For pairs of so many cells. An odd one at the far end is dropped."""
        return replace(self, axis=(self.axis + cells % 2 / 2) / 2)

    def is_near(self, reach: float) -> Tensor:
        """The cells in which a wire is its own mirror image; on a short arc, those that it hardly leaves.

        `reach` is in cells, or in half pixels if those are larger.
        """
        cells = self.geometry.detector_count
        away = (torch.arange(cells, device=self.axis.device) - (cells - 1) / 2 - self.axis).abs()
        travel = away * (1 - math.sin(missing_directions(self.geometry) / 2))
        return travel <= reach * max(1, self.geometry.cells_a_pixel / 2)
