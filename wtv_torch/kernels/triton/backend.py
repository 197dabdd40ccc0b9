"""Launching the Triton kernels."""

import contextlib
import copy
import functools
import math
import sysconfig
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import arc_cells, ray_table, shadow_maps
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.kernels.layout import empty_packed, lanes_last
from wtv_torch.kernels.native.compiler import find_compiler
from wtv_torch.kernels.records import Changes, Fused, Problem, State
from wtv_torch.kernels.self_check import Trial, check_against_portable
from wtv_torch.kernels.triton import iteration, projection
from wtv_torch.kernels.triton.tables import filter_powers, hats, pixels_a_ray, tap_groups

WARP = 32
BLOCKS = {"project": 2 * WARP, "smear_adjoint": 2 * WARP, "data_step": WARP}
"""Threads a program, where that is not four warps. Small programs spread one slice's few rays over the whole GPU."""
VECTOR_BYTES, VECTOR_VALUES = 16, 4


class Launcher:
    device: torch.device

    def run(self, kernel: Any, grid: tuple[int, int], arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
        with torch.cuda.device(self.device) if self.device.type == "cuda" else contextlib.nullcontext():
            kernel[grid](*arguments, **constants)

    def repeated(self, iterate: Callable[[], None], sums: Changes) -> Fused:
        """`sums` are what each iteration leaves, of shape (tiles, programs, lanes)."""
        step = _as_graph(iterate, self.device) if self.device.type == "cuda" else iterate

        def advance(count: int, measure: bool) -> Changes | None:
            for _ in range(count):
                step()
            return Changes(*(each.sum(1) for each in sums)) if measure else None

        return advance


class UncheckedTritonBackend(Backend, Launcher):
    name = "triton"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, taps: int | None = None) -> None:
        super().__init__(geometry, device, dtype)
        self._load([geometry])
        self._sizes = *geometry.image_shape, *geometry.sinogram_shape
        self._filters: dict[DetectorFilter, list[Tensor]] = {}
        groups, own = tap_groups(geometry)
        self._taps = taps or own
        self._groups = -(-groups * own // self._taps)

    def for_samples(self, geometries: Sequence[Geometry]) -> Backend | None:
        if any(bool(each.arc_radius) != bool(self.geometry.arc_radius) for each in geometries):
            return None
        taps = max(math.prod(tap_groups(each)) for each in geometries)
        joint = copy.copy(self)
        joint._load(geometries)
        joint._groups = -(-taps // self._taps)
        return joint if joint._groups * self._taps <= self.geometry.detector_count else None

    def _load(self, geometries: Sequence[Geometry]) -> None:
        tables = [ray_table(each) for each in geometries]
        steep, *others = (np.stack([getattr(each, name) for each in tables]) for name in vars(tables[0]))
        self._rays, self._scanners = (self.table(steep, torch.int8), *map(self.table, others)), len(geometries)
        parts = map(hats, tables), map(shadow_maps, geometries), map(arc_cells, geometries)
        self._hats = [self.table(np.stack(list(each))) for each in parts]

    def lanes(self, count: int) -> int:
        return 1 if count == 1 or self._scanners > 1 else VECTOR_BYTES // self.dtype.itemsize

    def project(self, image: Tensor, out: Tensor) -> None:
        self._project(aligned(image), out, self._lines(image))

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        arguments = aligned(sinogram), out, *self._hats, self._groups, len(out) // self._scanners, *self._sizes
        self._launch(projection.backproject, out, *arguments, TAPS=self._taps, CURVED=bool(self.geometry.arc_radius))

    def smear(self, sinogram: Tensor) -> Tensor:
        image = empty_packed(sinogram, self.geometry.image_shape)
        self._launch(projection.smear, image, aligned(sinogram), image, self.shadow_maps, *self._sizes)
        return image

    def smear_adjoint(self, image: Tensor) -> Tensor:
        sinogram, image = empty_packed(image, self.geometry.sinogram_shape), aligned(lanes_last(image))
        tables = *self._rays[:3], self.shadow_maps, self._pixels_a_ray
        self._launch(projection.smear_adjoint, sinogram, image, sinogram, *tables, *self._sizes)
        return sinogram

    @functools.cached_property
    def _pixels_a_ray(self) -> int:
        return pixels_a_ray(self.geometry)

    def fuse(self, problem: Problem, state: State) -> Fused:
        if problem.filter not in self._filters:
            self._filters[problem.filter] = [self.table(part) for part in filter_powers(problem.filter, WARP)]
        tiles, lanes, rows, columns = state.image.shape
        programs = *[triton.cdiv(rows * columns, 4 * WARP)] * 3, self.geometry.views
        sums = Changes(*(state.image.new_empty(tiles, count, lanes) for count in programs))
        return self.repeated(functools.partial(self._iterate, problem, state, sums, self._lines(state.image)), sums)

    def _lines(self, like: Tensor) -> Tensor:
        rows, columns = self.geometry.image_shape
        return empty_packed(like, (1, rows * (columns + 3) + columns * (rows + 3)))

    def _project(self, image: Tensor, out: Tensor, lines: Tensor) -> None:
        self._launch(projection.lay_out, lines, image, lines, *self.geometry.image_shape)
        self._launch(projection.project, out, lines, out, *self._rays, len(out) // self._scanners, *self._sizes)

    def _iterate(self, problem: Problem, state: State, sums: Changes, lines: Tensor) -> None:
        """Seven or eight launches on fixed buffers, with no allocation and no sync."""
        shape, duals = self.geometry.image_shape, (state.horizontal, state.vertical)
        optional: tuple[Tensor | None, ...] = problem.anchor, problem.edge_across, problem.edge_down, problem.ray_scales
        optional += problem.smooth_error, state.unfiltered_dual
        *penalty, scales, smooth_error, unfiltered = (problem.bounds if part is None else part for part in optional)
        anchored, edged, _, scaled, smooth, _ = (int(part is not None) for part in optional)

        def gradient_step(old: tuple[Tensor, ...], new: tuple[Tensor, ...], relaxation: float) -> None:
            arrays = state.image, state.extrapolated, *old, *new, problem.bounds, *penalty
            steps = problem.primal_step, problem.gradient_step, sums.gradient_dual, relaxation
            switches = int(problem.sweeps > 0), anchored, edged
            self._launch(iteration.gradient_step, state.image, *arrays, *steps, *switches, *shape)

        dual = torch.mul(state.data_dual, scales, out=state.misfit) if scaled else state.data_dual
        self.backproject(dual, state.extrapolated)
        # The lines are free until the projection, and hold the duals between two sweeps.
        flat, size = lines.permute(0, 2, 3, 1).view(-1), VECTOR_VALUES * triton.cdiv(state.image.numel(), VECTOR_VALUES)
        for _ in range(problem.sweeps // 2):
            gradient_step(duals, (flat, flat[size:]), 1.0)
            gradient_step((flat, flat[size:]), duals, 1.0)
        primal = state.image, state.extrapolated, *duals, problem.primal_step, sums.image, sums.size
        self._launch(iteration.primal_step, state.image, *primal, problem.relaxation, *shape)
        if not problem.sweeps:
            gradient_step(duals, duals, problem.relaxation)
        self._project(state.extrapolated, state.misfit, lines)
        data = state.misfit, state.data_dual, unfiltered, problem.sinogram, scales, smooth_error
        steps = *self._filters[problem.filter], problem.data_gain, sums.data_dual, problem.relaxation, scaled, smooth
        self._launch(
            iteration.data_step,
            state.misfit,
            *data,
            *steps,
            *self.geometry.sinogram_shape,
            programs=self.geometry.views,
        )

    def _launch(self, kernel: Any, owned: Tensor, *arguments: Any, programs: int = 0, **constants: Any) -> None:
        """Run a kernel with one thread for each place in the packed stack `owned`, unless `programs` says otherwise."""
        tiles, lanes, height, width = owned.shape
        block = BLOCKS.get(kernel.fn.__name__, 4 * WARP)
        constants |= {"LANES": lanes, "BLOCK": block, "num_warps": block // WARP}
        self.run(kernel, (programs or triton.cdiv(height * width, block), tiles), arguments, constants)


class TritonBackend(UncheckedTritonBackend):
    """The kernels, once each binary that this geometry needs has matched the portable path on this device."""

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        check_device(device)
        # Offsets within a tile are 32-bit.
        if max(3 * math.prod(geometry.image_shape), math.prod(geometry.sinogram_shape)) * VECTOR_VALUES >= 2**31:
            raise BackendError("one slice has too many pixels or rays for it")
        super().__init__(geometry, device, dtype)
        self.untested = Trial(UncheckedTritonBackend, device, dtype, bool(geometry.arc_radius), (self._taps,))
        if fault := _first_use_fault(self.untested):
            raise BackendError(fault + missing_tools())


_first_use_fault = functools.cache(check_against_portable)


def check_device(device: torch.device) -> None:
    if device.type != "cuda" and not (device.type == "cpu" and triton.knobs.runtime.interpret):
        raise BackendError(f"it runs on CUDA, and the data are on {device.type}")


def missing_tools() -> str:
    """Triton builds its launcher with the C compiler, against Python's headers."""
    if find_compiler() is None:
        return "; Triton needs a C compiler: install gcc, or name one in CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "; Triton needs Python.h: install Python's headers (`apt install python3-dev`)"
    return ""


def aligned(packed: Tensor) -> Tensor:
    """Triton would compile another binary for an address that vector loads cannot use."""
    return packed.clone() if packed.data_ptr() % VECTOR_BYTES else packed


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
