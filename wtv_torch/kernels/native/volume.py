"""The C kernels for volumes."""

import ctypes
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.rays import ray_table
from wtv_torch.geometry.volume import Depth, heights_of
from wtv_torch.kernels.layout import lanes_last
from wtv_torch.kernels.native.calls import Plan, fused, kernels_for, plan_for, pointer, tile_at, workspace
from wtv_torch.kernels.orbit import ray_frames
from wtv_torch.kernels.records import Fused, Problem, State
from wtv_torch.kernels.volume import VolumeBackend

SCRATCH_LINES = 7
PLANES = 16
"""Of the volume, in the strip that an orbit's rays cross at a time."""


class _NativeVolume(VolumeBackend):
    """Vectorised along the slices and the rows."""

    name = "native"
    lane_step = 8
    solving_arrays = 0, 15
    _plan: Plan

    def __init__(
        self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth, **macros: int
    ) -> None:
        super().__init__(geometry, device, dtype, depth)
        if device.type != "cpu":
            raise BackendError(f"it runs on the CPU, and the data are on {device.type}")
        self._kernels = kernels_for(dtype, LANES=self.lane_step, SCRATCH_LINES=SCRATCH_LINES, VOLUME=1, **macros)

    def project(self, image: Tensor, out: Tensor) -> None:
        self._each_volume("project", image, out)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        self._each_volume("backproject", sinogram, out)

    def fuse(self, problem: Problem, state: State) -> Fused:
        return fused(self, self._kernels, *self._workspace(), problem, state, self.lane_step)

    def _each_volume(self, name: str, packed: Tensor, out: Tensor) -> None:
        kernel, (plan, scratch) = getattr(self._kernels, name), self._workspace()
        for tile in range(len(packed)):
            kernel(ctypes.byref(plan), tile_at(packed, tile), tile_at(out, tile), pointer(scratch))

    def _workspace(self) -> tuple[Plan, Tensor]:
        column = self.lanes(max(self.depth.slices, self.depth.rows)) + 4 * self.lane_step
        return workspace(self._plan, SCRATCH_LINES * column, self.dtype)


class NativeVolumeBackend(_NativeVolume):
    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth)
        rays = ray_table(geometry)
        heights = heights_of(geometry, depth, rays)
        stretch = np.pad(heights.stretch, [(0, 0), (0, self.lanes(depth.rows) - depth.rows)])
        self._heights = [self.table(each) for each in (heights.scale, heights.growth, stretch)]
        sizes = depth.slices, depth.rows, geometry.beam == "cone"
        places = heights.plane_row, heights.plane_slice, heights.rows_a_slice[1]
        self._plan, self._tables = plan_for(self, rays, *sizes, *places, *(each.data_ptr() for each in self._heights))

    def smear(self, sinogram: Tensor) -> Tensor:
        image = self.empty(len(sinogram), images=True)
        self._each_volume("smear", lanes_last(pad(sinogram, (1, 2))), image)
        return image

    def smear_adjoint(self, image: Tensor) -> Tensor:
        views, cells = self.geometry.sinogram_shape
        padded = image.new_empty(len(image), views, cells + 3, self.lanes(self.depth.rows)).permute(0, 3, 1, 2)
        self._each_volume("smear_adjoint", lanes_last(image), padded)
        return lanes_last(padded[..., 1:-2])


class NativeOrbitBackend(_NativeVolume):
    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth, ORBIT=1, PLANES=PLANES)
        assert isinstance(geometry, VectorGeometry)
        frames = self.table(ray_frames(geometry).numpy())
        marks = self.table(np.zeros(geometry.sinogram_shape), torch.uint8)
        self._tables = frames, marks
        self._plan = plan = Plan(*geometry.image_shape, *geometry.sinogram_shape, torch.get_num_threads())
        plan.slices, plan.detector_rows, plan.pixel = depth.slices, depth.rows, geometry.pixel_size
        plan.frames, plan.marks = frames.data_ptr(), marks.data_ptr()
        self._kernels.mark_axes(ctypes.byref(plan), pointer(marks))
        plan.axes = int(np.bitwise_or.reduce(marks.numpy(), None))
        sides = [side + 2 for side in (*geometry.image_shape, depth.slices)]
        plan.strip = (
            4 * PLANES * max(math.prod(sides) // side for axis, side in enumerate(sides) if plan.axes >> axis & 1)
        )
        if plan.strip >= 2**31:
            raise BackendError("a plane of this volume has too many voxels for it")

    def _workspace(self) -> tuple[Plan, Tensor]:
        plan, scratch = super()._workspace()
        return plan, scratch.new_empty(max(len(scratch), plan.threads * plan.strip))
