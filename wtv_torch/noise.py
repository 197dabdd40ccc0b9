"""Noise on a sinogram: the paper's model, photon counting, and an estimate from the data."""

import math

import torch
from torch import Tensor

from wtv_torch.errors import InputError
from wtv_torch.validation import PerSlice, check_finite, check_slices, per_slice

DIFFERENCE_ORDER = 4


def add_noise(sinogram: Tensor, level: PerSlice, generator: torch.Generator | None = None) -> Tensor:
    """y + level * |y| * z / |z| for each slice, with z standard normal.

    >>> y = torch.ones(10, 20)
    >>> round(float((add_noise(y, 0.01) - y).norm() / y.norm()), 4)
    0.01
    """
    check_slices("sinogram", sinogram)
    check_finite("sinogram", sinogram)
    levels = per_slice("the noise level", level, sinogram)[..., None, None]
    device = sinogram.device if generator is None else generator.device
    noise = torch.randn(sinogram.shape, generator=generator, dtype=sinogram.dtype, device=device).to(sinogram.device)
    return sinogram + levels * slice_norm(sinogram) / slice_norm(noise) * noise


def add_photon_noise(
    sinogram: Tensor, photons: PerSlice, attenuation: PerSlice = 1.0, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Count Poisson(photons * exp(-attenuation * y)) photons a ray, and take the logarithm again.

    `attenuation` turns the sinogram's values into optical depths. Returns the noisy sinogram and the ray weights
    that suit it, which are the fractions of photons let through.
    """
    check_slices("sinogram", sinogram)
    check_finite("sinogram", sinogram)
    flat = per_slice("photons", photons, sinogram, positive=True)[..., None, None]
    scale = per_slice("attenuation", attenuation, sinogram, positive=True)[..., None, None]
    expected = flat * torch.exp(-scale * sinogram)
    device = sinogram.device if generator is None else generator.device
    counts = torch.poisson(expected.to(device), generator).to(sinogram.device)
    if not counts.is_meta and (counts == 0).float().mean() > 0.1:
        raise InputError("over a tenth of the rays count no photon: raise the photons or lower the attenuation")
    transmission = counts.clamp(min=0.5) / flat
    return -transmission.log() / scale, transmission


def estimate_noise(sinogram: Tensor, ray_weights: Tensor | None = None) -> Tensor:
    """The noise's standard deviation on a ray of weight 1, for each slice.

    High differences along the detector remove the smooth signal, and their median ignores its edges.
    """
    order = min(DIFFERENCE_ORDER, sinogram.shape[-1] - 1)
    if order == 0:
        return sinogram.new_zeros(sinogram.shape[:-2])
    rough = sinogram.diff(order, dim=-1).abs()
    if ray_weights is not None:
        weakest = ray_weights.unfold(-1, order + 1, 1).amin(-1)
        rough = rough * ray_weights.unfold(-1, order + 1, 1).mean(-1).sqrt()
        rough = rough.masked_fill(weakest == 0, math.nan)
    # Exact zeros come from air that was clipped or padded, and say nothing of the noise.
    typical = rough.masked_fill(rough == 0, math.nan).flatten(-2).nanmedian(-1).values.nan_to_num(0)
    return typical / (0.6745 * math.sqrt(math.comb(2 * order, order)))


def slice_norm(slices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(slices, dim=(-2, -1), keepdim=True)
