"""Each library's projection, back projection and FBP of one case, on tensors that stay on the device."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.gpu.cases import Case
from wtv_torch import FanBeamGeometry, Projector, to_astra
from wtv_torch.kernels.radon import radon_arguments
from wtv_torch.kernels.selection import FASTEST
from wtv_torch.operators.fbp import filtered_backprojection

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Operators:
    """Images are (slices, rows, columns). Projections are laid out as the library likes."""

    project: Operator
    backproject: Operator
    fbp: Operator | None = None


def of_wtv(case: Case, device: torch.device) -> Operators:
    # By name, so that a slower backend cannot stand in.
    projector = Projector(case.geometry, FASTEST[device.type])
    return Operators(projector, projector.adjoint, lambda rays: filtered_backprojection(projector, rays))


def of_torch_radon(case: Case, device: torch.device) -> Operators:
    import torch_radon
    import torch_radon.volumes

    if cone := case.circle:
        volume = torch_radon.volumes.Volume3D()
        volume.set_size(*cone.volume_shape)
        distances, spacings = (cone.source_distance, cone.detector_distance), (cone.detector_spacing, cone.row_spacing)
        angles = torch.tensor(cone.angles, device=device)
        panel = cone.detector_count, angles, *distances, cone.detector_rows, *spacings
        radon = torch_radon.ConeBeam(*panel, pitch=case.rise_per_turn, volume=volume)
        return Operators(lambda images: radon.forward(images[None, None]), lambda rays: radon.backward(rays)[0, 0])
    arguments, volume = radon_arguments(case.geometry), torch_radon.volumes.Volume2D()
    volume.set_size(*case.geometry.image_shape)
    beam = torch_radon.FanBeam if "src_dist" in arguments else torch_radon.ParallelBeam
    radon = beam(**arguments | {"angles": arguments["angles"].to(device)}, volume=volume)
    return Operators(radon.forward, radon.backward, lambda rays: radon.backward(radon.filter_sinogram(rays)))


def of_leap(case: Case, device: torch.device) -> Operators:
    from leapctype import tomographicModels

    leap, cone = tomographicModels(), case.circle
    leap.set_gpu(-1 if device.type == "cpu" else device.index)
    geometry = cone or case.geometry
    rows, height = (cone.detector_rows, cone.row_spacing) if cone else (case.slices, 1.0)
    shape, degrees = (geometry.views, rows, geometry.detector_count), np.rad2deg(geometry.angles).astype(np.float32)
    panel = *shape, height, geometry.detector_spacing, (rows - 1) / 2, (geometry.detector_count - 1) / 2, degrees
    if isinstance(geometry, FanBeamGeometry):
        distances = geometry.source_distance, geometry.source_distance + geometry.detector_distance
        if cone:
            leap.set_conebeam(*panel, *distances, helicalPitch=case.rise_per_turn / (2 * math.pi))
        else:
            leap.set_fanbeam(*panel, *distances)
    else:
        leap.set_parallelbeam(*panel)
    leap.set_volume(*geometry.image_shape[::-1], case.slices, 1.0, 1.0)
    volume = case.slices, *geometry.image_shape
    return Operators(
        lambda images: leap.project(images.new_empty(shape), images),
        lambda rays: leap.backproject(rays, rays.new_empty(volume)),
        lambda rays: leap.FBP(rays, rays.new_empty(volume)),
    )


def of_astra(case: Case, device: torch.device) -> Operators | None:
    """It has no FBP on tensors; and with no GPU, no volumes."""
    import astra

    geometry, is_cuda = case.geometry, device.type == "cuda"
    scanner, grid = to_astra(geometry)
    if case.circle and not is_cuda:
        return None
    if geometry.beam == "parallel" and is_cuda:  # All slices in one launch.
        scanner = astra.create_proj_geom(
            "parallel3d", 1, 1, case.slices, scanner["DetectorCount"], np.array(geometry.angles)
        )
        grid = astra.create_vol_geom(*geometry.image_shape, case.slices)
    is_volume = "GridSliceCount" in grid
    kind = "cuda3d" if is_volume else "cuda" if is_cuda else "linear" if geometry.beam == "parallel" else "line_fanflat"
    handle, calls = astra.create_projector(kind, scanner, grid), astra.projector3d if is_volume else astra.projector
    rays = (case.circle.detector_rows if case.circle else case.slices), *geometry.sinogram_shape

    def filled(call: Any, given: Tensor, out: Tensor) -> Tensor:
        for source, target in [(given, out)] if is_volume else zip(given, out, strict=True):
            call(handle, source, out=target)
        return out

    return Operators(
        lambda images: filled(calls.direct_FP, images, images.new_zeros(rays)),
        lambda given: filled(calls.direct_BP, given, given.new_zeros(case.slices, *geometry.image_shape)),
    )


LIBRARIES: dict[str, tuple[str, Callable[[Case, torch.device], Operators | None]]] = {
    "wtv": ("wtv_torch", of_wtv),
    "torch-radon": ("torch_radon", of_torch_radon),
    "leap": ("leapctype", of_leap),
    "astra": ("astra", of_astra),
}
"""The module that each imports, and its operators."""
