"""What the backends for volumes share, and the portable one."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import ray_table
from wtv_torch.geometry.volume import Depth, heights_of
from wtv_torch.kernels.base import CHUNK_ELEMENTS, Backend
from wtv_torch.kernels.layout import as_matrices, lanes_last
from wtv_torch.kernels.streaming import StreamingBackend


class VolumeBackend(Backend):
    """A tile is a whole volume: its slices are the lanes of an image, and its rows those of a sinogram.

    A column of the panel has one path in the plane. Each line on that path gives a column of the volume, as in Joseph's
    method, and each row takes its value from between two slices of that column.
    """

    depth: Depth
    lane_step = 1
    """The lanes are padded with zeros to a multiple of this."""
    solving_arrays = 18, 15
    """What an iteration holds: of a volume's size, beyond the C kernels' own; and of the size of its data."""

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype)
        self.depth = depth

    def lanes(self, count: int) -> int:
        return count + -count % self.lane_step

    def pack(self, slices: Tensor, *, copy: bool = False) -> Tensor:
        return self._packed(slices[None])

    def apply(self, packed: Tensor, *, adjoint: bool) -> Tensor:
        out = self.empty(len(packed), images=adjoint)
        (self.backproject if adjoint else self.project)(packed, out)
        return out

    def apply_to_slices(self, slices: Tensor, *, adjoint: bool) -> Tensor:
        before, after = (self.depth.rows, self.depth.slices) if adjoint else (self.depth.slices, self.depth.rows)
        out = self.apply(self._packed(slices.unflatten(0, (-1, before))), adjoint=adjoint)
        return out[:, :after].contiguous().flatten(0, 1)

    def smear(self, sinogram: Tensor) -> Tensor:
        """FDK's back projection, in a form that is differentiable."""
        geometry, depth = self.geometry, self.depth
        heights = heights_of(geometry, depth, ray_table(geometry.select_views([0])))
        steady, perspective = heights.rows_a_slice
        height, row, column = (
            torch.arange(count, dtype=self.dtype, device=self.device) for count in (depth.slices, *geometry.image_shape)
        )
        parts = []
        for part in (height - heights.plane_slice).split(max(1, CHUNK_ELEMENTS // (len(row) * len(column)))):
            total = sinogram.new_zeros(())
            for view, view_map in enumerate(self.shadow_maps[..., None, None]):
                scaled_cell, distance = view_map[:, 0] * row[:, None] + view_map[:, 1] * column + view_map[:, 2]
                rows = heights.plane_row + part[:, None, None] * (steady + perspective / distance)
                across = ((2 * scaled_cell / distance + 1) / geometry.detector_count - 1).expand_as(rows)
                grid = torch.stack([across, (2 * rows + 1) / depth.rows - 1], dim=-1).flatten(1, 2)
                found = grid_sample(sinogram[None, :, : depth.rows, view], grid[None], align_corners=False)[0]
                total = total + found.unflatten(-1, distance.shape) / distance**2
            parts.append(total)
        return lanes_last(torch.cat(parts, dim=1))

    def empty(self, volumes: int, *, images: bool) -> Tensor:
        geometry, depth = self.geometry, self.depth
        count, shape = (depth.slices, geometry.image_shape) if images else (depth.rows, geometry.sinogram_shape)
        size = volumes, *shape, self.lanes(count)
        return torch.empty(size, dtype=self.dtype, device=self.device).permute(0, 3, 1, 2)

    def _packed(self, volumes: Tensor) -> Tensor:
        if spare := self.lanes(volumes.shape[1]) - volumes.shape[1]:
            volumes = pad(volumes, (0, 0, 0, 0, 0, spare))
        return lanes_last(volumes.clone(memory_format=torch.channels_last))


class StreamingVolumeBackend(VolumeBackend):
    """Plain torch, and the reference for the others."""

    name = "streaming"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth)
        self._plane = StreamingBackend(geometry, device, dtype)
        self._heights = heights = heights_of(geometry, depth, ray_table(geometry))
        self._scale, self._growth = (self.table(each.reshape(-1, 1, 1)) for each in (heights.scale, heights.growth))
        self._stretch = self.table(heights.stretch)

    def project(self, image: Tensor, out: Tensor) -> None:
        for rays, pixels, weights, below, share, stretch in self._crossings():
            for source, target in zip(as_matrices(image), as_matrices(out), strict=True):
                columns = pad((weights * source[pixels]).sum(1), (1, 2))
                target[rays] = stretch * torch.lerp(columns.gather(2, below), columns.gather(2, below + 1), share).sum(
                    1
                )

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        out.zero_()
        for rays, pixels, weights, below, share, stretch in self._crossings():
            for source, target in zip(as_matrices(sinogram), as_matrices(out), strict=True):
                values = (stretch * source[rays])[:, None]
                columns = values.new_zeros(*below.shape[:2], self.depth.slices + 3)
                columns.scatter_add_(2, below, (1 - share) * values).scatter_add_(2, below + 1, share * values)
                target.index_add_(0, pixels.flatten(), (weights * columns[:, None, :, 1:-2]).flatten(0, 2))

    def _crossings(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """Chunks of the panel's columns: their taps in the plane, and where each row meets each line's slices."""
        heights, (views, cells) = self._heights, self.geometry.sinogram_shape
        line, row, ray = (
            torch.arange(count, device=self.device)
            for count in (max(self.geometry.image_shape), self.depth.rows, views * cells)
        )
        for rays, pixels, weights in self._plane.matrix_rows(max(self.depth.rows, self.depth.slices)):
            scale = self._scale[rays] + self._growth[rays] * line[:, None]
            place = (row.to(self.dtype) - heights.plane_row) * scale + (heights.plane_slice + 1)
            place = place.clamp(0, self.depth.slices + 1)
            taps = pixels.unflatten(1, (2, -1)), weights.unflatten(1, (2, -1))[..., None]
            yield rays, *taps, place.long(), place.frac(), self._stretch[ray[rays] % cells]
