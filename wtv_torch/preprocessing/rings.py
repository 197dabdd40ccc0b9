"""Cells that read differently from their neighbours in view after view, and so draw rings."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.medians import nanmedian
from wtv_torch.preprocessing.gains import steady_errors
from wtv_torch.preprocessing.mirror import Mirror
from wtv_torch.preprocessing.sinogram import Sinogram, is_nothing
from wtv_torch.preprocessing.windows import over_views, share_of_views, windows

FEWEST_VIEWS, FEWEST_CELLS = 12, 32
PIN_REACH = 3.0
LEAST_JUMP = 0.004
"""As a share of the contrast."""


def without_rings(sinogram: Sinogram, mirror: Mirror) -> tuple[Sinogram, Tensor]:
    """A steady error is taken off each cell that has one, and cells whose error changes are ignored; and which were."""
    if mirror.geometry.views < FEWEST_VIEWS or mirror.geometry.detector_count < FEWEST_CELLS:
        return sinogram, torch.zeros_like(sinogram.live)
    erratic = _erratic_cells(sinogram, mirror)
    sinogram = sinogram.ignoring(sinogram.used & erratic)
    errors = steady_errors(sinogram, mirror).where(sinogram.live & (sinogram.contrast > 0), 0)
    return sinogram.less(errors), erratic | (errors != 0)


def _erratic_cells(sinogram: Sinogram, mirror: Mirror) -> Tensor:
    least, (views, cells) = LEAST_JUMP * sinogram.contrast, sinogram.values.shape[-2:]
    has_jumps = (share_of_views(sinogram.spikes.abs() > 4 * least).amax(-1, keepdim=True) > 0.07) & (least > 0)
    if is_nothing(has_jumps):
        return has_jumps
    # A steady stripe stands out more on a gentle slope than on a steep one, and the mean view has kinks of its own.
    jumps = [each.spikes for each in (sinogram, sinogram.less(sinogram.values.mean(-2, keepdim=True)))]
    # Against the noise, so that the rays through a dense part do not stand out for their noise alone.
    restlessness = torch.minimum(*((each - over_views(each)).abs() for each in jumps)) / sinogram.noise.maximum(least)
    score, often = restlessness.mean(-2, keepdim=True), share_of_views(restlessness > 4) > max(0.15, 7 / views)
    is_erratic = has_jumps & often & (score > 6 * _beside(score).clamp(min=0.3))
    # The wall of a tube that just fills the detector may have its mirror image beyond the other end.
    beyond = pad(score.new_zeros(cells - 10), (5, 5), value=math.inf)
    is_erratic &= (mirror(windows(score, 5).amax(-1), beyond) < 0.3 * score) & ~mirror.is_near(PIN_REACH)
    if is_nothing(is_erratic := is_erratic & sinogram.live):
        return is_erratic
    # Bridging a ridge of the object only moves its bends.
    bridged = sinogram.ignoring(is_erratic).values
    before, after, own = (
        windows(pad(each.diff(2).abs().sum(-2, keepdim=True), (1, 1)), 5).sum(-1)
        for each in (sinogram.values, bridged, sinogram.values - bridged)
    )
    return is_erratic & (before - after > 2 / 3 * own)


def _beside(values: Tensor) -> Tensor:
    """The typical value two to six cells away, on the side where it is larger."""
    around = windows(values, 13)
    return nanmedian(around[..., :5]).maximum(nanmedian(around[..., -5:]))
