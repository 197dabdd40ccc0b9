"""Which slices hold an object."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, avg_pool1d, avg_pool2d


@torch.no_grad()
def holds_object(sinogram: Tensor) -> Tensor:
    """For each of (slices, views, cells), how far its shadows stand out; 0 if it may be all noise and stripes.

    It does not depend on what air reads.
    """
    if sinogram.shape[-1] < 12:
        return sinogram.mean((-2, -1)).clamp(min=0)
    width = max(1, sinogram.shape[-1] // 64)
    # The median of three removes what single cells do.
    before, own, after = sinogram[..., :-2], sinogram[..., 1:-1], sinogram[..., 2:]
    steady = own.clamp(torch.minimum(before, after), torch.maximum(before, after))
    fine = _contrast(avg_pool1d(steady, width), -(-3 // width))
    # Noise that hides a faint object in each ray does not hide it in a patch of them.
    patch = min(4, steady.shape[-2]), max(steady.shape[-1] // 16, 1)
    return torch.where(fine > 0, fine, _contrast(avg_pool2d(steady, patch), -(-3 // patch[1])))


def _contrast(smooth: Tensor, step: int) -> Tensor:
    """Or 0, if noise would give as much. Cells that are `step` apart have their own noise."""
    contrast = (smooth.amax(-1) - smooth.amin(-1)).mean(-1)
    noise = smooth[..., ::step].diff(2).abs().flatten(1).sort().values
    return contrast * (contrast > 8 * noise[:, noise.shape[1] // 2] / 1.65)


@torch.no_grad()
def is_blank(sinogram: Tensor) -> Tensor:
    """Whether each slice is noise about a level near 0, with no shadow in any view and none in their mean."""
    spread, rays = sinogram.std((-2, -1), correction=0), sinogram[0].numel()
    profile = adaptive_avg_pool1d(sinogram.mean(-2), 8)
    is_flat = profile.amax(-1) - profile.amin(-1) <= spread * (0.1 + 7 * (8 / rays) ** 0.5)
    is_low = (sinogram.mean((-2, -1)).abs() <= spread) & (sinogram.amax(-1).mean(-1) <= 5.5 * spread)
    return is_flat & is_low & (holds_object(sinogram) == 0) & (rays >= 400)


def are_neighbours(pairs: Tensor, contrast: float = 0.0) -> bool:
    """Whether the two slices in each of (pairs, 2, views, cells) are alike, and more so than those of other pairs.

    In an object of this `contrast` that hardly changes with height, all are alike.
    """
    coarse = adaptive_avg_pool1d(pairs.flatten(0, 1), 32).unflatten(0, (-1, 2))
    near, far = (coarse[:, 0] - other for other in (coarse[:, 1], coarse[:, 1].roll(1, 0)))
    return bool(near.abs().mean() < max(0.5 * far.abs().mean(), 0.02 * contrast))


def spread_evenly(contrasts: Tensor, count: int) -> list[int]:
    """Up to `count` of the slices with a good share of the greatest contrast, from the first of them to the last."""
    if not contrasts.amax() > 0:
        return []
    rich = (contrasts >= 0.25 * contrasts.amax()).nonzero().flatten().tolist()
    count = min(count, len(rich))
    return [rich[(2 * part + 1) * len(rich) // (2 * count)] for part in range(count)]
