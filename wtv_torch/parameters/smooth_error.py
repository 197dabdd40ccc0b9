"""How much of a scan's error is smooth along the detector, as scatter, hardening and a drifting beam are."""

import torch
from torch import Tensor

from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.solver.scales import LEAST_NOISE, Scales

MOST_SMOOTH_ERROR = 2.0


@torch.no_grad()
def estimate_smooth_error(ramp: DetectorFilter, residual: Tensor, scales: Scales) -> Tensor:
    """`solve`'s smooth_error for each slice, from the weighted residual of a fit that owes nothing to any guess.

    It is 0 while the residual's smooth part is no larger than the scan's error would make it if that were white.
    """
    taps = ramp.taps(residual.shape[-1])
    white_share = float((1 - taps[0]) ** 2 + 2 * (taps[1:] ** 2).sum())
    expected = white_share**0.5 * scales.noise.clamp(min=LEAST_NOISE) * scales.noise_unit
    found = (residual - ramp(residual)).square().mean((-2, -1)).sqrt()
    return ((found / expected - 1) / 3).clamp(0, MOST_SMOOTH_ERROR)


def allowed_smooth_error(found: Tensor, whiteness: Tensor) -> Tensor:
    """A fit absorbs much of a smooth error, so a scan whose error is far from white has more of it than is found."""
    return found + 3 * (1 - whiteness) ** 3
