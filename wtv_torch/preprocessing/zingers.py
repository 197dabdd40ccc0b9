"""Single rays that are far off: a stray hit on the sensor, or a cell that drops out once."""

import math
from collections.abc import Callable
from itertools import compress

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector
from wtv_torch.preprocessing.grid import roomy_geometry
from wtv_torch.preprocessing.sinogram import Sinogram, is_nothing
from wtv_torch.preprocessing.windows import running_median, windows
from wtv_torch.solver.run import early_stopped
from wtv_torch.solver.scales import Scales, noise_rule

CERTAINTY = 7
"""In standard deviations of the ray's noise."""
LEAST_BELOW_AIR, LEAST_DIP, LEAST_PEAK = 0.1, 0.2, 1.5
"""As shares of the contrast. A crack along the beam can make a smaller dip, and a foil a smaller peak."""
ITERATIONS = 30


def zingers(sinogram: Sinogram, contrast: float, projector_of: Callable[[int], Projector]) -> Tensor:
    """The spikes that no other ray knows of. `contrast` is the whole volume's, and each slice has its projector."""
    values, suspects = sinogram.values, lone_spikes(sinogram, contrast)
    if min(values.shape[-2:]) < 8:
        return torch.zeros_like(suspects)
    # Nothing is brighter than air.
    impossible = values < -(least := _least(sinogram, contrast))
    if not is_nothing(impossible):
        impossible &= values - running_median(values, 9) < -least
    suspects |= impossible
    # The host waits for this answer, since few slices have any, and each needs a solve.
    in_doubt = (suspects & ~impossible).flatten(1).any(1).tolist()
    for index in compress(range(len(values)), in_doubt):
        own = slice(index, index + 1)
        suspects[own] &= impossible[own] | ~_foreseen(sinogram[own], suspects[own], projector_of(index))
    return suspects


def lone_spikes(sinogram: Sinogram, contrast: float) -> Tensor:
    """Which rays stand far out from their neighbours, along the detector and from view to view."""
    values, jumps, sizes = sinogram.values, sinogram.spikes, sinogram.spikes.abs()
    suspects = (-jumps / LEAST_DIP).maximum(jumps / LEAST_PEAK) > sinogram.contrast.clamp(min=contrast)
    if is_nothing(suspects) or is_nothing(suspects := suspects & (sizes > _least(sinogram, contrast))):
        return suspects
    # A gap in the object has walls, and a zinger has none.
    height = sum(_running_max(each.masked_fill(suspects, -math.inf), 3) for each in (values, -values))
    suspects &= height < 0.6 * sizes + _noise_around(sinogram)
    two_before, before, _, after, two_after = windows(_running_max(sizes, max(4, values.shape[-1] // 32)).mT, 5).unbind(
        -1
    )
    second_least = torch.stack([two_before, before, after, two_after], -1).sort(-1).values[..., 1]
    return suspects & (sizes > 3 * second_least.mT)


def _running_max(values: Tensor, reach: int) -> Tensor:
    return max_pool1d(values, 2 * reach + 1, 1, reach)


def _noise_around(sinogram: Sinogram) -> Tensor:
    """At least that of the rays beside each. A zinger's own weight says that it has no noise."""
    return sinogram.noise.maximum(running_median(sinogram.noise, 5))


def _least(sinogram: Sinogram, contrast: float) -> Tensor:
    """By how much a zinger is off at least."""
    return (CERTAINTY * _noise_around(sinogram)).maximum(LEAST_BELOW_AIR * sinogram.contrast.clamp(min=contrast))


def _foreseen(sinogram: Sinogram, suspects: Tensor, projector: Projector) -> Tensor:
    """Whether an image from all other rays has the spike too. A crack or a foil that lies along the beam does."""
    rest = sinogram.ignoring(suspects)
    projector = projector.for_geometry(roomy_geometry(projector.geometry, rest.values, rest.weights))
    lam = 2 * noise_rule(Scales.of(projector.geometry, rest.values, rest.weights))
    start = filtered_backprojection(projector, rest.values, "hann").clamp(min=0)
    image = early_stopped(projector, rest.values, lam, ITERATIONS, start, rest.weights)
    spike = sinogram.values - rest.values
    return (projector(image) - rest.values) * spike > 0.1 * spike**2
