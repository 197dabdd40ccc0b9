"""Data that are sharper than the projector can make them.

The projector interpolates between pixels, and so blurs. A solve that fits sharper data undoes that blur with ringing,
most of all across edges that cost little. Softening the data by as much leaves each pixel the mean over its area.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.geometry import Geometry, Panel

TYPICAL_SHARPNESS, MOST_SHARPNESS = 0.07, 0.11
"""Half the variance of the blur, in pixels squared. Ideal cells of no width would call for about the second."""
LONGEST_STEP, MOST_STEPS = 0.2, 64
ALIKE = 20
"""Weights that differ by less than this factor."""


@torch.no_grad()
def estimate_sharpness(projected: Tensor, sinogram: Tensor, ray_weights: Tensor | None, cells_a_pixel: float) -> Tensor:
    """For each slice, the softening under which its data are most like a guess's projection."""
    if cells_a_pixel > 1.5:
        # The fit is linear in the blur, which holds only for detail that is coarser than that.
        most = sinogram.new_full((1,), MOST_SHARPNESS)
        projected, sinogram = (softened(each, ray_weights, most, cells_a_pixel, -1) for each in (projected, sinogram))
    bends = _bends(projected, ray_weights, -1) * cells_a_pixel**2
    weighted = bends if ray_weights is None else bends * ray_weights
    found = (weighted * (projected - sinogram)).sum((-2, -1)) / (weighted * bends).sum((-2, -1)).clamp(min=1e-30)
    return found.clamp(0, MOST_SHARPNESS)


def matched(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None, sharpness: Tensor) -> Tensor:
    """The data, blurred along the detector's cells and a panel's rows. `sharpness` is one a slice, or one a volume."""
    sinogram = softened(sinogram, ray_weights, sharpness, geometry.cells_a_pixel, -1)
    if not isinstance(geometry, Panel):
        return sinogram
    sinogram = softened(sinogram, ray_weights, sharpness, geometry.rows_a_slice, 0)
    return without_ripple(sinogram, ray_weights, sharpness, geometry)


def softened(
    sinogram: Tensor, ray_weights: Tensor | None, sharpness: Tensor, cells_a_pixel: float, axis: int
) -> Tensor:
    """The data diffused along an axis. Nothing flows between a ray and one that is trusted far less."""
    steps = min(math.ceil(MOST_SHARPNESS * cells_a_pixel**2 / LONGEST_STEP), MOST_STEPS)
    step = (sharpness * cells_a_pixel**2 / steps).clamp(max=LONGEST_STEP)[:, None, None]
    for _ in range(steps):
        sinogram = sinogram + step * _bends(sinogram, ray_weights, axis)
    return sinogram


def without_ripple(sinogram: Tensor, ray_weights: Tensor | None, sharpness: Tensor, panel: Panel) -> Tensor:
    """A panel's data, alternating from row to row no more than a volume can make them.

    Rays that run halfway between slices are blind to slices that alternate. To fit such a ripple, as a flat face
    leaves one, a solve would draw stripes of any size. Data that are hardly sharper than the projector's lose less.
    """
    # What interpolating between two slices loses of the finest wave that the rows hold.
    turn = math.pi / 2 * min(panel.rows_a_slice, 2)
    lost = 1 - np.hypot(math.cos(turn), math.sin(turn) * (1 - 2 * panel.axis_phases))
    share = sinogram.new_tensor(lost)[..., None] * (sharpness / TYPICAL_SHARPNESS).clamp(max=1)
    # Each bend is 4 times a ripple, and three in turn spare all that is coarser.
    ripple = _bends(_bends(sinogram, ray_weights, 0), ray_weights, 0) * (share / 4**3)
    return sinogram + _bends(ripple, ray_weights, 0)


def _bends(values: Tensor, ray_weights: Tensor | None, axis: int) -> Tensor:
    flows = values.movedim(axis, -1).diff()
    if ray_weights is not None:
        before, after = (ray_weights.movedim(axis, -1)[..., part] for part in (slice(-1), slice(1, None)))
        flows = flows * (ALIKE * before.minimum(after) > before.maximum(after))
    return pad(flows, (1, 1)).diff().movedim(-1, axis)
