"""Launching the Triton kernels for volumes."""

import functools
import math
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.rays import arc_cells, ray_table, voxel_shadow_maps
from wtv_torch.geometry.volume import Depth, heights_of
from wtv_torch.kernels.layout import lanes_last
from wtv_torch.kernels.orbit import ray_frames
from wtv_torch.kernels.records import Changes, Fused, Problem, State
from wtv_torch.kernels.self_check import Trial, check_volumes
from wtv_torch.kernels.triton import orbit, volume, volume_iteration
from wtv_torch.kernels.triton.backend import WARP, Launcher, aligned, check_device, missing_tools
from wtv_torch.kernels.triton.tables import hats, pixels_a_ray, tap_groups
from wtv_torch.kernels.volume import VolumeBackend

BLOCK = 4 * WARP
ONE_WARP = {"backproject", "smear_adjoint", "data_step"}
"""An adjoint's threads agree on their count of taps, which one warp does with no barrier. Rows of views are few."""


class _TritonVolume(VolumeBackend, Launcher):
    name = "triton"
    solving_arrays = 3, 9

    def fuse(self, problem: Problem, state: State) -> Fused:
        programs = (
            *[triton.cdiv(state.image.numel(), BLOCK)] * 3,
            triton.cdiv(self.geometry.views * self.depth.rows, WARP),
        )
        sums = Changes(*(state.image.new_empty(1, count, 1) for count in programs))
        spare = [torch.empty_like(state.image) for _ in range(3 * bool(problem.sweeps))]
        taps = self.table(problem.filter.recursion())
        return self.repeated(functools.partial(self._iterate, problem, state, sums, spare, taps), sums)

    def _iterate(self, problem: Problem, state: State, sums: Changes, spare: list[Tensor], taps: Tensor) -> None:
        """Five to seven launches on fixed buffers, with no allocation and no sync."""
        shape, duals = (*self.geometry.image_shape, self.depth.slices), state.gradient_dual
        optional: tuple[Tensor | None, ...] = problem.anchor, problem.edge_across, problem.edge_down, problem.edge_deep
        optional += problem.ray_scales, problem.smooth_error, state.unfiltered_dual
        *penalty, scales, smooth_error, unfiltered = (problem.bounds if part is None else part for part in optional)
        anchored, edged, _, _, scaled, smooth, _ = (int(part is not None) for part in optional)
        images, voxels = (state.image, state.extrapolated), state.image.numel()

        def gradient_step(old: list[Tensor], new: list[Tensor], relaxation: float) -> None:
            steps = problem.primal_step, problem.gradient_step, problem.coupling, sums.gradient_dual, relaxation
            arguments = *images, *old, *new, problem.bounds, *penalty, *steps, int(problem.sweeps > 0), anchored, edged
            self._launch(volume_iteration.gradient_step, voxels, *arguments, *shape)

        dual = torch.mul(state.data_dual, scales, out=state.misfit) if scaled else state.data_dual
        self.backproject(dual, state.extrapolated)
        for _ in range(problem.sweeps // 2):
            gradient_step(duals, spare, 1.0)
            gradient_step(spare, duals, 1.0)
        primal = problem.primal_step, problem.coupling, sums.image, sums.size, problem.relaxation
        self._launch(volume_iteration.primal_step, voxels, *images, *duals, *primal, *shape)
        if not problem.sweeps:
            gradient_step(duals, duals, problem.relaxation)
        self.project(state.extrapolated, state.misfit)
        data = (
            state.misfit,
            state.data_dual,
            unfiltered,
            problem.sinogram,
            scales,
            smooth_error,
            taps,
            problem.data_gain,
        )
        rest = sums.data_dual, problem.relaxation, scaled, smooth, *self.geometry.sinogram_shape, self.depth.rows
        self._launch(volume_iteration.data_step, self.geometry.views * self.depth.rows, *data, *rest)

    def _each_volume(self, kernel: Any, packed: Tensor, out: Tensor, *tables: Any, **constants: Any) -> None:
        sizes = *self.geometry.image_shape, *self.geometry.sinogram_shape, self.depth.slices, self.depth.rows
        for source, target in zip(packed, out, strict=True):
            self._launch(kernel, target.numel(), aligned(source), own := aligned(target), *tables, *sizes, **constants)
            if own is not target:
                target.copy_(own)

    def _launch(self, kernel: Any, threads: int, *arguments: Any, **constants: Any) -> None:
        block = WARP if kernel.fn.__name__ in ONE_WARP else BLOCK
        constants |= {"BLOCK": block, "num_warps": block // WARP}
        self.run(kernel, (triton.cdiv(threads, block), 1), arguments, constants)

    def _check(self, unchecked: type) -> None:
        """Once for each set of binaries, against the portable path on this device."""
        is_orbit = isinstance(self.geometry, VectorGeometry)
        self.untested = Trial(unchecked, self.device, self.dtype, bool(self.geometry.arc_radius), is_orbit=is_orbit)
        if fault := _first_use_fault(self.untested):
            raise BackendError(fault + missing_tools())


class UncheckedTritonVolumeBackend(_TritonVolume):
    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth)
        rays = ray_table(geometry)
        heights = heights_of(geometry, depth, rays)
        self._steep, self._hats = self.table(rays.steep, torch.int8), self.table(hats(rays))
        self._paths = [self.table(each) for each in (rays.intercept, rays.slope, rays.length)]
        self._plane = self.table(np.array([heights.plane_row, heights.plane_slice, *heights.rows_a_slice]))
        self._heights = *map(self.table, (heights.scale, heights.growth, heights.stretch)), self._plane
        self._shadows = self.shadow_maps, self.table(arc_cells(geometry)), math.prod(tap_groups(geometry))

    def project(self, image: Tensor, out: Tensor) -> None:
        self._each_volume(volume.project, image, out, self._steep, *self._paths, *self._heights)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        tables = self._steep, self._hats, *self._heights, *self._shadows
        self._each_volume(volume.backproject, sinogram, out, *tables, CURVED=bool(self.geometry.arc_radius))

    def smear(self, sinogram: Tensor) -> Tensor:
        image = self.empty(len(sinogram), images=True)
        self._each_volume(volume.smear, sinogram, image, self._plane, self.shadow_maps)
        return image

    def smear_adjoint(self, image: Tensor) -> Tensor:
        sinogram, tables = self.empty(len(image), images=False), (self._plane, self.shadow_maps)
        rays = self._steep, *self._paths[:2]
        self._each_volume(
            volume.smear_adjoint, lanes_last(image), sinogram, *rays, *tables, pixels_a_ray(self.geometry)
        )
        return sinogram


class UncheckedTritonOrbitBackend(_TritonVolume):
    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth)
        assert isinstance(geometry, VectorGeometry)
        self._rays = self.table(ray_frames(geometry).numpy()), self.table(np.array([geometry.pixel_size]))
        self._maps = self.table(voxel_shadow_maps(geometry))

    def project(self, image: Tensor, out: Tensor) -> None:
        self._each_volume(orbit.project, image, out, *self._rays)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        self._each_volume(orbit.backproject, sinogram, out, *self._rays, self._maps)


class TritonVolumeBackend(UncheckedTritonVolumeBackend):
    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        check_device(device)
        super().__init__(geometry, device, dtype, depth)
        self._check(UncheckedTritonVolumeBackend)


class TritonOrbitBackend(UncheckedTritonOrbitBackend):
    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        check_device(device)
        super().__init__(geometry, device, dtype, depth)
        self._check(UncheckedTritonOrbitBackend)


_first_use_fault = functools.cache(check_volumes)
