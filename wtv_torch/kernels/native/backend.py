"""The C kernels for slices."""

import ctypes
import math
import threading

import torch
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import ray_table
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import empty_packed, filled_tiles, lanes_last
from wtv_torch.kernels.native.calls import BLOCK, Plan, fused, kernels_for, plan_for, pointer, tile_at, workspace
from wtv_torch.kernels.records import Fused, Problem, State

TILE_COSTS = {
    16: {16: 1.0, 8: 0.8, 1: 0.36},
    8: {16: 1.0, 8: 0.62, 1: 0.3},
    4: {16: 1.0, 8: 0.56, 4: 0.36, 1: 0.2},
}
"""By the values in a vector register: the time of an iteration on a tile of so many lanes, against a full one's.

The last row is an estimate.
"""

KEPT_BYTES = 2**23
_kept = threading.local()


class NativeBackend(Backend):
    """Vectorised across a tile's slices or a single slice's rays, on as many threads as torch uses."""

    name = "native"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(geometry, device, dtype)
        if device.type != "cpu":
            raise BackendError(f"it runs on the CPU, and the data are on {device.type}")
        self._tile_costs = TILE_COSTS[max(self._kernels(1).register_lanes(), 4)]
        self._plan, self._tables = plan_for(self, ray_table(geometry))

    def lanes(self, count: int) -> int:
        return min(self._tile_costs, key=lambda lanes: -(-count // lanes) * self._tile_costs[lanes])

    def project(self, image: Tensor, out: Tensor) -> None:
        self._each_tile("project", image, out)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        self._each_tile("backproject", sinogram, out)

    def apply_to_slices(self, slices: Tensor, *, adjoint: bool) -> Tensor:
        count, lanes = slices.shape[0], self.lanes(slices.shape[0])
        shape = self.geometry.image_shape if adjoint else self.geometry.sinogram_shape
        kernels, (plan, scratch) = self._kernels(lanes), self._workspace(lanes)
        kernel, known = kernels.backproject if adjoint else kernels.project, ctypes.byref(plan)
        source = filled_tiles(slices, lanes).contiguous()
        out = slices.new_empty(source.shape[0], lanes, *shape)
        sizes = math.prod(slices.shape[1:]), math.prod(shape)
        if lanes > 1:
            staging = _staging(sum(sizes) * lanes * self.dtype.itemsize)
            before, after = pointer(staging), pointer(staging, sizes[0] * lanes * self.dtype.itemsize)
        for tile in range(source.shape[0]):
            given, wanted = tile_at(source, tile), tile_at(out, tile)
            if lanes == 1:
                kernel(known, given, wanted, pointer(scratch))
            else:
                kernels.interleave(known, given, before, ctypes.c_int64(sizes[0]))
                kernel(known, before, after, pointer(scratch))
                kernels.deinterleave(known, after, wanted, ctypes.c_int64(sizes[1]))
        return out.view(-1, *shape)[:count]

    def smear(self, sinogram: Tensor) -> Tensor:
        image = empty_packed(sinogram, self.geometry.image_shape)
        self._each_tile("smear", lanes_last(torch.nn.functional.pad(sinogram, (1, 2))), image)
        return image

    def smear_adjoint(self, image: Tensor) -> Tensor:
        padded = empty_packed(image, (self.geometry.views, self.geometry.detector_count + 3))
        self._each_tile("smear_adjoint", image, padded)
        return lanes_last(padded[..., 1:-2])

    def fuse(self, problem: Problem, state: State) -> Fused:
        lanes = state.image.shape[1]
        return fused(self, self._kernels(lanes), *self._workspace(lanes), problem, state, lanes)

    def _each_tile(self, name: str, packed: Tensor, out: Tensor) -> None:
        kernel = getattr(self._kernels(packed.shape[1]), name)
        plan, scratch = self._workspace(packed.shape[1])
        for tile in range(packed.shape[0]):
            kernel(ctypes.byref(plan), tile_at(packed, tile), tile_at(out, tile), pointer(scratch))

    def _workspace(self, lanes: int) -> tuple[Plan, Tensor]:
        return workspace(self._plan, _scratch_lines(lanes) * lanes, self.dtype)

    def _kernels(self, lanes: int) -> ctypes.CDLL:
        return kernels_for(self.dtype, LANES=lanes, SCRATCH_LINES=_scratch_lines(lanes), VOLUME=0)


def _scratch_lines(lanes: int) -> int:
    """One strip; and for a single slice the sums and the tables of one_slice.c."""
    return BLOCK + (32 + 15 * BLOCK if lanes == 1 else 0)


def _staging(size: int) -> Tensor:
    """That many bytes. Each thread keeps a small buffer, since touching new pages costs a third of a projection."""
    buffer = getattr(_kept, "buffer", None)
    if buffer is None or buffer.numel() < size:
        buffer = torch.empty(size, dtype=torch.uint8, device="cpu")
        _kept.buffer = buffer if size <= KEPT_BYTES else None
    return buffer
