"""A network for slices, on a volume. What a pass over the slices misses shows in sections that stand upright."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from wtv_torch.networks.inputs import conditions
from wtv_torch.parameters.measurement import Measurement

AIR = 0.02
"""As a share of the object's level."""
BLOCK, MARGIN = 4, 6
"""In pixels: over which air is told from noise, and how much of it the network is shown."""
RUN = 12
"""So many sections share a box about the object."""
FEWEST_SLICES, MOST_STRETCH = 12, 1.6
"""Of a volume whose upright sections look like slices."""
Infer = Callable[[Tensor], Tensor]
"""From a pass's inputs to its guess."""


def last_axes(measurement: Measurement, passes: int) -> list[int]:
    """The axes across which the last pass cuts the volume. On a climb's large grids a second would not pay."""
    depth = measurement.projector.depth
    assert depth is not None
    if passes == 1 or depth.slices < FEWEST_SLICES or max(depth.coupling, 1 / depth.coupling) > MOST_STRETCH:
        return [0]
    return [1] if measurement.coarse else [1, 2]


def in_sections(infer: Infer, measurement: Measurement, told: int, axes: list[int], inputs: Tensor) -> Tensor:
    """The mean of the guesses across these axes. The air around the object stays as the first input has it.

    The last `told` inputs are conditions, and those of the sections take their place.
    """
    start, level = inputs[:, 0], measurement.scales.level
    guess = start.clone()
    for axis in axes:
        volumes = inputs.transpose(0, 1), measurement.pilot, start, guess
        runs = (each.transpose(-3, axis - 3).split(RUN, -3) for each in volumes)
        for seen, pilot, before, after in zip(*runs, strict=True):
            if box := _filled_box(before, level):
                images = seen[(slice(len(seen) - told), *box)].unbind()
                sections = torch.stack([*images, *conditions(measurement, told, pilot[box])], 1)
                after[box].add_(infer(sections) - before[box], alpha=1 / len(axes))
    return guess


def _filled_box(volume: Tensor, level: Tensor) -> tuple[slice, ...]:
    block = [min(BLOCK, side) for side in volume.shape[1:]]
    places = torch.nonzero(avg_pool2d(volume, block, ceil_mode=True) > AIR * level)
    if not len(places):
        return ()
    ends = zip(places.amin(0).tolist(), places.amax(0).tolist(), (1, *block), strict=True)
    return tuple(slice(max(first * size - MARGIN, 0), (last + 1) * size + MARGIN) for first, last, size in ends)
