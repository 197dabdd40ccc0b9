"""Matrix-free projection in plain torch: any device and any size, and the reference for the other backends."""

from collections.abc import Iterator

import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import ray_table
from wtv_torch.kernels.base import CHUNK_ELEMENTS, Backend, tile_pairs


class StreamingBackend(Backend):
    """Works out the matrix a few rays at a time, uses them, and forgets them."""

    name = "streaming"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(geometry, device, dtype)
        rays = ray_table(geometry)
        self.steep = self.table(rays.steep.reshape(-1, 1), torch.bool)
        self.intercept, self.slope, self.length = (
            self.table(column.reshape(-1, 1)) for column in (rays.intercept, rays.slope, rays.length)
        )

    def matrix_rows(self, lanes: int = 1) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Chunks of rays, with the pixels that each touches and their weights. Taps off the image weigh 0."""
        rows, columns = self.geometry.image_shape
        line = torch.arange(max(rows, columns), device=self.device)
        step = max(1, CHUNK_ELEMENTS // (2 * len(line) * max(lanes, 4)))
        for first in range(0, len(self.steep), step):
            rays = slice(first, first + step)
            position = torch.addcmul(self.intercept[rays], self.slope[rays], line.to(self.dtype))
            left = position.floor()
            fraction = position - left
            across = torch.stack([left, left + 1], dim=1).long()
            steep = self.steep[rays, None]
            row, column = torch.where(steep, line, across), torch.where(steep, across, line)
            inside = (across >= 0) & (row < rows) & (column < columns)
            weights = torch.stack([1 - fraction, fraction], dim=1) * self.length[rays, None] * inside
            yield rays, ((row * columns + column) * inside).flatten(1), weights.flatten(1)

    def project(self, image: Tensor, out: Tensor) -> None:
        for rays, pixels, weights in self.matrix_rows():
            for source, target in tile_pairs(image, out):
                target[rays] = torch.nn.functional.embedding_bag(pixels, source, per_sample_weights=weights, mode="sum")

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        out.zero_()
        for rays, pixels, weights in self.matrix_rows(sinogram.shape[1]):
            for source, target in tile_pairs(sinogram, out):
                shares = (weights[..., None] * source[rays, None]).flatten(0, 1)
                target.scatter_add_(0, pixels.view(-1, 1).expand_as(shares), shares)
