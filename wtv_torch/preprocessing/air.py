"""What air reads. The margins' rays are fitted by a profile along the detector, and a drift from view to view."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtv_torch.core.medians import deviation, median
from wtv_torch.operators.gaps import bridged
from wtv_torch.preprocessing.margins import CERTAINTY, FAINT, STEEP, find_margins
from wtv_torch.preprocessing.sinogram import RAYS, Sinogram

FEWEST_CELLS, MOST_CELLS = 16, 128
"""More are merged."""
FEWEST_VIEWS = 4
"""Fewer cannot tell a drift from noise."""
LEAST = 0.003
"""The share of the contrast under which nothing is worth correcting."""
NOTABLE_AIR = 0.1
"""From this share on, a level that no fit confirms may as well be a wide object's."""
OUTER = 1 / 16
"""Of the detector: the part at either end that tells the level. Scatter and faint holders lie further in."""
OPAQUE, PEAK = 5.0, 4
"""A shadow so deep is metal's. The contrast of the rest is then taken as so many typical depths, or as the level."""


@dataclass(frozen=True, eq=False)
class Air:
    """Each is (..., 1, 1), but for the drift's views. The first four are 0 unless the data show them beyond doubt."""

    level: Tensor
    slope: Tensor
    """From the first cell to the last."""
    bow: Tensor
    """By how much the middle reads less than the ends, which have that level: the beam is brighter there."""
    drift: Tensor
    is_uneven: Tensor
    """1 if the margins brighten inwards, and do not tell how that goes on behind the object."""
    steepness: Tensor
    """The margins'."""
    depth: Tensor
    """The contrast of the shadow between them, without metal; 0 if no margin was seen."""

    @classmethod
    def none(cls) -> "Air":
        return cls(*torch.zeros(7, 1, 1))

    def map(self, change: Callable[[Tensor], Tensor]) -> "Air":
        return Air(*map(change, vars(self).values()))

    def profile(self, cells: int) -> Tensor:
        across = torch.linspace(-0.5, 0.5, cells, device=self.level.device)
        return self.level + self.slope * across + self.bow * (4 * across**2 - 1)

    def of_panel(self) -> "Air":
        """One for all these rows. If each had its own, their noise would draw steps between the slices."""
        typical = self.map(lambda each: median(each, 0, self.depth > 0)[0].nan_to_num())
        return replace(typical, is_uneven=typical.is_uneven.floor(), depth=self.depth.amax(0)).map(Tensor.cpu)

    def may_be_object(self) -> bool:
        """Whether what seems to be these rows' air may be a wide object. The more there is, the flatter it must be."""
        depth, level = self.depth.amax(), self.level + self.drift.mean(-2, keepdim=True)
        return bool((self.steepness * level.minimum(depth) > STEEP * depth**2).any())


@dataclass(frozen=True)
class Trust:
    """How much of what the margins seem to show is believed, as cross-validation found."""

    most_level: float = math.inf
    drifts: bool = True

    def believed(self, air: Air) -> Air:
        is_believed = air.level.abs().maximum(air.bow) <= self.most_level
        kept = air.map(lambda each: each * is_believed)
        return replace(kept, drift=kept.drift * self.drifts, is_uneven=kept.is_uneven + (air.bow > kept.bow))


def find_air(sinogram: Sinogram, contrast: float) -> Air:
    """Air is a margin that is flat, and as low as anything in its view. `contrast` is that of the whole volume."""
    if sinogram.values.shape[-1] < FEWEST_CELLS:
        return Air.none().map(lambda each: each.to(sinogram.values) * sinogram.contrast)
    contrasts, merging = sinogram.contrast.clamp(min=contrast), _merging(sinogram.live).to(sinogram.values)
    margins = find_margins(sinogram.values @ merging, contrasts)
    is_air = margins.is_air & sinogram.used.any(-1, keepdim=True)
    values, seen, profile = margins.values, is_air.any(-1, keepdim=True), torch.zeros_like(contrasts)
    for _ in range(3):
        drift = _mean(values - profile, is_air, -1)
        profile = _mean(steady := values - (drift - median(drift, -2, seen)), is_air, -2)
    noise = _mean((steady - profile).square(), is_air, RAYS).sqrt().maximum(margins.noise)
    across = torch.linspace(-1, 1, merging.shape[-2], device=values.device, dtype=values.dtype)[None] @ merging
    level, slope, bow, is_uneven = _from_profile(profile, is_air.sum(-2, keepdim=True), across, noise, contrasts)
    drift = bridged(_drift(values - profile, is_air, contrasts).mT, seen.mT).mT
    shadow = median(steady.flatten(-2), -1, (seen & ~is_air).flatten(-2))[..., None]
    shadow = shadow - median(profile, -1, is_air.any(-2, keepdim=True))
    depth = torch.where(contrasts > OPAQUE, (PEAK * shadow).fmax(level).minimum(contrasts), contrasts)
    is_found = (seen.sum(-2, keepdim=True) >= 2) & (sinogram.live.sum(-1, keepdim=True) >= FEWEST_CELLS)
    air = Air(level, slope, bow, drift, is_uneven, margins.steepness, depth)
    return air.map(lambda each: each.to(values).where(is_found & (contrasts > 0), 0))


