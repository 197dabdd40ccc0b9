"""A scan on a coarser grid, and its images back on the fine one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.geometry.volume import Depth
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.resampling import enlarged, interpolated

SMALL_SIDE = 360
"""The rules were fitted, and the networks trained, at up to about so many pixels."""
WIDEST_SWEEP = 1.5
"""In pixels: how far the grid's rim may turn during views that are taken as one."""
FEWEST_CELLS = 8


def small_side(depth: Depth | None) -> int:
    """That of the largest grid that is solved in one go. A volume's is less, since halving leaves an eighth of it."""
    return SMALL_SIDE // 2 if depth else SMALL_SIDE


def halvings(shape: tuple[int, ...], side: int = SMALL_SIDE) -> int:
    """How often a grid must be halved to be no larger than `side`."""
    return max(math.ceil(math.log2(max(shape) / side)), 0)


@dataclass(frozen=True)
class Level:
    """Pixels `factor` times as wide as those of `fine`, over the same field.

    Cells, views and a volume's rows are merged as far as such pixels cannot tell them apart. At 1 nothing is.
    """

    fine: Projector
    factor: float

    @cached_property
    def cells(self) -> int:
        """How many are merged into one; and likewise for `rows`."""
        geometry = self.fine.geometry
        return min(self._whole(geometry.cells_a_pixel), max(geometry.detector_count // FEWEST_CELLS, 1))

    @cached_property
    def rows(self) -> int:
        geometry, depth = self.fine.geometry, self.fine.depth
        if depth is None:
            return 1
        rows_a_pixel = geometry.rows_a_slice if isinstance(geometry, Panel) else depth.coupling
        return min(self._whole(rows_a_pixel), depth.rows)

    @cached_property
    def view_groups(self) -> np.ndarray | None:
        """(merged views, views in each), if the scan is dense enough for any to be merged."""
        if isinstance(self.fine.geometry, VectorGeometry):
            return None
        angles = np.array(self.fine.geometry.angles)
        order, allowed = np.argsort(angles), WIDEST_SWEEP * 2 * self.factor / max(self.fine.geometry.image_shape)
        step = np.ptp(angles) / max(len(angles) - 1, 1)
        for size in range(min(int(allowed / step), len(angles) // 32) if step and self.factor > 1 else 0, 1, -1):
            groups = order[: len(order) // size * size].reshape(-1, size)
            if np.ptp(angles[groups], axis=1).max() <= allowed:
                return groups
        return None

    @property
    def rays_merged(self) -> int:
        return self.cells * self.rows * (1 if self.view_groups is None else self.view_groups.shape[1])

    @cached_property
    def geometry(self) -> Geometry:
        fine = self.fine.geometry
        if self.factor == 1:
            return fine
        pixel = self.factor * fine.pixel_size
        rows, columns = self.shape_for(fine.image_shape)
        # Rounding up must not bring a corner out to the source.
        while math.hypot(rows, columns) * pixel / 2 >= fine.source_radius and max(rows, columns) > 1:
            rows, columns = max(rows - 1, 1), max(columns - 1, 1)
        coarse = binned_geometry(fine, self.cells)
        changes: dict[str, Any] = {"image_shape": (rows, columns), "pixel_size": pixel}
        if self.view_groups is not None:
            changes["angles"] = np.array(fine.angles)[self.view_groups].mean(1)
        if isinstance(coarse, Panel):
            spare, changes["slices"] = -coarse.detector_rows % self.rows, math.ceil(coarse.slices / self.factor)
            coarse = coarse.with_rows((coarse.detector_rows + spare) // self.rows, self.rows, spare / 2)
        return replace(coarse, **changes)

    @cached_property
    def projector(self) -> Projector:
        fine, depth = self.fine, self.fine.depth
        if self.factor == 1 or depth is None or isinstance(fine.geometry, Panel):
            return fine.for_geometry(self.geometry)
        spacing = self.rows * fine.geometry.pixel_size / depth.coupling
        return Projector(self.geometry, fine.backend).coupled(-(-depth.rows // self.rows), spacing)

    def shape_for(self, fine: tuple[int, int]) -> tuple[int, int]:
        """That of a grid on this level that covers a fine one."""
        return math.ceil(fine[0] / self.factor), math.ceil(fine[1] / self.factor)

    def rays(self, sinogram: Tensor, ray_weights: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The data of some slices, or of a stretch of rows that starts where a merged row does."""
        if self.cells > 1:
            sinogram, ray_weights = binned(sinogram, ray_weights, self.cells)
        if self.view_groups is not None:
            views = torch.from_numpy(self.view_groups).to(sinogram.device)
            sinogram, ray_weights = _merged(sinogram, ray_weights, 1, views)
        if self.rows > 1:
            rows = torch.arange(len(sinogram) + -len(sinogram) % self.rows, device=sinogram.device)
            sinogram, ray_weights = _merged(
                sinogram, ray_weights, 0, rows.clamp(max=len(sinogram) - 1).view(-1, self.rows)
            )
        return sinogram, ray_weights

    def fine_rows(self, rows: range, count: int) -> range:
        """Those, of so many, that are merged into these."""
        return range(rows.start * self.rows, min(rows.stop * self.rows, count))

    def slices_for(self, wanted: range) -> range:
        """This level's slices from which these fine ones are made."""
        if self._slices_a_slice == 1:
            return range(wanted[0], wanted[-1] + 1)
        assert self.projector.depth is not None
        first, last = (math.floor(self._place(number)) for number in (wanted[0], wanted[-1]))
        return range(max(first - 1, 0), min(last + 3, self.projector.depth.slices))

    def images(self, images: Tensor, wanted: range | None = None) -> Tensor:
        """On the fine grid. Of a volume: the `wanted` slices from those of `slices_for`, or all from all."""
        if self._slices_a_slice > 1:
            assert self.fine.depth is not None
            wanted = range(self.fine.depth.slices) if wanted is None else wanted
            first = self._place(wanted[0]) - self.slices_for(wanted).start
            images = interpolated(images, 0, first, wanted.step / self._slices_a_slice, len(wanted))
        elif wanted is not None:
            images = images[:: wanted.step]
        return enlarged(images, self.factor, self.fine.geometry.image_shape)

    @property
    def _slices_a_slice(self) -> float:
        return self.factor if isinstance(self.fine.geometry, Panel) else self.rows

    def _place(self, number: int) -> float:
        """Where a fine slice lies among this level's."""
        fine, coarse = self.fine.geometry, self.geometry
        if isinstance(fine, Panel) and isinstance(coarse, Panel):
            return coarse.plane_slice + (number - fine.plane_slice) / self.factor
        return (number - (self.rows - 1) / 2) / self.rows

    def _whole(self, rays_a_pixel: float) -> int:
        return 1 if self.factor == 1 else max(int(self.factor * rays_a_pixel + 0.05), 1)


def _merged(sinogram: Tensor, weights: Tensor | None, axis: int, groups: Tensor) -> tuple[Tensor, Tensor | None]:
    def grouped(values: Tensor) -> Tensor:
        return values.index_select(axis, groups.flatten()).unflatten(axis, groups.shape).movedim(axis + 1, -1)

    values, trust = binned(grouped(sinogram), None if weights is None else grouped(weights), groups.shape[1])
    return values[..., 0], None if trust is None else trust[..., 0]
