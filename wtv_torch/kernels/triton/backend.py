"""Launching the Triton kernels."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import arc_cells, ray_table
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import empty_packed
from wtv_torch.kernels.records import Problem, State
from wtv_torch.kernels.self_check import check_against_portable
from wtv_torch.kernels.triton import kernels

BLOCK = 256


class UncheckedTritonBackend(Backend):
    name = "triton"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(geometry, device, dtype)
        rays = ray_table(geometry)
        self._rays = self.table(rays.steep, torch.int8), *map(self.table, (rays.intercept, rays.slope, rays.length))
        self._maps, self._arc = self.shadow_maps, self.table(arc_cells(geometry))
        self._sizes = *geometry.image_shape, *geometry.sinogram_shape

    def lanes(self, count: int) -> int:
        # Offsets within a tile are 32-bit.
        largest = max(math.prod(self.geometry.image_shape), math.prod(self.geometry.sinogram_shape))
        return min(super().lanes(count), 2**30 // largest)

    def project(self, image: Tensor, out: Tensor) -> None:
        _launch(kernels.project, out, image, out, *self._rays, *self._sizes)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        _launch(kernels.backproject, out, sinogram, out, *self._rays, self._maps, self._arc, *self._sizes)

    def smear(self, sinogram: Tensor) -> Tensor:
        image = empty_packed(sinogram, self.geometry.image_shape)
        _launch(kernels.smear, image, sinogram, image, self._maps, *self._sizes)
        return image

    def fuse(self, problem: Problem, state: State) -> Callable[[int], None]:
        taps = self.table(problem.filter.taps(self.geometry.detector_count))
        iterate = functools.partial(self._iterate, problem, state, taps)
        step = _as_graph(iterate, self.device) if self.device.type == "cuda" else iterate

        def advance(count: int) -> None:
            for _ in range(count):
                step()

        return advance

    def _iterate(self, problem: Problem, state: State, taps: Tensor) -> None:
        """Six launches on fixed buffers, with no allocation and no sync."""
        image, rays = self.geometry.image_shape, self.geometry.sinogram_shape
        duals, relaxation = (state.horizontal, state.vertical), problem.relaxation
        # A missing array is masked out in the kernel, which still needs some pointer in its place.
        anchor = problem.bounds if problem.anchor is None else problem.anchor
        scales = problem.sinogram if problem.ray_scales is None else problem.ray_scales
        edges = [problem.bounds if part is None else part for part in (problem.edge_across, problem.edge_down)]
        anchored, edged, scaled = (
            int(part is not None) for part in (problem.anchor, problem.edge_across, problem.ray_scales)
        )

        dual = torch.mul(state.data_dual, scales, out=state.misfit) if scaled else state.data_dual
        self.backproject(dual, state.extrapolated)
        primal = state.image, state.extrapolated, *duals, problem.primal_step, relaxation
        _launch(kernels.primal_step, state.image, *primal, *image)
        gradient = state.extrapolated, *duals, problem.bounds, anchor, *edges, problem.gradient_step, relaxation
        _launch(kernels.gradient_step, state.image, *gradient, anchored, edged, *image)
        self.project(state.extrapolated, state.misfit)
        data = state.misfit, state.data_dual
        _launch(kernels.data_misfit, state.misfit, *data, problem.sinogram, scales, scaled, *rays)
        _launch(kernels.data_step, state.misfit, *data, taps, problem.data_gain, relaxation, *rays)


class TritonBackend(UncheckedTritonBackend):
    """The kernels, once they have matched the portable path on this device."""

    is_tested_here = False

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        if device.type != "cuda" and not (device.type == "cpu" and triton.knobs.runtime.interpret):
            raise BackendError(f"it runs on CUDA, and the data are on {device.type}")
        if fault := _first_use_fault(device, dtype):
            raise BackendError(fault)
        super().__init__(geometry, device, dtype)


@functools.cache
def _first_use_fault(device: torch.device, dtype: torch.dtype) -> str | None:
    return check_against_portable(UncheckedTritonBackend, device, dtype)


def _launch(kernel: Any, owned: Tensor, *arguments: Any) -> None:
    """Run a kernel with one thread for each value of the packed stack `owned`."""
    tiles, lanes = owned.shape[:2]
    with torch.cuda.device(owned.device) if owned.is_cuda else contextlib.nullcontext():
        kernel[triton.cdiv(owned.numel() // tiles, BLOCK), tiles](*arguments, lanes, BLOCK=BLOCK)


def _as_graph(iterate: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """`iterate` as a CUDA graph. Its first call runs plainly, so that no kernel is loaded during the capture."""
    graph: torch.cuda.CUDAGraph | None = None

    def step() -> None:
        nonlocal graph
        with torch.cuda.device(device):
            if graph is not None:
                graph.replay()
                return
            iterate()
            if torch.cuda.is_current_stream_capturing():
                return
            graph = torch.cuda.CUDAGraph()
            # Not torch.cuda.graph, which syncs and empties the allocator's cache on every capture.
            with torch.cuda.stream(torch.cuda.Stream()):
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    iterate()
                finally:
                    graph.capture_end()

    return step
