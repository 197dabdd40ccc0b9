"""Rays that few photons reached: the bias of their logarithm, and starvation."""

import torch
from torch import Tensor

from wtv_torch.core.medians import median
from wtv_torch.preprocessing.sinogram import RAYS, Sinogram, is_nothing
from wtv_torch.preprocessing.windows import running_median, windows

FEW, FEWEST = 30, 5
"""Photons. Weighing a ray by its own count lowers it by about one over that count, and the logarithm of the fewest
means nothing."""


def is_counted(sinogram: Sinogram) -> Tensor:
    """(..., 1, 1): whether a slice comes from counts. Its weights are then the transmission, up to a gain."""
    step = -(-sinogram.values.shape[-2] // 32)
    values, weights = sinogram.values[..., ::step, :], sinogram.weights[..., ::step, :]
    dimming = -weights.log().diff(dim=-2).nan_to_num(posinf=0, neginf=0)
    mismatch = (dimming * (values.diff(dim=-2) - dimming)).sum(RAYS, keepdim=True)
    return mismatch.abs() < 0.2 * dimming.square().sum(RAYS, keepdim=True)


def photons_of(sinogram: Sinogram) -> Tensor:
    """How many each ray had, if the slice `is_counted`."""
    return sinogram.noise.clamp(min=1e-6) ** -2


def with_few_counts(sinogram: Sinogram) -> tuple[Sinogram, Tensor]:
    """One step of Poisson's likelihood from the mean of the rays around each, and which rays took it.

    The step is linear in the count, even at 0.
    """

    def around(values: Tensor) -> Tensor:
        return windows(windows(values, 5).sum(-1).mT, 5).sum(-1).mT

    def total(values: Tensor) -> Tensor:
        return values.sum(RAYS, keepdim=True)

    counts, live = photons_of(sinogram), sinogram.live.expand_as(sinogram.values)
    is_dim = is_counted(sinogram) & (total((counts <= FEW) & live) >= 0.05 * total(live))
    if is_nothing(is_dim):
        return sinogram, is_dim.expand_as(live)
    passed = (-sinogram.values).exp().where(sinogram.used, 0)
    beam = (counts.sum(-2, keepdim=True) / passed.sum(-2, keepdim=True).clamp(min=1e-30)).expand_as(counts)
    expected = beam * around(counts) / around(beam).clamp(min=1e-30)
    # An edge is no noise.
    is_even = around((counts - expected) ** 2 / expected.clamp(min=0.1)) < 2.5 * 25
    few = is_dim & is_even & (expected > 0.2) & (expected < FEW)
    few &= total(few) >= 0.02 * few.shape[-2:].numel()
    values = torch.where(few, (beam / expected).log() + 1 - counts / expected, sinogram.values)
    return Sinogram(values, torch.where(few, expected * total(sinogram.weights) / total(counts), sinogram.weights)), few


def starved_rays(sinogram: Sinogram) -> Tensor:
    """Those that the object all but stopped, in more than two views."""
    weights = sinogram.weights
    dark = 0.01 * median(weights.amax(-1, keepdim=True), -2)
    if is_nothing(is_dark := weights < dark):
        return is_dark
    # A ray that was lost for another reason has bright neighbours.
    lost = (running_median(weights, 3) < dark) & (sinogram.values > 0.5 * sinogram.contrast)
    lost &= ~sinogram.used | (is_counted(sinogram) & (photons_of(sinogram) < FEWEST))
    lost &= sinogram.live & sinogram.used.any(-1, keepdim=True)
    return lost & (lost.any(-1, keepdim=True).sum(-2, keepdim=True) > 2)
