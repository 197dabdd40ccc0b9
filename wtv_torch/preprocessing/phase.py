"""Phase contrast by free propagation: the bright fringe outside every edge, and Paganin's filter, which undoes it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.errors import InputError
from wtv_torch.preprocessing.sinogram import Sinogram

REACH = 6
"""In lengths of the filter, whose kernel falls exponentially."""
CERTAINTY, FAINTEST = 4, 0.02
"""A ray differs from air by so many standard deviations of its noise, and by this share of the contrast."""
EDGE = 0.1
"""The share of the contrast at which a shadow begins."""
FRINGES = "the object's edges have bright fringes, as from phase contrast, which draw false rims; give --phase auto"


def retrieved(sinogram: Tensor, cells: float, rows: float = 0.0) -> Tensor:
    """(rows, views, cells) under the filter 1 / (1 - L² ∇²) of the intensity, with L given along both axes."""
    down, across = (math.ceil(REACH * length) for length in (rows, cells))

    def filtered(views: Tensor) -> Tensor:
        padded = pad(views.neg().exp().transpose(0, 1), (across, across, down, down), "replicate")
        upright, level = torch.fft.fftfreq(padded.shape[1])[:, None], torch.fft.rfftfreq(padded.shape[2])
        response = 1 / (1 + (2 * math.pi) ** 2 * ((rows * upright) ** 2 + (cells * level) ** 2))
        smooth = torch.fft.irfft2(torch.fft.rfft2(padded) * response.to(padded), padded.shape[1:])
        return smooth[:, down : down + len(views), across : across + views.shape[2]].transpose(0, 1)

    parts = sinogram.split(max(1, 2**22 // ((len(sinogram) + 2 * down) * (sinogram.shape[2] + 2 * across))), 1)
    return torch.cat([filtered(part) for part in parts], 1).clamp(min=1e-6).log().neg()


def beside_fringes(sinogram: Sinogram) -> np.ndarray | None:
    """Which rays are air just outside a fringe; None unless most views have one before their shadow."""
    values, cells = sinogram.values, np.arange(sinogram.values.shape[1])
    least, width = np.maximum(CERTAINTY * sinogram.noise, FAINTEST * sinogram.contrast), max(6, len(cells) // 50)
    found = np.zeros(values.shape, bool)
    for order in slice(None), slice(None, None, -1):
        depths = values[:, order]
        shadow = (depths > np.maximum(least[:, order], EDGE * sinogram.contrast)).argmax(1)[:, None]
        near, further = ((shadow - 1 - cells) // width == step for step in (0, 1))
        # The air further out tells how bright stripes and noise that is not white can make it.
        usual = np.abs(depths * further).max(1, keepdims=True)
        bright = (depths < -least[:, order]) & near & ((depths * near).min(1, keepdims=True) < -2 * usual)
        first = bright.argmax(1)[:, None]
        found[:, order] |= (cells == first - 2) & bright.any(1)[:, None]
    return found if found.any(1).mean() > 0.5 else None


def estimate_length(slices: Sequence[Sinogram]) -> float:
    """In cells. Under a shorter filter the air beside the object stays bright, and under a longer one it darkens."""
    seen = [(each, air) for each in slices if (air := beside_fringes(each)) is not None]
    if not seen:
        raise InputError("--phase auto needs a bright fringe between the object and air, and found none; give a length")
    values, air = torch.from_numpy(np.stack([each.values for each, _ in seen])), np.stack([air for _, air in seen])
    low, high = 0.2, values.shape[-1] / 8
    while high > 1.003 * low:
        length = math.sqrt(low * high)
        low, high = (length, high) if retrieved(values, length).numpy()[air].mean() < 0 else (low, length)
    return low
