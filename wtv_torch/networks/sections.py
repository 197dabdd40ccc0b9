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

    The last `told` inputs are conditions, and are overwritten with those of the sections.
    """
    guess = inputs[:, 0].clone()
    if not (box := _filled_box(guess, measurement.scales.level)):
        return guess
    seen, pilot = inputs.transpose(0, 1)[(slice(None), *box)], measurement.pilot[box]
    guess[box] = 0
    for axis in axes:
        sections = seen.transpose(1, axis + 1)
        for channel, value in enumerate(conditions(measurement, told, pilot.transpose(0, axis)), len(seen) - told):
            sections[channel] = value
        guess[box].add_(infer(sections.transpose(0, 1)).transpose(0, axis), alpha=1 / len(axes))
    return guess


def _filled_box(volume: Tensor, level: Tensor) -> tuple[slice, ...]:
    block = [min(BLOCK, side) for side in volume.shape[1:]]
    places = torch.nonzero(avg_pool2d(volume, block, ceil_mode=True) > AIR * level)
    if not len(places):
        return ()
    ends = zip(places.amin(0).tolist(), places.amax(0).tolist(), (1, *block), strict=True)
    return tuple(slice(max(first * size - MARGIN, 0), (last + 1) * size + MARGIN) for first, last, size in ends)
