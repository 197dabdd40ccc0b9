"""Noise on a sinogram: the paper's model, and photon counting."""

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import PerSlice, check_finite, check_slices, per_slice


def add_noise(sinogram: Tensor, level: PerSlice, generator: torch.Generator | None = None) -> Tensor:
    """y + level * |y| * z / |z| for each slice, with z standard normal.

    >>> y = torch.ones(10, 20)
    >>> round(float((add_noise(y, 0.01) - y).norm() / y.norm()), 4)
    0.01
    """
    check_slices("sinogram", sinogram)
    check_finite("sinogram", sinogram)
    levels = per_slice("the noise level", level, sinogram)[..., None, None]
    noise = standard_normal(sinogram, generator)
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


def standard_normal(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Drawn on the generator's device, so that a seed means the same wherever the data are."""
    device = like.device if generator is None else generator.device
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def slice_norm(slices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(slices, dim=(-2, -1), keepdim=True)
