"""Joseph's method for any orbit, in plain torch: the reference for the other backends, and the derivative in vectors.

A ray steps from plane to plane along the axis that it follows most, and takes the four voxels around each crossing.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.rays import voxel_frame
from wtv_torch.geometry.volume import Depth
from wtv_torch.kernels.base import CHUNK_ELEMENTS
from wtv_torch.kernels.volume import VolumeBackend

TIE = 1.0001
"""Of two axes the earlier is stepped along unless the other leads by this, so that rounding decides no diagonal."""


def ray_frames(geometry: VectorGeometry, vectors: Tensor | None = None) -> Tensor:
    """(views, 2, 3, 3): a point on each ray, then its direction; each in the first cell, and its change with the cell
    and with the row; as a voxel's (row, column, slice). The points lie near the volume, which spares float32."""
    poses = geometry.poses
    vectors = torch.tensor(geometry.vectors, device="cpu") if vectors is None else vectors.double()
    if vectors.shape[1] == 6:
        vectors = torch.nn.functional.pad(vectors.unflatten(1, (3, 2)), (0, 1, 0, 1))
    source, middle, cell, row = vectors.reshape(-1, 4, 3).unbind(1)
    first = middle - (geometry.detector_count - 1) / 2 * cell - getattr(geometry, "plane_row", 0) * row
    if poses.is_parallel:
        back = vectors.new_tensor(((poses.middle - poses.focus) * poses.source).sum(1) / (poses.source**2).sum(1))
        points, ahead = [first - back[:, None] * source, cell, row], [source, 0 * cell, 0 * row]
    else:
        ahead = [each / geometry.magnification for each in (first - source, cell, row)]
        points = [source + ahead[0], *ahead[1:]]
    to_voxels = vectors.new_tensor(np.linalg.inv(voxel_frame(geometry))[:3])
    frames = torch.stack([*points, *ahead], 1) @ to_voxels[:, :3].T
    return (frames + torch.eye(6, 1).to(frames) * to_voxels[:, 3]).unflatten(1, (2, 3))


def stretches(rays: int, shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(1, CHUNK_ELEMENTS // (8 * max(shape)))
    return (slice(first, min(first + step, rays)) for first in range(0, rays, step))


def taps(frames: Tensor, rays: slice, panel: tuple[int, int], shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """For a stretch of the (views, cells, rows): its voxels in (rows, columns, slices), and their lengths in pixels."""
    number = torch.arange(rays.start, rays.stop, device=frames.device)
    own, cell, row = frames[number // (panel[0] * panel[1])], number // panel[1] % panel[0], number % panel[1]
    point, ahead = (own[:, :, 0] + cell[:, None, None] * own[:, :, 1] + row[:, None, None] * own[:, :, 2]).unbind(1)
    size = ahead.detach().abs()
    axis = torch.where(size[:, 2] > TIE * size[:, :2].amax(1), 2, (size[:, 1] > TIE * size[:, 0]).long())
    order = (axis[:, None] + torch.arange(3, device=axis.device)) % 3
    point, ahead = point.gather(1, order), ahead.gather(1, order)
    counts, strides = number.new_tensor([shape, (shape[1] * shape[2], shape[2], 1)])[:, order, None]
    slopes, plane = ahead / ahead[:, :1], torch.arange(max(shape), device=axis.device)
    voxels, weights = (
        (plane * strides[:, 0])[:, None],
        (slopes.norm(dim=1, keepdim=True) * (plane < counts[:, 0]))[:, None],
    )
    for side in 1, 2:
        place = point[:, side, None] + slopes[:, side, None] * (plane - point[:, :1])
        near = torch.stack([below := place.detach().floor(), below + 1], 1)
        shares = torch.stack([near[:, 1] - place, place - below], 1) * ((near >= 0) & (near < counts[:, side, None]))
        voxels = (voxels[:, :, None] + (near.long() * strides[:, side, None])[:, None]).flatten(1, 2)
        weights = (weights[:, :, None] * shares[:, None]).flatten(1, 2)
    return voxels.flatten(1).clamp(0, shape[0] * shape[1] * shape[2] - 1), weights.flatten(1)


def vectors_gradient(geometry: VectorGeometry, vectors: Tensor, images: Tensor, rays: Tensor) -> Tensor:
    """That of sum(rays * K images), for (count, slices, rows, columns) and (count, detector rows, views, cells)."""
    panel, shape = (rays.shape[3], rays.shape[1]), (*images.shape[2:], images.shape[1])
    images, rays = (each.detach().permute(2, 3, 1, 0).flatten(0, 2) for each in (images, rays))
    with torch.enable_grad():
        frames = ray_frames(geometry, vectors := vectors.detach().requires_grad_())
        # Stretch by stretch, so that no graph outlives its own.
        own = frames.detach().to(images).requires_grad_()
        for stretch in stretches(len(rays), shape):
            voxels, weights = taps(own, stretch, panel, shape)
            (weights * (images[voxels] * rays[stretch, None]).sum(-1)).sum().backward()
        assert own.grad is not None
        return torch.autograd.grad(frames, vectors, geometry.pixel_size * own.grad.to(frames))[0]


class StreamingOrbitBackend(VolumeBackend):
    name = "streaming"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth)
        assert isinstance(geometry, VectorGeometry)
        self.frames = self.table(ray_frames(geometry).numpy())

    def project(self, image: Tensor, out: Tensor) -> None:
        for source, target in zip(_flat(image), _flat(out), strict=True):
            for rays, voxels, weights in self._taps():
                target[rays] = (weights * source[voxels]).sum(1)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        for source, target in zip(_flat(sinogram), _flat(out.zero_()), strict=True):
            for rays, voxels, weights in self._taps():
                target.index_add_(0, voxels.flatten(), (weights * source[rays, None]).flatten())

    def _taps(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        geometry = self.geometry
        panel, shape = (geometry.detector_count, self.depth.rows), (*geometry.image_shape, self.depth.slices)
        for rays in stretches(geometry.views * panel[0] * panel[1], shape):
            voxels, weights = taps(self.frames, rays, panel, shape)
            yield rays, voxels, geometry.pixel_size * weights


def _flat(packed: Tensor) -> Tensor:
    return packed.permute(0, 2, 3, 1).view(len(packed), -1)
