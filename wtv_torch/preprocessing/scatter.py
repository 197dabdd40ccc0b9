"""Scatter in the shadows of metal."""

import torch
from torch import Tensor

from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.preprocessing.windows import windows


def without_scatter(sinogram: Sinogram, floor: float, trust: float = 0.01) -> tuple[Sinogram, Tensor]:
    """With this share of the beam taken off the intensity; and which rays held little else.

    Those, and the rays that graze what stopped them, get the share `trust` of the floor's weight: enough to draw the
    metal, and too little to streak.
    """
    if not floor:
        return sinogram, torch.zeros_like(sinogram.used)
    passed = (-sinogram.values).exp()
    direct, lost = (passed - floor).clamp(min=floor / 2), windows(passed < 2 * floor, 3).any(-1) & sinogram.used
    weights = torch.where(lost, trust * floor, sinogram.weights * (direct / passed.clamp(min=floor)) ** 2)
    return Sinogram(-(direct / (1 - floor)).log(), weights), lost
