"""How much of a scan's error is smooth along the detector, as scatter, hardening and a drifting beam are."""

import torch
from torch import Tensor

from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.solver.scales import LEAST_NOISE, Scales

LEAST_SMOOTH_ERROR, MOST_SMOOTH_ERROR = 0.02, 2.0
"""With none, the broad levels of a dense scan swing for twice as many iterations behind rays of little weight."""


@torch.no_grad()
def estimate_smoothness(ramp: DetectorFilter, residual: Tensor, scales: Scales) -> Tensor:
    """The smooth part of each slice's weighted residual, over what the scan's error would leave there if it were white.

    The fit must owe nothing to any guess.
    """
    taps = ramp.taps(residual.shape[-1])
    white_share = float((1 - taps[0]) ** 2 + 2 * (taps[1:] ** 2).sum())
    expected = white_share**0.5 * scales.noise.clamp(min=LEAST_NOISE) * scales.noise_unit
    return (residual - ramp(residual)).square().mean((-2, -1)).sqrt() / expected


def shown_smooth_error(smoothness: Tensor) -> Tensor:
    """`solve`'s smooth_error, as far as the residual shows one."""
    return ((smoothness - 1) / 3).clamp(0, MOST_SMOOTH_ERROR)


def allowed_smooth_error(smoothness: Tensor, whiteness: Tensor) -> Tensor:
    """A fit absorbs much of a smooth error, so a scan whose error is far from white has more of it than is shown.

    But it has none if the noise alone explains the smooth part. What is not white is then finer than the pixels.
    """
    hidden = 3 * (1 - whiteness / smoothness.clamp(max=1).maximum(whiteness)) ** 3
    return (shown_smooth_error(smoothness) + hidden).clamp(min=LEAST_SMOOTH_ERROR)
