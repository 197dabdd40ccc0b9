"""Structures to plant in an object: what a reader of the image must not miss, nor be shown when it is not there."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from wtv_torch import gradient_magnitude
from wtv_torch.simulation.scanner import FINENESS
from wtv_torch.solver.scales import image_level

Shape = Callable[[Tensor, Tensor], Tensor]
STRUCTURES: dict[str, tuple[float, int, Shape]] = {
    "large faint lesion": (0.03, 12, lambda down, right: torch.hypot(down, right) < 12),
    "star": (0.3, 11, lambda down, right: torch.hypot(down, right) < 7 + 4 * torch.cos(5 * torch.atan2(down, right))),
    "fine crack": (
        -0.5,
        10,
        lambda down, right: ((down - 0.5 * right - (right / 3).sin()).abs() < 0.45) & (right.abs() < 9),
    ),
    "small lesion": (0.1, 3, lambda down, right: torch.hypot(down, right) < 3),
}
"""The contrast as a share of the object's level, the reach in pixels, and the shape. In a body 0.1 is about 100 HU."""


def planted(images: Tensor) -> dict[str, Tensor]:
    """Each structure on the fine grid, in the most even material of each image. They take turns at the best place."""
    level, side = image_level(images), FINENESS * images.shape[-1]
    smooth = avg_pool2d(images[:, None], 5, 1, 2)[:, 0]
    unfit = gradient_magnitude(smooth) / level + (smooth / level - 1).abs().clamp(min=0.3)
    room = avg_pool2d(unfit[:, None], 21, 1, 10, count_include_pad=False)[:, 0]
    fine = (torch.arange(side, device=images.device) + 0.5) / FINENESS - 0.5
    found, names = {name: images.new_zeros(len(images), side, side) for name in STRUCTURES}, list(STRUCTURES)
    for index, cost in enumerate(room):
        for turn in range(len(names)):
            name = names[(index + turn) % len(names)]
            (contrast, reach, shape), (row, column) = STRUCTURES[name], divmod(int(cost.argmin()), cost.shape[1])
            down, right = fine[:, None] - row, fine - column
            found[name][index] = contrast * level[index] * shape(*torch.broadcast_tensors(down, right))
            cost[torch.hypot(down, right)[::FINENESS, ::FINENESS] < reach + 16] = math.inf
    return found
