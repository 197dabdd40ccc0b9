"""Scans of small volumes by random scanners, from which a network learns to use the neighbouring slices."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from wtv_torch.geometry import FanBeamGeometry, Geometry, VectorGeometry
from wtv_torch.geometry.orbit import orbit_vectors
from wtv_torch.operators.projector import Projector
from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.random_scans import field_of_view, random_errors, random_sharpness, sharper
from wtv_torch.simulation.scanner import FINENESS, simulate
from wtv_torch.simulation.solids import made_solid, voxel_places

SLICE_STEPS = 0.7, 3.0
"""Of a stack, in pixels."""
LEAST_FILLING = 0.01


def random_volume_scan(
    circle: Geometry, solid: Callable[[Tensor], Tensor], slices: int, device: torch.device | None = None
) -> tuple[Projector, dict[str, Tensor]]:
    """A fair scan of an object from `solids`, on the fine grid: as a stack of slices, or with a panel."""
    is_stack = chance(0.15)
    spacing = one_of(1.0, log_uniform(*SLICE_STEPS)) if is_stack else 1.0
    volume = solid(voxel_places(FINENESS * slices, FINENESS * circle.image_shape[0], spacing, device))
    volume = volume * field_of_view(circle, volume)
    if volume.mean() < LEAST_FILLING:
        return random_volume_scan(circle, made_solid, slices, device)
    if is_stack:
        projector = Projector(circle).coupled(slices, spacing)
        scan = simulate(circle, volume.unflatten(0, (slices, FINENESS)).mean(1), fair=True)
    else:
        projector = Projector(_with_panel(circle, slices))
        scan = simulate(projector.geometry, volume, fair=True)
    rays = sharper(scan["sinogram"], share := random_sharpness(), circle.cells_a_pixel)
    if not is_stack:
        rays = sharper(rays.movedim(0, -1), share, circle.cells_a_pixel).movedim(-1, 0).contiguous()
    # All rows share one beam and one detector, so their errors are of one size.
    errors, weights = random_errors(rays.flatten(0, 1)[None], is_ideal=chance(0.5))
    scan["sinogram"] = rays + errors.view_as(rays)
    return projector, scan if weights is None else scan | {"ray_weights": weights.view_as(rays)}


def _with_panel(circle: Geometry, slices: int) -> Geometry:
    """Rows that cover the volume. A beam that leans a little is that of a cone away from its plane."""
    circle = replace(circle, detector="flat") if isinstance(circle, FanBeamGeometry) else circle
    lean, size = one_of(0.0, uniform(0, 4), uniform(0, 10), uniform(0, 10), uniform(10, 45)), circle.image_shape[0]
    rows = math.ceil(1.1 * (slices + size * math.sin(math.radians(lean))) * circle.cells_a_pixel)
    vectors = orbit_vectors(circle, circle.detector_spacing, 0.0, 0.0, lean)
    beam = "parallel" if circle.beam == "parallel" else "cone"
    return VectorGeometry(circle.image_shape, vectors, circle.detector_count, beam, detector_rows=rows, slices=slices)
