"""The Python side of the C kernels."""

import ctypes
import math
import threading

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import RayTable, ray_table
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import POLES
from wtv_torch.kernels.layout import empty_packed, filled_tiles, lanes_last
from wtv_torch.kernels.native.compiler import load_kernels
from wtv_torch.kernels.records import Changes, Fused, Problem, State

BLOCK = 8
BATCH = 16
MARGIN = 2 * BLOCK + 8
TILE_COSTS = {
    16: {16: 1.0, 8: 0.8, 1: 0.36},
    8: {16: 1.0, 8: 0.62, 1: 0.3},
    4: {16: 1.0, 8: 0.56, 4: 0.36, 1: 0.2},
}
"""By the values in a vector register: the time of an iteration on a tile of so many lanes, against a full one's."""

KEPT_BYTES = 2**23
_kept = threading.local()

_STATE_ARRAYS = ("image", "extrapolated", "data_dual", "horizontal", "vertical", "misfit", "unfiltered_dual")
_PROBLEM_ARRAYS = (
    *("sinogram", "bounds", "anchor", "ray_scales", "edge_across", "edge_down"),
    *("primal_step", "data_gain", "gradient_step", "smooth_error"),
)


class Plan(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_int64)
            for name in ("rows", "columns", "views", "cells", "threads", "runs", "steep_runs", "blocks")
        ),
        *((name, ctypes.c_void_p) for name in ("spans", "intercept", "slope", "length", "shadow_maps")),
    )


class Iteration(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in (*_STATE_ARRAYS, *_PROBLEM_ARRAYS, "filter")),
        ("relaxation", ctypes.c_double),
        ("sweeps", ctypes.c_int64),
        ("sums", ctypes.c_void_p),
    )


class NativeBackend(Backend):
    """Vectorised across a tile's slices or a single slice's rays, on as many threads as torch uses."""

    name = "native"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(geometry, device, dtype)
        if device.type != "cpu":
            raise BackendError(f"it runs on the CPU, and the data are on {device.type}")
        self._tile_costs = TILE_COSTS[max(self._kernels(1).register_lanes(), 4)]
        rays = ray_table(geometry)
        spans, steep_runs = _spans(rays, geometry.image_shape)
        self._tables = [
            self.table(spans, torch.int32),
            *(self.table(np.pad(column.ravel(), (0, BATCH))) for column in (rays.intercept, rays.slope, rays.length)),
            self.shadow_maps,
        ]
        sizes = (*geometry.image_shape, *geometry.sinogram_shape, 1, spans.shape[1], steep_runs, len(spans))
        self._plan = Plan(*sizes, *(table.data_ptr() for table in self._tables))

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
            before, after = _pointer(staging), _pointer(staging, sizes[0] * lanes * self.dtype.itemsize)
        for tile in range(source.shape[0]):
            given, wanted = _tile(source, tile), _tile(out, tile)
            if lanes == 1:
                kernel(known, given, wanted, _pointer(scratch))
            else:
                kernels.interleave(known, given, before, ctypes.c_int64(sizes[0]))
                kernel(known, before, after, _pointer(scratch))
                kernels.deinterleave(known, after, wanted, ctypes.c_int64(sizes[1]))
        return out.view(-1, *shape)[:count]

    def smear(self, sinogram: Tensor) -> Tensor:
        image = empty_packed(sinogram, self.geometry.image_shape)
        self._each_tile("smear", lanes_last(torch.nn.functional.pad(sinogram, (1, 2))), image)
        return image

    def fuse(self, problem: Problem, state: State) -> Fused:
        tiles, lanes, rows, _ = state.image.shape
        kernel = self._kernels(lanes).iterate
        plan, scratch = self._workspace(lanes)
        taps = self.table(problem.filter.recursion())
        arrays = [getattr(state, name) for name in _STATE_ARRAYS] + [getattr(problem, name) for name in _PROBLEM_ARRAYS]
        sums = state.image.new_empty(tiles, 3 * rows + self.geometry.views, lanes)

        def advance(count: int, measure: bool) -> Changes | None:
            for tile in range(tiles):
                pointers = (None if array is None else array[tile].data_ptr() for array in arrays)
                iteration = Iteration(*pointers, taps.data_ptr(), problem.relaxation, problem.sweeps, None)
                for left in reversed(range(count)):
                    iteration.sums = sums[tile].data_ptr() if measure and not left else None
                    kernel(ctypes.byref(plan), ctypes.byref(iteration), _pointer(scratch))
            if not measure:
                return None
            image, size, dual = sums[:, : 3 * rows].unflatten(1, (rows, 3)).sum(1).unbind(1)
            return Changes(image, size, dual, sums[:, 3 * rows :].sum(1))

        return advance

    def _each_tile(self, name: str, packed: Tensor, out: Tensor) -> None:
        kernel = getattr(self._kernels(packed.shape[1]), name)
        plan, scratch = self._workspace(packed.shape[1])
        for tile in range(packed.shape[0]):
            kernel(ctypes.byref(plan), _tile(packed, tile), _tile(out, tile), _pointer(scratch))

    def _workspace(self, lanes: int) -> tuple[Plan, Tensor]:
        """A plan and strips for one caller, so that Python threads can share this backend."""
        plan = Plan.from_buffer_copy(self._plan)
        plan.threads = torch.get_num_threads()
        pitch = max(self.geometry.image_shape) + 2 * MARGIN
        return plan, torch.empty(plan.threads * _scratch_lines(lanes) * pitch * lanes, dtype=self.dtype, device="cpu")

    def _kernels(self, lanes: int) -> ctypes.CDLL:
        real = "float" if self.dtype == torch.float32 else "double"
        return load_kernels(
            REAL=real, LANES=lanes, BLOCK=BLOCK, BATCH=BATCH, POLES=POLES, SCRATCH_LINES=_scratch_lines(lanes)
        )