def _merging(live: Tensor) -> Tensor:
    """(..., cells, merged ones), which spread the live cells evenly."""
    count, ranks = min(live.shape[-1], MOST_CELLS), live.cumsum(-1).mT - 1
    borders = (torch.arange(count + 1, device=live.device) * (ranks[..., -1:, :] + 1) / count).round()
    firsts = borders[..., :-1].minimum(ranks[..., -1:, :])
    is_among = live.mT & (ranks >= firsts) & (ranks < borders[..., 1:].maximum(firsts + 1))
    return is_among / is_among.sum(-2, keepdim=True).clamp(min=1)


def _from_profile(
    profile: Tensor, counts: Tensor, across: Tensor, noise: Tensor, contrast: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The level, slope, bow and unevenness. `counts` rays of this noise tell each value, and `across` is -1 to 1."""
    has_both, across = (counts[..., :1] > 0) & (counts[..., -1:] > 0), across.double()
    terms = [torch.ones_like(across), across * has_both, across**2, across**4]

    def fitted(count: int, cells: Tensor | bool = True) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """The first terms' coefficients, and their standard errors, which take in the cells' own."""
        matrix, weights = torch.cat(terms[:count], -2), counts * cells
        normal = (matrix * weights) @ matrix.mT + 1e-12 * torch.eye(count, device=across.device)
        inverse = torch.linalg.inv_ex(normal).inverse
        found = (profile.double() * weights) @ matrix.mT @ inverse
        spare = ((weights > 0).sum(-1, keepdim=True) - count + ~has_both).clamp(min=1)
        error = ((weights * (profile - found @ matrix) ** 2).sum(-1, keepdim=True) / spare).sqrt().maximum(noise)
        return found.split(1, -1), (error * inverse.diagonal(0, -2, -1).abs().sqrt()[..., None, :]).split(1, -1)

    (middle, tilt, bow), doubts = fitted(3)
    is_curved = bow > (CERTAINTY * doubts[2]).maximum(FAINT * contrast)
    # What is left behind the object is an image too, so no left-out view can tell a wrong bow. The margins must.
    # Ends that darken by themselves, as beside a collimator, curve far more than a parabola of their slope.
    is_bowed = is_curved & has_both & (sum(each[3].abs() for each in fitted(4)) < bow / 2)
    is_uneven = is_curved & ~is_bowed & (bow > (middle + bow).abs() / 2)
    bowed = middle + bow, tilt * (tilt.abs() > CERTAINTY * doubts[1])
    # Margins that rise inwards leave the level in doubt too.
    least, is_outer = (-bow / 2).maximum(LEAST * contrast), across.abs() > across.abs().amax(-1, True) - 2 * OUTER
    line = zip(*fitted(2, is_outer), strict=True)
    level, tilt = (each * (each.abs() > (CERTAINTY * doubt).maximum(least)) for each, doubt in line)
    # If one end reads 0, something flat may lie in the other.
    is_even = ~is_uneven & (level.abs() > 1.5 * tilt.abs())
    level, tilt = bowed[0].where(is_bowed, level * is_even), bowed[1].where(is_bowed, tilt * is_even)
    return level, 2 * tilt, bow * is_bowed, is_uneven


def _drift(values: Tensor, is_air: Tensor, contrast: Tensor) -> Tensor:
    """What the two halves of each view's air agree on. Something faint may pass through one of them."""
    is_first, seen = is_air.cumsum(-1) <= is_air.sum(-1, keepdim=True) / 2, is_air.any(-1, keepdim=True)
    first, second = (_mean(values, is_air & half, -1) for half in (is_first, ~is_first))
    noise, views = deviation(first - second, -2, seen) / 2, seen.sum(-2, keepdim=True)
    drift = torch.where((first - second).abs() > 2 * CERTAINTY * noise, first.minimum(second), (first + second) / 2)
    # About Student's 99% point for a third of the views, since few tell either deviation poorly.
    spread, student = deviation(drift, -2, seen), 2.33 * (1 - 3 / views) ** -1.6
    # The beam may be steady but for a view or two.
    stands_out = drift.abs() > (CERTAINTY**2 * noise).maximum(FAINT * contrast)
    share = torch.where(spread > (student * noise).maximum(LEAST * contrast / 2), 1 - (noise / spread) ** 2, stands_out)
    return (drift * share).where(views >= FEWEST_VIEWS, 0)


def _mean(values: Tensor, among: Tensor, axes: int | tuple[int, int]) -> Tensor:
    return (values * among).sum(axes, keepdim=True) / among.sum(axes, keepdim=True).clamp(min=1)
