"""What a network is shown for a scan, and what it should answer."""

from collections.abc import Iterator

import torch
from torch import Tensor

from wtv_torch import Measurement
from wtv_torch.networks import Model
from wtv_torch.preprocessing.grid import middle
from wtv_torch.solver.scales import image_level


@torch.no_grad()
def training_pairs(model: Model, seen: Measurement) -> Iterator[tuple[Tensor, Tensor]]:
    """For each pass, its inputs with the truth as a last channel, over the image's level; and their loss weights."""
    assert seen.reference is not None
    for inputs in model.inputs_by_pass(seen):
        stacks = torch.cat([inputs, seen.reference[:, None]], dim=1)
        level = image_level(stacks[:, :1])
        stacks = middle(stacks, seen.asked_shape or seen.projector.geometry.image_shape) / level.masked_fill(
            level == 0, 1
        )
        # Errors count against the input's own, or the hardest protocols of a mixture would drown the rest.
        error = (stacks[:, :1] - stacks[:, -1:]).square().mean((-2, -1), keepdim=True).sqrt()
        yield stacks, 1 / error.clamp(min=0.01)