def _scratch_lines(lanes: int) -> int:
    """One strip; and for a single slice the sums and the tables of one_slice.c."""
    return BLOCK + (32 + 15 * BLOCK if lanes == 1 else 0)


def _pointer(tensor: Tensor, skipped_bytes: int = 0) -> ctypes.c_void_p:
    return ctypes.c_void_p(tensor.data_ptr() + skipped_bytes)


def _tile(stack: Tensor, index: int) -> ctypes.c_void_p:
    return _pointer(stack, index * stack.stride(0) * stack.element_size())


def _staging(size: int) -> Tensor:
    """That many bytes. Each thread keeps a small buffer, since touching new pages costs a third of a projection."""
    buffer = getattr(_kept, "buffer", None)
    if buffer is None or buffer.numel() < size:
        buffer = torch.empty(size, dtype=torch.uint8, device="cpu")
        _kept.buffer = buffer if size <= KEPT_BYTES else None
    return buffer


def _spans(rays: RayTable, image_shape: tuple[int, int]) -> tuple[np.ndarray, int]:
    """For each block of lines and each run, the stretch of rays that crosses it; and how many runs are steep."""
    opens_run = np.ones_like(rays.steep)
    opens_run[:, 1:] = rays.steep[:, 1:] != rays.steep[:, :-1]
    starts = np.flatnonzero(opens_run)
    steep, intercept, slope = rays.steep.ravel(), rays.intercept.ravel(), rays.slope.ravel()
    width = np.where(steep, image_shape[1], image_shape[0])
    index = np.arange(steep.size, dtype=np.int32)
    lowest = intercept + np.minimum(slope, 0) * (BLOCK - 1) - width
    highest = intercept + np.maximum(slope, 0) * (BLOCK - 1) + 1
    spans = []
    for line in range(0, max(image_shape), BLOCK):
        shift = slope * -line
        crosses = (lowest < shift) & (highest > shift)
        first = np.minimum.reduceat(np.where(crosses, index, steep.size), starts)
        last = np.maximum.reduceat(np.where(crosses, index, -1), starts)
        spans.append(np.stack([first, last + 1], axis=1))
    steep_first = np.argsort(~steep[starts], kind="stable")
    return np.stack(spans)[:, steep_first], int(steep[starts].sum())
