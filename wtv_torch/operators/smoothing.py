"""Gaussian blurs, with the border's values carried on beyond it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def blurred(rows: Tensor, deviation: float) -> Tensor:
    """A blur along the last axis."""
    if not deviation:
        return rows
    reach, length = math.ceil(3 * deviation), rows.shape[-1]
    bell = [math.exp(-((place / deviation) ** 2) / 2) for place in range(-reach, reach + 1)]
    taps = [height / sum(bell) for height in bell]
    padded = pad(rows.reshape(-1, length), (reach, reach), "replicate")
    total = torch.zeros_like(padded[:, :length])
    for first, tap in enumerate(taps):
        total = total.add(padded[:, first : first + length], alpha=tap)
    return total.reshape(rows.shape)


def smoothed(images: Tensor, deviation: float) -> Tensor:
    """A blur along the last two axes."""
    return blurred(blurred(images.mT, deviation).mT, deviation)
