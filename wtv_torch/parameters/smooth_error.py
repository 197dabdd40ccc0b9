"""How much of a scan's error is smooth along the detector, as scatter, hardening and a drifting beam are."""

import torch
from torch import Tensor

from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.solver.scales import LEAST_NOISE


@torch.no_grad()
def estimate_smoothness(scan: Measurement) -> Tensor:
    """The smooth part of each slice's residual under quick TV, over what a white error would leave there."""
    ramp, roots = (
        DetectorFilter.ramp(scan.projector.geometry),
        1 if scan.ray_weights is None else scan.ray_weights.sqrt(),
    )
    residual = roots * (scan.sinogram - scan.projector(scan.pilot))
    taps = ramp.taps(residual.shape[-1])
    white_share = float((1 - taps[0]) ** 2 + 2 * (taps[1:] ** 2).sum())
    expected = white_share**0.5 * scan.scales.noise.clamp(min=LEAST_NOISE) * scan.scales.noise_unit
    return (residual - ramp(residual)).square().mean((-2, -1)).sqrt() / expected
