"""Launching the Triton kernels for volumes. The solver's other steps are left to torch."""

import functools
import math
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import arc_cells, ray_table
from wtv_torch.geometry.volume import Depth, heights_of
from wtv_torch.kernels.self_check import Trial, check_volumes
from wtv_torch.kernels.triton import volume
from wtv_torch.kernels.triton.backend import WARP, Launcher, aligned, check_device, missing_tools
from wtv_torch.kernels.triton.tables import hats, tap_groups
from wtv_torch.kernels.volume import VolumeBackend

BLOCK = 4 * WARP


class UncheckedTritonVolumeBackend(VolumeBackend, Launcher):
    name = "triton"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        super().__init__(geometry, device, dtype, depth)
        rays = ray_table(geometry)
        heights = heights_of(geometry, depth, rays)
        self._steep, self._hats = self.table(rays.steep, torch.int8), self.table(hats(rays))
        self._paths = [self.table(each) for each in (rays.intercept, rays.slope, rays.length)]
        self._plane = self.table(np.array([heights.plane_row, heights.plane_slice, *heights.rows_a_slice]))
        self._heights = *map(self.table, (heights.scale, heights.growth, heights.stretch)), self._plane
        self._arc = self.table(arc_cells(geometry))
        self._sizes = *geometry.image_shape, *geometry.sinogram_shape, depth.slices, depth.rows
        nearest = max(1 - (geometry.image_radius + geometry.pixel_size) / geometry.source_radius, 1e-4)
        tallest_shadow = heights.rows_a_slice[0] + heights.rows_a_slice[1] / nearest
        self._taps = math.prod(tap_groups(geometry)), min(math.ceil(2 * tallest_shadow), depth.rows)

    def project(self, image: Tensor, out: Tensor) -> None:
        self._launch(volume.project, image, out, self._steep, *self._paths, *self._heights)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        tables = self._steep, self._hats, *self._heights, self.shadow_maps, self._arc
        self._launch(volume.backproject, sinogram, out, *tables, *self._taps, CURVED=bool(self.geometry.arc_radius))

    def smear(self, sinogram: Tensor) -> Tensor:
        image = self.empty(len(sinogram), images=True)
        self._launch(volume.smear, sinogram, image, self._plane, self.shadow_maps)
        return image

    def _launch(self, kernel: Any, packed: Tensor, out: Tensor, *tables: Any, **constants: Any) -> None:
        constants |= {"BLOCK": BLOCK, "num_warps": BLOCK // WARP}
        for source, target in zip(packed, out, strict=True):
            own = aligned(target)
            grid = triton.cdiv(target.numel(), BLOCK), 1
            self.run(kernel, grid, (aligned(source), own, *tables, *self._sizes), constants)
            if own is not target:
                target.copy_(own)


class TritonVolumeBackend(UncheckedTritonVolumeBackend):
    """The kernels, once they have matched the portable path on this device."""

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype, depth: Depth) -> None:
        check_device(device)
        super().__init__(geometry, device, dtype, depth)
        if fault := _first_use_fault(Trial(UncheckedTritonVolumeBackend, device, dtype, bool(geometry.arc_radius))):
            raise BackendError(fault + missing_tools())


_first_use_fault = functools.cache(check_volumes)
