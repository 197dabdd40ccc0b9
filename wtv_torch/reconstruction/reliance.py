"""Where an image rests on the guess, and not on the data."""

import torch
from torch import Tensor

from wtv_torch.operators.smoothing import smoothed
from wtv_torch.parameters.measurement import Measurement

REACH = 1.5


@torch.no_grad()
def reliance(measurement: Measurement, image: Tensor) -> Tensor:
    """The local size of the image's difference from the pilot, over the object's level.

    Both fit the data, and the pilot knows nothing else. What sets them apart is therefore the guess's doing.
    """
    difference = (image - measurement.pilot) / measurement.scales.level[:, None, None]
    return smoothed(difference.square(), REACH).sqrt()
