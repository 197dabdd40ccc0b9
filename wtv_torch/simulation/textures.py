"""Random materials: what fills an object. Each is a (side, side) image with values of about 0 to 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform


def places(side: int) -> tuple[Tensor, Tensor]:
    """Each pixel's two coordinates along axes that are turned at random, with the image's sides at -1 and 1."""
    line, angle = torch.linspace(-1, 1, side), uniform(0, 2 * math.pi)
    cosine, sine = math.cos(angle), math.sin(angle)
    return cosine * line + sine * line[:, None], cosine * line[:, None] - sine * line


def field(side: int, features: float, octaves: int = 1, falloff: float = 0.5) -> Tensor:
    """Smooth noise of unit variance, with about `features` bumps across, and finer octaves on top."""
    total = torch.zeros(side, side)
    for octave in range(octaves):
        knots = min(max(round(features * 2**octave), 2), side)
        total += falloff**octave * interpolate(torch.randn(1, 1, knots, knots), side, mode="bicubic")[0, 0]
    return (total - total.mean()) / total.std().clamp(min=1e-6)


def step(distance: Tensor) -> Tensor:
    """1 where a distance in pixels is positive and 0 where it is negative, with partial volumes in between."""
    return (distance + 0.5).clamp(0, 1)


def _cells(side: int, width: float, stretch: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """Voronoi cells of that width in pixels: the distances to the nearest two centres, and a random number a cell."""
    warp = uniform(0, 0.25)
    across, down = (place * side / 2 / width + warp * field(side, side / width) for place in places(side))
    across, down = across / stretch + side / width + 3, down + side / width + 3
    count = int(max(across.max(), down.max())) + 3
    centres = torch.rand(count * count, 3)
    centres[:, :2] = 0.5 + (centres[:, :2] - 0.5) * one_of(0.2, 0.7, 1.0, 1.0)
    home, across, down = across.int() * count + down.int(), across.frac(), down.frac()
    nearest, second, number = torch.full((3, side, side), 9.0)
    for right in -1, 0, 1:
        for below in -1, 0, 1:
            x, y, own = torch.nn.functional.embedding(home + right * count + below, centres).unbind(-1)
            distance = (x + right - across).square_() + (y + below - down).square_()
            number = torch.where(distance < nearest, own, number)
            second = torch.minimum(second, torch.maximum(nearest, distance))
            nearest = torch.minimum(nearest, distance)
    return nearest.sqrt() * width, second.sqrt() * width, number


def solid(side: int) -> Tensor:
    return torch.ones(side, side)


def cloudy(side: int) -> Tensor:
    return 1 + log_uniform(0.01, 0.3) * field(side, log_uniform(3, 30), 5, uniform(0.4, 0.9))


def grains(side: int) -> Tensor:
    width = log_uniform(10, 90)
    nearest, second, number = _cells(side, width, log_uniform(1, 2))
    phases = one_of(1, 2, 3, 50)
    greys = 1 - log_uniform(0.08, 0.7) * (number * phases).floor() / phases
    inside = step((second - nearest) / 2 - width * uniform(0, 0.12) * (number * 37).frac())
    if chance(0.5):
        inside = inside * step(width * (uniform(0.25, 0.55) + 0.3 * (number * 91).frac()) - nearest)
    return torch.lerp(one_of(0.0, uniform(0.2, 0.9)) * cloudy(side), greys, inside)


def pores(side: int) -> Tensor:
    width = log_uniform(10, 80)
    nearest, _, number = _cells(side, width, log_uniform(1, 1.7))
    inside = step(width * uniform(0.15, 0.5) * number ** log_uniform(0.5, 12) - nearest - 0.5)
    return 1 + inside * one_of(-1.0, -1.0, uniform(-0.5, 1.5))


def foam(side: int) -> Tensor:
    width = log_uniform(16, 110)
    nearest, second, _ = _cells(side, width, log_uniform(1, 1.5))
    walls = step(log_uniform(0.5, 0.12 * width) - (second - nearest) / 2)
    return torch.maximum(walls, step(nearest - width * uniform(0.45, 0.9))).clamp(min=one_of(0.0, uniform(0, 0.9)))


def fibres(side: int) -> Tensor:
    width = log_uniform(7, 30)
    nearest, _, _ = _cells(side, width, one_of(1.0, log_uniform(3, 25)))
    return step(width * uniform(0.2, 0.45) - nearest).clamp(min=one_of(0.0, uniform(0.2, 0.8)))


def layers(side: int) -> Tensor:
    """Flat, or wound about the centre."""
    across, down = (place * side / 2 for place in places(side))
    period = log_uniform(8, 90)
    depth = across if chance(0.5) else torch.hypot(across, down) + period * torch.atan2(down, across) / (2 * math.pi)
    depth = depth + log_uniform(0.2, 15) * field(side, log_uniform(2, 10))
    greys = uniform(0, 0.8) + torch.rand(one_of(2, 3, 4))
    return greys[(depth / period * len(greys)).floor().long() % len(greys)] / greys.max()


def lattice(side: int) -> Tensor:
    """A regular pattern of bars, struts or dots, as in printed parts, catalysts and test charts."""
    across, down = (place * side / 2 for place in places(side))
    period, turns = log_uniform(10, 90), one_of((0,), (0, 90), (0, 90), (0, 60, 120))
    waves = [(across * math.cos(math.radians(turn)) + down * math.sin(math.radians(turn))) / period for turn in turns]
    gaps = torch.stack([(wave % 1 - 0.5).abs() * period for wave in waves])
    walls = step(log_uniform(0.5, 0.25 * period) - (gaps.amin(0) if chance(0.6) else gaps.square().mean(0).sqrt()))
    return (walls if chance(0.7) else 1 - walls).clamp(min=one_of(0.0, uniform(0.1, 0.8)))


def sponge(side: int) -> Tensor:
    """Two phases that wind through each other, as in bone, rock and alloys."""
    width = log_uniform(6, 70)
    heights = field(side, side / width, one_of(1, 2, 4), uniform(0.25, 0.6))
    heights = uniform(0.15, 0.6) - heights.abs() if chance(0.3) else heights + uniform(-1, 2)
    return step(heights * width / 2).clamp(min=one_of(0.0, uniform(0.2, 0.9)))


TEXTURES: tuple[Callable[[int], Tensor], ...] = (
    cloudy,
    grains,
    grains,
    pores,
    pores,
    foam,
    fibres,
    layers,
    lattice,
    sponge,
    sponge,
)


def random_material(side: int) -> Tensor:
    """Solid, one texture, or one inside another."""
    if chance(0.3):
        return solid(side)
    material = one_of(*TEXTURES)(side)
    if chance(0.3):
        material = material * torch.lerp(solid(side), one_of(cloudy, pores, sponge)(side), uniform(0.2, 1))
    return material.clamp(min=0)
