"""Noise on a sinogram: the paper's model, and photon counting."""

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import PerSlice, check_finite, check_slices, per_slice


def add_noise(sinogram: Tensor, level: PerSlice, generator: torch.Generator | None = None) -> Tensor:
    """y + level * |y| * z / |z| for each slice, with z standard normal.

    Args:
        sinogram: (..., views, cells).
        level: The noise's norm over the slice's; one number, or one a slice.
        generator: The source of the random numbers.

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

    Returns the noisy sinogram, and the ray weights that suit it: the fractions of photons let through.

    Args:
        sinogram: (..., views, cells).
        photons: Those of a ray that meets nothing; one number, or one a slice.
        attenuation: The factor from the sinogram's values to optical depths.
        generator: The source of the random numbers.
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
