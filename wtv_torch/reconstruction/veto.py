"""Let the data strike out the parts of a guess that they contradict."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from wtv_torch.parameters.measurement import Measurement

NOISE_ALLOWANCE = 0.5
"""In units of `Scales.noise`: about five standard deviations of the smoothed FBP of pure noise."""
LEAST_ALLOWANCE = 0.04
"""As a share of the object's level: what a good guess may leave unexplained even when there is no noise."""
REACH = 9


def vetted(measurement: Measurement, guess: Tensor, sinogram: Tensor, smooth_error: Tensor | None) -> Tensor:
    """The guess, with early-stopped TV in its place wherever it explains the sinogram worse than noise allows.

    An anchor or an edge field would hand on part of any structure that the guess invents. Such a structure shows
    in the FBP of the guess's residual, unless it is too faint for these data to tell.
    """
    scales = measurement.scales
    allowance = scales.level * ((NOISE_ALLOWANCE * scales.noise) ** 2 + LEAST_ALLOWANCE**2).sqrt()
    judge = replace(measurement, sinogram=sinogram)
    mismatch = _smooth(judge.leftover(guess, smooth_error)[:, None], 3).abs() / allowance[:, None, None, None]
    doubt = (2 * mismatch - 2).clamp(0, 1)
    for window in (1, REACH), (REACH, 1):
        doubt = max_pool2d(doubt, window, stride=1, padding=[side // 2 for side in window])
    return torch.lerp(guess, measurement.pilot, _smooth(doubt, 3)[:, 0])


def _smooth(images: Tensor, width: int) -> Tensor:
    for _ in range(2):
        images = avg_pool2d(torch.nn.functional.pad(images, [width // 2] * 4, "replicate"), width, stride=1)
    return images
