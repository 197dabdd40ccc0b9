"""Each cell's steady error, by least squares from the bends of the typical view.

A bend counts the less, the more of it may be the object's: if it changes with the view, or has a mirror image.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate, pad

from wtv_torch.core.banded import solve_pentadiagonal
from wtv_torch.core.medians import median
from wtv_torch.geometry.coverage import has_wedge
from wtv_torch.preprocessing.mirror import Mirror
from wtv_torch.preprocessing.sinogram import Sinogram, is_nothing
from wtv_torch.preprocessing.windows import over_views, running_median, share_of_views, windows

CERTAINTY = 5
"""In standard errors."""
LEAST_BEND = 0.002
"""As a share of the contrast: what a smooth object's shadow has."""
FEWEST_ALIKE, WIDEST = 64, 16
"""So many cells tell a variance that they share, and so many are merged at most."""
WIRE_REACH = 1.6
PARTS, ROUNDS = 4, 4
BEND_GAIN = 6
"""The variance of a second difference, over that of independent values."""
SQUARED_MEDIAN = 0.455
"""The median square of a normal variable, over its variance."""


def steady_errors(sinogram: Sinogram, mirror: Mirror) -> Tensor:
    """(slices, 1, cells). They are exactly 0 unless the data show them. Broad ones show only in merged cells."""
    order = sorted(views := range(mirror.geometry.views), key=mirror.geometry.angles.__getitem__)
    values = sinogram.values if order in ([*views], [*views[::-1]]) else sinogram.values[:, order]
    least = (LEAST_BEND * sinogram.contrast.double()).clamp(min=1e-30)
    found = errors = _errors(values, mirror, least, _stripes(values) * ~mirror.is_near(WIRE_REACH))
    width, cells = 1, values.shape[-1]
    while cells // (width := 2 * width) >= FEWEST_ALIKE and width <= WIDEST:
        values, mirror = values - errors.to(values), mirror.halved(values.shape[-1])
        values = (values[..., :-1:2] + values[..., 1::2]) / 2
        errors = _errors(values, mirror, least, torch.zeros_like(values[:, :1]))
        found = found + pad(interpolate(errors, scale_factor=width, mode="linear"), (0, cells % width), "replicate")
    return found


def _errors(values: Tensor, mirror: Mirror, least: Tensor, errors: Tensor) -> Tensor:
    """All cells may be a little off, and a few far: those of the first `errors` that go on standing out."""
    bends, doubt = _typical_bends(values)
    doubt = doubt + least**2
    common = _common_variance(bends, doubt, mirror)
    # Among many stripes that stay, as in the layers of a roll, none stands out.
    variance = usual = (doubt + BEND_GAIN * common).maximum(running_median(bends**2, 25) / SQUARED_MEDIAN)
    is_shown = (common > 0) | (_outstanding(errors, variance) > 0).any(-1, keepdim=True)
    if is_nothing(is_shown):
        return torch.zeros_like(errors, dtype=bends.dtype)
    nearby = windows(bends**2, 5).amax(-1)
    paired = (nearby.minimum(mirror(nearby, math.inf)) - 4 * usual).clamp(min=0)
    for _ in range(ROUNDS):
        errors = _least_squares(bends, variance, _outstanding(errors, variance))
        left = bends - errors.diff(2)
        # A stripe with a mirror image is a tube's, unless it is explained to the last.
        variance = usual + (windows(left**2, 5).amax(-1).maximum(usual) * paired).sqrt()
    return is_shown * _least_squares(bends, doubt + _of_rims(left, mirror), _outstanding(errors, variance) + common)


def _stripes(values: Tensor) -> Tensor:
    """The narrow peaks and dips of the typical view."""
    steps = over_views(values.diff())
    profile = pad((steps - running_median(steps, 13)).cumsum(-1), (1, 0))
    return profile - running_median(profile, 9)


