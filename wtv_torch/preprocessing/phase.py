"""Paganin's filter, which undoes the fringes of phase contrast by free propagation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

REACH = 6
"""In lengths of the filter, whose kernel falls exponentially."""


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
