"""Image quality, one value a slice."""

import math

import torch
from torch import Tensor

from wtv_torch.core.distance import check_pair, relative_error
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.operators.smoothing import smoothed

SSIM_BORDER = 5


def psnr(image: Tensor, reference: Tensor, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio of each slice, in dB.

    Args:
        image: (..., rows, columns). The result has one value a slice.
        reference: The true images, of the same shape.
        data_range: The range of the values; left out, that of each reference.
    """
    from torchmetrics.functional.image import peak_signal_noise_ratio  # Takes seconds to import.

    image, reference = _over_range(image, reference, data_range)
    return peak_signal_noise_ratio(image, reference, data_range=1.0, dim=(-2, -1), reduction="none")


def ssim(image: Tensor, reference: Tensor, data_range: float | None = None) -> Tensor:
    """The structural similarity of Wang et al. (2004).

    It is NaN for images smaller than its 11 x 11 window.

    Args:
        image: (..., rows, columns). The result has one value a slice.
        reference: The true images, of the same shape.
        data_range: The range of the values; left out, that of each reference.
    """
    from torchmetrics.functional.image import structural_similarity_index_measure  # Takes seconds to import.

    image, reference = _over_range(image, reference, data_range)
    if min(image.shape[-2:]) <= 2 * SSIM_BORDER:
        return image.new_full(image.shape[:-2], math.nan)
    # Variances are small differences of large sums, which the TF32 of a GPU's convolutions would spoil.
    precise = torch.float32 if image.is_mps else torch.float64
    first, second = (stack.to(image.device, precise).reshape(-1, 1, *stack.shape[-2:]) for stack in (image, reference))
    # Only the full map, less its padded border, gives the published measure.
    with full_precision(image):
        _, full = structural_similarity_index_measure(first, second, data_range=1.0, return_full_image=True)
    inner = full[..., SSIM_BORDER:-SSIM_BORDER, SSIM_BORDER:-SSIM_BORDER]
    return inner.mean((-3, -2, -1)).reshape(image.shape[:-2]).to(image.dtype)


def _over_range(image: Tensor, reference: Tensor, data_range: float | None) -> tuple[Tensor, Tensor]:
    check_pair(image, reference)
    if data_range is not None:
        return image / float(data_range), reference / float(data_range)
    span = reference.amax((-2, -1), keepdim=True) - reference.amin((-2, -1), keepdim=True)
    span = span.masked_fill(span == 0, 1)
    return image / span, reference / span


def scores(image: Tensor, reference: Tensor, data_range: float | None = None) -> dict[str, Tensor]:
    return {
        "re": relative_error(image, reference),
        "psnr": psnr(image, reference, data_range),
        "ssim": ssim(image, reference, data_range),
    }


def scan_error(images: Tensor, reference: Tensor, *, whole: bool = False) -> Tensor:
    """Each slice's relative distance from a dense scan's image, or with `whole` that of all together.

    Both are blurred by 0.7 pixels, and taken within 90% of the field of view's radius.
    """
    down, across = (torch.arange(side, device=images.device) - (side - 1) / 2 for side in reference.shape[-2:])
    inside = torch.hypot(across, down[:, None]) < 0.45 * max(reference.shape[-2:])
    found, expected = (smoothed(each, 0.7)[..., inside] for each in (images, reference))
    axis = None if whole else -1
    return (found - expected).norm(dim=axis) / expected.norm(dim=axis).clamp(min=1e-30)