def _typical_bends(values: Tensor) -> tuple[Tensor, Tensor]:
    """Huber's mean over the views, which an edge that passes hardly moves; and its variance."""
    bends = values.diff(2)
    away = bends - (middle := over_views(bends))
    limit = 2 * windows(over_views(distances := away.abs()), 3).mean(-1)
    away = away.clamp(-limit, limit) / share_of_views(distances <= limit).clamp(min=0.5)
    # What moves slowly is alike in neighbouring views, and only stretches of the arc tell it.
    parts = torch.cat([over_views(part) for part in bends.tensor_split(PARTS, 1)], 1)
    mean = away.mean(1, keepdim=True)
    variances = torch.stack([(away - mean).square().mean(1) / away.shape[1], parts.var(1) / PARTS], 1)
    doubt = windows(variances, 3).mean(-1).amax(1, keepdim=True).double()
    # No cell beyond an end shows whether a slope steepens for good.
    for end, inside in (slice(5), slice(4, 9)), (slice(-5, None), slice(-9, -4)):
        doubt[..., end] += 2 * values[..., inside].mean(1, keepdim=True).diff().square().mean(-1, keepdim=True)
    return (middle + mean).double(), doubt


def _common_variance(bends: Tensor, doubt: Tensor, mirror: Mirror) -> Tensor:
    """That of all cells' errors. It is 0 unless most bends are well over their doubt, and unlike their mirror image."""
    count = bends.shape[-1]
    bends, opposite = bends - windows(bends, 7).mean(-1), mirror.places(count)
    seen = (opposite >= 0) & (opposite <= count - 1)
    # A median square is uncertain by 2.4 of itself, over the root of its count.
    is_common = median(bends**2 / doubt, -1) >= SQUARED_MEDIAN * (1 + 2.4 * CERTAINTY / math.sqrt(count))
    is_common &= seen.sum(-1, keepdim=True) >= FEWEST_ALIKE / 4
    # On a limited arc, a thin layer through the axis stays in its cells too.
    if count + 2 < FEWEST_ALIKE or is_nothing(is_common) or has_wedge(mirror.geometry):
        return torch.zeros_like(bends[..., :1])
    smooth = _threes(pad(bends, (1, 1)), 2)
    # What is round may lie a cell off the axis.
    places = (opposite + torch.linspace(-2, 2, 13, device=bends.device)[:, None]) * 2 / (count - 1) - 1
    grid = pad(places[..., None], (0, 1)).to(bends)
    twins = grid_sample(smooth[:, None], grid, "bicubic", "border", align_corners=True)[:, 0]
    unlike, alike = (median((smooth + sign * twins).abs(), -1, seen) for sign in (-1, 1))
    is_common &= ~(unlike < alike / 2).any(1, keepdim=True)
    return is_common * (median(bends**2, -1) / SQUARED_MEDIAN - median(doubt, -1)).clamp(min=0) / BEND_GAIN


def _of_rims(bends: Tensor, mirror: Mirror) -> Tensor:
    """The variance of a round rim's bends, which add up over a few cells. To level them would blur it."""
    kinks = torch.cat([windows(bends, width).sum(-1) for width in (3, 5, 7)], 1)
    unlike, alike = ((kinks + sign * mirror(kinks)).square().mean(1, keepdim=True) for sign in (-1, 1))
    return windows((alike - 6 * median(unlike, -1)).clamp(min=0), 3).amax(-1)


def _outstanding(errors: Tensor, variance: Tensor) -> Tensor:
    """The squares of those errors that stand out from bends of this variance, and 0 for the others."""
    squares = errors.double() ** 2
    return squares * (squares * _threes(pad(1 / variance, (2, 2)), 4) > CERTAINTY**2)


def _least_squares(bends: Tensor, variance: Tensor, spreads: Tensor) -> Tensor:
    """The likeliest errors, if `spreads` are their variances, and `variance` that of the rest of the bends."""
    # Or an error that dwarfs the rest would round the matrix to a singular one.
    diagonal = (1 + 1e-10) * _threes(spreads, 4) + variance
    bands = diagonal, -2 * (spreads[..., 1:-1] + spreads[..., 2:]), spreads[..., 2:]
    return spreads * pad(solve_pentadiagonal(*bands, bends), (2, 2)).diff(2)


def _threes(values: Tensor, middle: float) -> Tensor:
    """The sums of three neighbours, with this weight on the middle one."""
    return values[..., :-2] + middle * values[..., 1:-1] + values[..., 2:]
