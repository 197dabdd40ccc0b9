"""Random objects in the round. Each function fills `places`: the (slices, rows, columns, 3) positions of the voxels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.textures import step

LONGEST_DRIFT = 16
"""In pixels along the axis. A sweep that is any longer leans less, or it would fold."""


def voxel_places(slices: int, side: int, spacing: float, device: torch.device | None = None) -> Tensor:
    """About the middle, in pixels. The slices are `spacing` pixels apart."""
    line = torch.arange(side, device=device) - (side - 1) / 2
    heights = spacing * (torch.arange(slices, device=device) - (slices - 1) / 2)
    return torch.stack(torch.meshgrid(heights, line, line, indexing="ij"), -1)


def swept_solid(images: Tensor, places: Tensor) -> Tensor:
    """From (2, side, side) images, whose structures lean, bend, begin and end from slice to slice."""
    side = images.shape[-1]
    first, second = (_swept(image, places) for image in images)
    volume = first.lerp(second, chance(0.4) * step(_depth(places, side / uniform(1.5, 5))))
    if chance(0.35):
        # Swept textures are fibres. Pores and grains are as short across the slices as along them.
        width = log_uniform(3, 20)
        grains = step(_depth(places, width) - width * uniform(0, 0.6)) * step(_depth(places, side / 3))
        volume = volume * (1 + one_of(-1, uniform(-0.6, 1)) * grains)
    return _finished(volume, places, one_of(0, 2, 5))


def cut_solid(volume: Tensor, places: Tensor, scale: float) -> Tensor:
    """A piece of a real volume with cubic voxels, turned at random. Each place spans `scale` of those voxels."""
    sides = places.new_tensor(volume.shape)
    slack = (sides - 0.7 * scale * places.shape[1]).clamp(min=0)
    centre = slack * (torch.rand(3, device=places.device) - torch.rand(3, device=places.device)) / 2
    grid = 2 * (scale * places @ _turn(places) + centre) / sides
    piece = grid_sample(volume[None, None], grid.flip(-1)[None], align_corners=False)[0, 0]
    # Other energies and materials give other contrasts.
    piece = (piece / volume.amax()) ** one_of(1.0, 1.0, log_uniform(0.6, 1.8))
    return _finished(piece / piece.square().sum().clamp(min=1e-12) * piece.sum(), places, one_of(0, 0, 2))


def made_solid(places: Tensor) -> Tensor:
    """A part of a few even materials, with or without a wall, and with inserts and holes."""
    radius = uniform(0.25, 0.45) * places.shape[1]
    flatter = places.new_tensor([max(radius / (uniform(0.6, 1.1) * _height(places)), 1), 1, 1])
    depth = _body(places * flatter, radius, 0.1 * radius)
    wall = chance(0.35) * uniform(-0.6, 1.5) * step(log_uniform(2, radius / 3) - depth)
    return _finished(step(depth) * (1 + wall), places, one_of(2, 5, 10))


def _finished(volume: Tensor, places: Tensor, inserts: int) -> Tensor:
    """With inserts; and now and then held, rounded off, or with flat faces that air or another material lies beyond."""
    side, height = places.shape[1], _height(places)
    for _ in range(inserts):
        inside = step(_body(places, log_uniform(2, side / 4), uniform(0.05, 0.3) * side))
        volume = volume.lerp(volume.new_tensor(one_of(0.0, uniform(0.3, 2))), inside * (volume > 0.2))
    if chance(0.4):
        volume = volume.maximum(_holder(places))
    for sign in 1, -1:
        if chance(0.35):
            face = places @ places.new_tensor([sign, *(one_of(0.0, 0.0, 0.15) * uniform(-1, 1) for _ in range(2))])
            volume = volume * (1 - one_of(1.0, 1.0, uniform(-0.7, 1)) * step(face - uniform(0.4, 0.9) * height))
    return volume * step(_body(places, uniform(0.35, 0.6) * side, 0.0)) if chance(0.25) else volume


def _holder(places: Tensor) -> Tensor:
    """The thin walls of a tube or a couch, which are the same in every slice."""
    side, walls = places.shape[1], torch.zeros_like(places[0, ..., 0])
    radius, turn = side * one_of(uniform(0.3, 0.47), log_uniform(0.5, 3)), uniform(0, 2 * math.pi)
    away = max(radius - uniform(0.15, 0.45) * side, 0) * places.new_tensor([math.cos(turn), math.sin(turn)])
    distance = (places[0, ..., 1:] - away).norm(dim=-1)
    for _ in range(one_of(1, 2, 4)):
        walls = walls.maximum(log_uniform(0.3, 1.5) * step(log_uniform(0.6, 2.5) - (distance - radius).abs()))
        radius += uniform(5, 14)
    return walls


def _height(places: Tensor) -> float:
    """Of the top slice above the middle."""
    return max(float(places[-1, 0, 0, 0]), 1.0)


def _turn(places: Tensor) -> Tensor:
    """A rotation or a mirroring. Half of them keep the faces of things along the grid, as people mount them."""
    axes = torch.eye(3, device=places.device)[torch.randperm(3, device=places.device)]
    tilted = torch.linalg.qr(axes + one_of(0.05, 10.0) * torch.randn_like(axes)).Q
    return tilted * torch.randn_like(axes[0]).sign()


def _field(places: Tensor, width: float) -> Tensor:
    """Smooth noise of about unit variance, with bumps that are about `width` pixels wide each way."""
    spans = (places[-1, -1, -1] - places[0, 0, 0]).tolist()
    knots = torch.randn(1, 1, *(math.ceil(span / width) + 1 for span in spans), device=places.device)
    extents = (places.new_tensor(knots.shape[2:]) - 1).clamp(min=1)
    finer = interpolate(knots, scale_factor=3, mode="trilinear")
    return 1.7 * grid_sample(finer, (2 * places / width / extents).flip(-1)[None], align_corners=True)[0, 0]


def _depth(places: Tensor, width: float) -> Tensor:
    """About how many pixels inside a random lump each place lies."""
    return width / 2 * _field(places, width)


def _body(places: Tensor, radius: float, reach: float) -> Tensor:
    """Likewise for an ellipsoid, a box or a cylinder whose centre is within about `reach` of the middle."""
    centre = places.new_tensor([min(reach, _height(places)), reach, reach]) * (2 * torch.rand_like(places[0, 0, 0]) - 1)
    own = (places - centre) @ (_turn(places) * (0.25 * torch.randn_like(centre)).exp())
    kind = one_of("ellipsoid", "ellipsoid", "ellipsoid", "box", "cylinder")
    if kind == "ellipsoid":
        return radius - own.norm(dim=-1)
    across = own[..., 1:].abs().amax(-1) if kind == "box" else own[..., 1:].norm(dim=-1)
    return 0.8 * radius - across.maximum(own[..., 0].abs())


def _swept(image: Tensor, places: Tensor) -> Tensor:
    """The image in the middle slice. Away from it, each part drifts at a slope of its own, as edges do in a volume."""
    side, slope = len(image), chance(0.9) * log_uniform(0.2, 1.6) * min(LONGEST_DRIFT / _height(places), 1)
    middle = places.mean(0, keepdim=True)
    slopes = torch.stack([_field(middle, side / uniform(2, 8)) for _ in range(2)], -1)
    # As in a real volume, some faces lie nearly flat.
    slopes = slopes * (0.3 + slopes.abs())
    grid = (places[..., 1:] + slope * places[..., :1] * slopes).flip(-1) * 2 / side
    return grid_sample(image.expand(len(grid), 1, -1, -1), grid, align_corners=False)[:, 0]
