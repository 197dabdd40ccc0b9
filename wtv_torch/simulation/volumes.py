"""Random thin volumes and their scans, from which a network learns to use the neighbouring slices."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from wtv_torch.geometry import FanBeamGeometry, Geometry, VectorGeometry
from wtv_torch.geometry.orbit import orbit_vectors
from wtv_torch.operators.projector import Projector
from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.random_scans import field_of_view, random_errors, random_sharpness, sharper
from wtv_torch.simulation.scanner import FINENESS, simulate
from wtv_torch.simulation.textures import step

SLICE_STEPS = 0.7, 3.0
"""Of a stack, in pixels."""


def random_volume_scan(circle: Geometry, images: Tensor, slices: int) -> tuple[Projector, dict[str, Tensor]]:
    """A fair scan of a volume that is made from two fine images: as a stack of slices, or with a panel."""
    is_stack = chance(0.25)
    spacing = one_of(1.0, log_uniform(*SLICE_STEPS)) if is_stack else 1.0
    volume = random_volume(images, FINENESS * slices, spacing) * field_of_view(circle, images)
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


def random_volume(images: Tensor, slices: int, spacing: float) -> Tensor:
    """(slices, side, side) from (2, side, side), whose structures lean, bend, begin and end from slice to slice.

    The slices are `spacing` pixels apart.
    """
    side = images.shape[-1]
    line = torch.arange(side, device=images.device) - (side - 1) / 2
    heights = spacing * (torch.arange(slices, device=images.device) - (slices - 1) / 2)
    places = torch.stack(torch.meshgrid(heights, line, line, indexing="ij"), -1)
    first, second = (_swept(image, places) for image in images)
    volume = first.lerp(second, chance(0.4) * step(_depth(places, side / uniform(1.5, 5))))
    if chance(0.35):
        # Swept textures are fibres. Pores and grains are as short across the slices as along them.
        width = log_uniform(3, 20)
        grains = step(_depth(places, width) - width * uniform(0, 0.6)) * step(_depth(places, side / 3))
        volume = volume * (1 + one_of(-1, uniform(-0.6, 1)) * grains)
    for _ in range(one_of(0, 2, 5)):
        inside = step(_ellipsoid(places, log_uniform(2, side / 4), uniform(0.05, 0.3) * side))
        volume = volume.lerp(volume.new_tensor(one_of(0.0, uniform(0.3, 2))), inside * (volume > 0.2))
    if chance(0.2):
        face = places @ places.new_tensor([1, *(one_of(0.0, 0.15) * uniform(-1, 1) for _ in range(2))])
        volume = volume * (1 - one_of(1.0, uniform(-0.7, 1)) * step(face - uniform(0, 0.3) * slices * spacing))
    return volume * step(_ellipsoid(places, uniform(0.3, 0.6) * side, 0.0)) if chance(0.35) else volume


def _field(places: Tensor, width: float) -> Tensor:
    """Smooth noise of about unit variance, with bumps that are about `width` pixels wide each way."""
    spans = (places[-1, -1, -1] - places[0, 0, 0]).tolist()
    knots = torch.randn(1, 1, *(math.ceil(span / width) + 1 for span in spans), device=places.device)
    extents = (places.new_tensor(knots.shape[2:]) - 1).clamp(min=1)
    finer = interpolate(knots, scale_factor=3, mode="trilinear")
    return 1.7 * grid_sample(finer, (2 * places / width / extents).flip(-1)[None], align_corners=True)[0, 0]


def _depth(places: Tensor, width: float) -> Tensor:
    """About how many pixels inside a random body each place lies."""
    return width / 2 * _field(places, width)


def _ellipsoid(places: Tensor, radius: float, reach: float) -> Tensor:
    """Likewise, for one that crosses the middle slice within about `reach` of the axis."""
    centre = places.new_tensor([0.8 * radius * uniform(-1, 1), reach * uniform(-1, 1), reach * uniform(-1, 1)])
    axes = torch.eye(3, device=places.device) + 0.25 * torch.randn(3, 3, device=places.device)
    return radius - ((places - centre) @ axes).norm(dim=-1)


def _swept(image: Tensor, places: Tensor) -> Tensor:
    """The image in the middle slice. Away from it, each part drifts at a slope of its own, as edges do in a volume."""
    side, slope = len(image), chance(0.9) * log_uniform(0.2, 1.6)
    middle = places.mean(0, keepdim=True)
    slopes = torch.stack([_field(middle, side / uniform(2, 8)) for _ in range(2)], -1)
    # As in a real volume, some faces lie nearly flat.
    slopes = slopes * (0.3 + slopes.abs())
    grid = (places[..., 1:] + slope * places[..., :1] * slopes).flip(-1) * 2 / side
    return grid_sample(image.expand(len(grid), 1, -1, -1), grid, align_corners=False)[:, 0]


def _with_panel(circle: Geometry, slices: int) -> Geometry:
    """Rows that cover the volume. A beam that leans a little is that of a cone away from its plane."""
    circle = replace(circle, detector="flat") if isinstance(circle, FanBeamGeometry) else circle
    lean, size = one_of(0.0, uniform(0, 4), uniform(0, 10), uniform(0, 10), uniform(10, 40)), circle.image_shape[0]
    rows = math.ceil(1.1 * (slices + size * math.sin(math.radians(lean))) * circle.cells_a_pixel)
    vectors = orbit_vectors(circle, circle.detector_spacing, 0.0, 0.0, lean)
    beam = "parallel" if circle.beam == "parallel" else "cone"
    return VectorGeometry(circle.image_shape, vectors, circle.detector_count, beam, detector_rows=rows, slices=slices)
