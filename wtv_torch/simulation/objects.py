"""Random objects of the kinds that laboratories scan: parts and samples, with holes, cracks, wires and metal."""

import math

import torch
from torch import Tensor

from wtv_torch.operators.smoothing import smoothed
from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.phantoms import random_phantom
from wtv_torch.simulation.textures import field, places, random_material, step


def random_object(side: int, *, varied: bool = False) -> Tensor:
    """A (side, side) image on the CPU whose material is about 1, from torch's global generator.

    `varied` adds small objects, faint holders and fringes, for training. The benchmarks' seeds are for draws without.
    """
    radius = uniform(0.5, 0.98) if chance(0.93) else 2.0
    if varied and radius < 1 and chance(0.125):
        radius = uniform(0.15, 0.5)
    depth = outline(side, radius, (uniform(-1, 1) * max(0.95 - radius, 0), 0))
    image = random_material(side) * step(depth)
    if chance(0.25):
        wall = step(depth) * step(log_uniform(2, side / 8) * (1 + uniform(0, 0.3) * field(side, 6)) - depth)
        image = torch.lerp(image * one_of(0.0, 1.0, uniform(0.1, 0.6)), torch.tensor(uniform(0.5, 1.5)), wall)
    if chance(0.12):
        image = image * 0.0
    elif varied and chance(0.15):
        image = log_uniform(0.03, 0.35) * one_of(image, step(depth), step(depth))
    for _ in range(one_of(0, 1, 2, 4, 7) if image.any() else one_of(2, 4, 8)):
        _add_part(image, min(radius, 1), may_be_hole=bool(image.mean() > 0.1 and (not varied or image.max() > 0.4)))
    if chance(0.3):
        image = image * (1 - lines(side, log_uniform(0.5, 4), branched=True))
    if chance(0.12):
        image = image + log_uniform(0.3, 3) * lines(side, log_uniform(0.6, 3), branched=False) * step(depth)
    if chance(0.15):
        _add_metal(image, min(radius, 1))
    if chance(0.2):
        distance = torch.hypot(*places(side)) * side / 2
        tube = step(log_uniform(1, side / 30) - (distance - uniform(min(radius, 0.9), 0.93) * side / 2).abs())
        image = torch.lerp(image, torch.tensor(log_uniform(0.1, 1.3)), tube)
    is_filled = image.mean() > (0.004 if varied else 0.01)
    return _as_scanned(image, may_refract=varied) if is_filled else random_object(side, varied=varied)


def random_drawing(side: int) -> Tensor:
    """A phantom whose edges are one pixel wide, from torch's global generator."""
    return random_phantom(side, int(torch.randint(2**31, (), device="cpu")), 0)


def outline(side: int, radius: float, centre: tuple[float, float] = (0, 0)) -> Tensor:
    """How many pixels inside a disc, an ellipse, a polygon, a gear or a lump each pixel lies."""
    across, down = (place - middle for place, middle in zip(places(side), centre, strict=True))
    down = down / one_of(1.0, uniform(0.35, 1))
    distance, angle = torch.hypot(across, down), torch.atan2(down, across)
    kind = one_of("round", "round", "polygon", "polygon", "lump", "lump", "gear")
    if kind == "polygon":
        sector = 2 * math.pi / one_of(3, 4, 4, 4, 5, 6, 8)
        return (radius * math.cos(sector / 2) - distance * (angle % sector - sector / 2).cos()) * side / 2
    if kind == "gear":
        teeth = (3 * (one_of(3, 5, 8, 13, 24) * angle).sin() + uniform(-2, 2)).clamp(0, 1)
        radius = radius * (1 - uniform(0.05, 0.35) * teeth)  # type: ignore[assignment]
    if kind == "lump":
        distance = distance * (1.15 + uniform(0.04, 0.2) * field(side, uniform(3, 7), one_of(1, 3, 5))).clamp(min=1)
    return (radius - distance) * side / 2


def _add_part(image: Tensor, reach: float, *, may_be_hole: bool) -> None:
    """A hole, a faint insert, or a piece of another material."""
    side = len(image)
    width = max(round(side * reach * log_uniform(0.03 if may_be_hole else 0.15, 0.6)), 4)
    top, left = (round((side - width) * (0.5 + 0.4 * reach * uniform(-1, 1))) for _ in range(2))
    region, inside = image[top : top + width, left : left + width], step(outline(width, 0.9))
    kind = one_of("hole", "hole", "faint", "piece") if may_be_hole else "piece"
    if kind == "piece":
        region.lerp_(log_uniform(0.3, 2) * random_material(width), inside)
    else:
        region *= 1 + inside * (-1 if kind == "hole" else one_of(-1, 1) * log_uniform(0.02, 0.3))


def lines(side: int, width: float, *, branched: bool) -> Tensor:
    """Stretches of a random field's contour, `width` pixels wide."""
    heights = field(side, uniform(2, 6), 5 if branched else 1, 0.45)
    slope = torch.hypot(*torch.gradient(heights)).clamp(min=1e-6)
    thickness = width * (field(side, uniform(3, 6)) + uniform(-0.5, 0.7)).clamp(0, 1)
    return step(thickness / 2 - heights.abs() / slope) * thickness.clamp(max=1)


def _add_metal(image: Tensor, reach: float) -> None:
    side, density = len(image), log_uniform(2, 8)
    for _ in range(one_of(1, 2, 5, 15)):
        width = max(round(log_uniform(3, side / 20)), 3)
        top, left = (round((side - width) * (0.5 + 0.35 * reach * uniform(-1, 1))) for _ in range(2))
        image[top : top + width, left : left + width].lerp_(torch.tensor(density), step(outline(width, 0.7)))


def _as_scanned(image: Tensor, *, may_refract: bool) -> Tensor:
    """No scanner resolves a perfect edge, and few materials are perfectly even."""
    image = smoothed(image, one_of(0.0, uniform(0.4, 1.2), uniform(0.8, 2.2)))
    if may_refract and chance(0.15):
        # Refraction draws a bright and a dark fringe along each edge.
        image = (image + log_uniform(0.3, 2) * (image - smoothed(image, uniform(1, 3)))).clamp(min=0)
    if chance(0.4):
        grain = field(len(image), len(image) / uniform(1.5, 4))
        image = image + log_uniform(0.005, 0.08) * grain * (image + one_of(0.0, 0.3)).clamp(max=1).sqrt()
    return image.clamp(min=0)
