"""The records that the C kernels read, and how to call them."""

import ctypes
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry.rays import RayTable
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import POLES
from wtv_torch.kernels.native.compiler import load_kernels
from wtv_torch.kernels.records import Changes, Fused, Problem, State

BLOCK = 8
BATCH = 16
MARGIN = 2 * BLOCK + 8

_STATE_ARRAYS = ("image", "extrapolated", "data_dual", "horizontal", "vertical", "misfit", "unfiltered_dual", "deep")
_PROBLEM_ARRAYS = (
    *("sinogram", "bounds", "anchor", "ray_scales", "edge_across", "edge_down", "edge_deep"),
    *("primal_step", "data_gain", "gradient_step", "smooth_error", "coupling"),
)


def _fields(kind: Any, *names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names]


class Plan(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int64, "rows", "columns", "views", "cells", "threads", "runs", "steep_runs", "blocks"),
        *_fields(ctypes.c_void_p, "spans", "intercept", "slope", "length", "shadow_maps"),
        *_fields(ctypes.c_int64, "slices", "detector_rows", "is_cone"),
        *_fields(ctypes.c_double, "plane_row", "plane_slice", "rows_a_slice"),
        *_fields(ctypes.c_void_p, "scale", "growth", "stretch", "frames", "marks"),
        *_fields(ctypes.c_int64, "axes", "strip"),
        ("pixel", ctypes.c_double),
    )

    @property
    def work(self) -> int:
        return self.views * self.cells * self.rows * max(self.detector_rows, 1)


class Iteration(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_void_p, *_STATE_ARRAYS, *_PROBLEM_ARRAYS, "filter"),
        ("relaxation", ctypes.c_double),
        ("sweeps", ctypes.c_int64),
        ("sums", ctypes.c_void_p),
    )


def kernels_for(dtype: torch.dtype, **macros: int) -> ctypes.CDLL:
    real = "float" if dtype == torch.float32 else "double"
    return load_kernels(REAL=real, BLOCK=BLOCK, BATCH=BATCH, POLES=POLES, **macros)


def plan_for(backend: Backend, rays: RayTable, *of_volume: float) -> tuple[Plan, list[Tensor]]:
    """The plan, and the tables that must live as long as it does. `of_volume` are its further fields."""
    geometry = backend.geometry
    spans, steep_runs = _spans(rays, geometry.image_shape)
    tables = [
        backend.table(spans, torch.int32),
        *(backend.table(np.pad(column.ravel(), (0, BATCH))) for column in (rays.intercept, rays.slope, rays.length)),
        backend.shadow_maps,
    ]
    sizes = (*geometry.image_shape, *geometry.sinogram_shape, 1, spans.shape[1], steep_runs, len(spans))
    return Plan(*sizes, *(table.data_ptr() for table in tables), *of_volume), tables


def workspace(shared: Plan, values_a_pixel: int, dtype: torch.dtype) -> tuple[Plan, Tensor]:
    """A plan and strips for one caller, so that Python threads can share a backend."""
    plan = Plan.from_buffer_copy(shared)
    plan.threads = torch.get_num_threads()
    pitch = max(plan.rows, plan.columns) + 2 * MARGIN
    return plan, torch.empty(plan.threads * pitch * values_a_pixel, dtype=dtype, device="cpu")


def fused(
    backend: Backend, kernels: ctypes.CDLL, plan: Plan, scratch: Tensor, problem: Problem, state: State, lanes: int
) -> Fused:
    """`lanes` are those that the kernels were compiled for, by which they add up the changes."""
    tiles, taps = len(state.image), backend.table(problem.filter.recursion())
    arrays = [getattr(state, name) for name in _STATE_ARRAYS] + [getattr(problem, name) for name in _PROBLEM_ARRAYS]
    sums = state.image.new_empty(tiles, 3 * plan.rows + plan.views * state.misfit.shape[1] // lanes, lanes)

    def advance(count: int, measure: bool) -> Changes | None:
        for tile in range(tiles):
            pointers = (None if array is None else array[tile].data_ptr() for array in arrays)
            iteration = Iteration(*pointers, taps.data_ptr(), problem.relaxation, problem.sweeps, None)
            for left in reversed(range(count)):
                iteration.sums = sums[tile].data_ptr() if measure and not left else None
                kernels.iterate(ctypes.byref(plan), ctypes.byref(iteration), pointer(scratch))
        if not measure:
            return None
        image, size, dual = sums[:, : 3 * plan.rows].unflatten(1, (-1, 3)).sum(1).unbind(1)
        return Changes(image, size, dual, sums[:, 3 * plan.rows :].sum(1))

    return advance


def pointer(tensor: Tensor, skipped_bytes: int = 0) -> ctypes.c_void_p:
    return ctypes.c_void_p(tensor.data_ptr() + skipped_bytes)


def tile_at(stack: Tensor, index: int) -> ctypes.c_void_p:
    return pointer(stack, index * stack.stride(0) * stack.element_size())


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
