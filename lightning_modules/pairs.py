"""What a network is shown for a scan, and what it should answer."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from wtv_torch import Measurement
from wtv_torch.networks import Model
from wtv_torch.operators.levels import SMALL_SIDE, Level
from wtv_torch.parameters.measurement import Coarse
from wtv_torch.preprocessing.grid import middle
from wtv_torch.simulation.draws import chance
from wtv_torch.solver.scales import image_level

VOLUMES = 0.25
"""The share of scans that stand for volumes, whose climb starts on a grid half as wide."""


@torch.no_grad()
def training_pairs(model: Model, measurement: Measurement, *, climbs: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """For each pass, its inputs with the truth as a last channel, over the image's level; and their loss weights."""
    largest = (SMALL_SIDE // 2 if chance(VOLUMES) else SMALL_SIDE) if climbs else None
    for seen, inputs in _passes(model, measurement, largest):
        assert seen.reference is not None
        stacks = torch.cat([inputs, seen.reference[:, None]], dim=1)
        level = image_level(stacks[:, :1])
        stacks = middle(stacks, seen.asked_shape or seen.projector.geometry.image_shape) / level.masked_fill(
            level == 0, 1
        )
        # Errors count against the input's own, or the hardest protocols of a mixture would drown the rest.
        error = (stacks[:, :1] - stacks[:, -1:]).square().mean((-2, -1), keepdim=True).sqrt()
        yield stacks, 1 / error.clamp(min=0.01)


def _passes(model: Model, measurement: Measurement, largest: int | None) -> Iterator[tuple[Measurement, Tensor]]:
    """As a job makes them: over `largest`, from coarse to fine. A correction stands in for a level's solve."""
    rows, columns = measurement.projector.geometry.image_shape
    if largest and max(rows, columns) > largest and rows % 2 == columns % 2 == 0:
        assert measurement.reference is not None
        level, asked = Level(measurement.projector, 2), measurement.asked_shape
        coarse = replace(
            measurement.on_level(level),
            reference=avg_pool2d(measurement.reference, 2),
            asked_shape=asked and (asked[0] // 4 * 2 + rows // 2 % 2, asked[1] // 4 * 2 + columns // 2 % 2),
        )
        yield from (below := list(_passes(model, coarse, largest)))
        coarse, inputs = below[-1]
        image = coarse.corrected(model.from_inputs(inputs))
        measurement = replace(measurement, coarse=Coarse(level.images(image), level.images(coarse.pilot)))
    yield from ((measurement, inputs) for inputs in model.inputs_by_pass(measurement))
