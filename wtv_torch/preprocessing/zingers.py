"""Single rays that are far off: a stray hit on the sensor, or a cell that drops out once."""

import numpy as np
import torch

from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector
from wtv_torch.preprocessing.grid import roomy_geometry
from wtv_torch.preprocessing.sinogram import Sinogram, running_median, windows
from wtv_torch.solver.run import early_stopped
from wtv_torch.solver.scales import Scales, noise_rule

CERTAINTY = 7
"""In standard deviations of the ray's noise."""
LEAST_BELOW_AIR, LEAST_DIP, LEAST_PEAK = 0.1, 0.2, 1.5
"""As shares of the contrast. A crack along the beam can make a smaller dip, and a foil a smaller peak."""
ITERATIONS = 30


def zingers(sinogram: Sinogram, projector: Projector, contrast: float, device: torch.device) -> tuple[Sinogram, float]:
    """Ignore the spikes that the views before and after know nothing of. `contrast` is that of the whole volume."""
    if min(sinogram.values.shape) < 8:
        return sinogram, 0
    values, least = sinogram.values, _least(sinogram, contrast)
    # Nothing is brighter than air.
    impossible = values < -least
    if impossible.any():
        impossible &= values - running_median(values, 9) < -least
    suspects = impossible | lone_spikes(sinogram, contrast)
    if (suspects & ~impossible).any():
        suspects &= impossible | ~_foreseen(sinogram, suspects, projector, device)
    return sinogram.ignoring(suspects), suspects.sum()


def lone_spikes(sinogram: Sinogram, contrast: float) -> np.ndarray:
    """Which rays stand far out from their neighbours, along the detector and from view to view."""
    values, jumps, noise = sinogram.values, sinogram.spikes, sinogram.noise_around
    size = np.where(jumps < 0, LEAST_DIP, LEAST_PEAK) * max(sinogram.contrast, contrast)
    suspects = np.abs(jumps) > np.maximum(_least(sinogram, contrast), size)
    # A gap in the object has walls, and a zinger has none.
    walls = windows(np.where(suspects, np.nan, values), 7)[suspects]
    height = np.fmax.reduce(walls, -1) - np.fmin.reduce(walls, -1)
    suspects[suspects.copy()] = height < (0.6 * np.abs(jumps) + noise)[suspects]
    if not suspects.any():
        return suspects
    nearby = windows(np.abs(jumps), 2 * max(4, values.shape[1] // 32) + 1).max(-1)
    others = np.delete(windows(nearby.T, 5), 2, axis=-1)
    return suspects & (np.abs(jumps) > 3 * np.sort(others, axis=-1)[..., 1].T)


def _least(sinogram: Sinogram, contrast: float) -> np.ndarray:
    """By how much a zinger is off at least."""
    return np.maximum(CERTAINTY * sinogram.noise_around, LEAST_BELOW_AIR * max(sinogram.contrast, contrast))


def _foreseen(sinogram: Sinogram, suspects: np.ndarray, projector: Projector, device: torch.device) -> np.ndarray:
    """Whether an image from all other rays has the spike too. A crack or a foil that lies along the beam does."""
    rest = sinogram.ignoring(suspects)
    data, weights = (torch.from_numpy(array)[None].to(device) for array in (rest.values, rest.weights))
    projector = projector.for_geometry(roomy_geometry(projector.geometry, data, weights))
    lam = 2 * noise_rule(Scales.of(projector.geometry, data, weights))
    start = filtered_backprojection(projector, data, "hann").clamp(min=0)
    image = early_stopped(projector, data, lam, ITERATIONS, start, weights)
    spike = sinogram.values - rest.values
    return (projector(image)[0].cpu().numpy() - rest.values) * spike > 0.1 * spike**2
