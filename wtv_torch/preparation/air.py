"""What air reads: the level that a wrong flat field leaves, and its drift from view to view."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from wtv_torch.preparation.beam import bowed_beam
from wtv_torch.preparation.sinogram import Sinogram, running_median

FLATNESS = 0.015
"""How far, as a share of the contrast, a margin of air may rise inwards over a sixteenth of the detector."""
LEAST_LEVEL, LEAST_DRIFT = 0.003, 0.001
"""Shares of the contrast under which nothing is worth correcting."""
NOTABLE_AIR = 0.1
"""From this share on, a level may as well be a wide object's."""
UNEVEN = 0.05
"""A margin that is higher than other air by this share holds something flat."""
LEAST_DOME = 0.2
"""The slope of a round object's shadow at the detector's end, in its level there over half the detector, if the
object is 2.5 times as wide. A smaller object's is steeper."""


@dataclass(frozen=True)
class Air:
    """Each part is 0 unless the data show it beyond doubt."""

    level: float = 0.0
    slope: float = 0.0
    """From the first cell to the last."""
    drift: np.ndarray | float = 0.0
    """(views, 1)"""
    bow: float = 0.0
    """By how much the middle reads less than the ends, which have that level: the beam is brighter there."""
    is_uneven: bool = False
    """Whether the margins brighten inwards, and do not tell how that goes on behind the object."""

    def profile(self, cells: int) -> np.ndarray:
        across = np.linspace(-0.5, 0.5, cells)
        return self.level + self.slope * across + self.bow * (4 * across**2 - 1)


@dataclass(frozen=True)
class Trust:
    """How much of what the margins seem to show is believed, as the survey's judge found."""

    most_level: float = math.inf
    drifts: bool = True

    def believed(self, air: Air) -> Air:
        if max(abs(air.level), air.bow) > self.most_level:
            return Air(is_uneven=bool(air.bow))
        return air if self.drifts else replace(air, drift=0.0)


@lru_cache(maxsize=1)
def find_air(sinogram: Sinogram, contrast: float) -> Air:
    """Air is a margin that is flat, and as low as anything in its view. `contrast` is that of the whole volume."""
    return _seen_air(sinogram, contrast) or Air()


def panel_air(rows: list[Sinogram], contrast: float) -> Air:
    """One for all rows of a panel. If each had its own, their noise would draw steps between the slices."""
    if not (seen := [air for row in rows if (air := _seen_air(row, contrast))]):
        return Air()
    drifts = np.stack([np.broadcast_to(air.drift, (len(rows[0].values), 1)) for air in seen])
    level, slope, bow, uneven = np.median([(air.level, air.slope, air.bow, air.is_uneven) for air in seen], 0).tolist()
    return Air(level, slope, np.median(drifts, axis=0), bow, uneven > 0.5)


def is_surely_flat(rows: list[Sinogram], level: float, contrast: float) -> bool:
    """Whether the margins are likelier flat than a shadow's flank, by odds that grow as the square of their level."""
    values = np.concatenate([row.values for row in rows])[:, np.any([row.used.any(0) for row in rows], axis=0)]
    (ends, lengths), cells = _margins(values, level, contrast), values.shape[1]
    log_odds, places = 2 * math.log(level / (NOTABLE_AIR * contrast + 1e-30)), np.arange(ends.shape[1])
    # A faint rim may lie within the longer stretches.
    for longest in np.geomspace(max(cells / 32, 3), max(cells / 4, 3), 4) if len(ends) >= 4 else ():
        counts = np.minimum(lengths, int(longest))[:, None]
        arms = (places < counts) * (places - (counts - 1) / 2) / (cells / 2)
        firmness = (arms**2).sum(1)
        slopes = (arms * ends).sum(1) / firmness
        as_air, as_shadow = (firmness @ (slopes - each) ** 2 + 1e-30 for each in (0, LEAST_DOME * level))
        if len(slopes) / 2 * math.log(as_shadow / as_air) > log_odds:
            return True
    return False


def _margins(values: np.ndarray, level: float, contrast: float) -> tuple[np.ndarray, np.ndarray]:
    """The views' ends at this level, read inwards; and how far each goes until just before something stands out."""
    ends, rise = np.stack([values, values[:, ::-1]])[..., : max(values.shape[1] // 3, 8)], LEAST_DOME * level
    starts, noise = np.median(ends[..., :3], axis=-1, keepdims=True), _deviation(np.diff(ends[..., :4])) / math.sqrt(2)
    # The other end of a half fan lies in the object's middle, which is flat too.
    heights = np.median(starts, axis=(1, 2))
    is_low = heights <= heights.min() + UNEVEN * contrast
    ends, starts = np.concatenate(ends[is_low]), np.concatenate(starts[is_low])
    is_shadow = running_median(ends, 5) > np.minimum(starts, level + rise) + rise + 4 * noise
    lengths = (is_shadow.cumsum(1) == 0).sum(1) - 3
    return ends[lengths >= 3], lengths[lengths >= 3]


def _seen_air(sinogram: Sinogram, contrast: float) -> Air | None:
    live = np.flatnonzero(sinogram.used.any(0))
    values = sinogram.values if len(live) == sinogram.values.shape[1] else sinogram.values[:, live]
    contrast = max(contrast, sinogram.contrast)
    bow, is_sure = bowed_beam(values, contrast)
    if is_sure:
        values = values - Air(bow=bow).profile(len(live))
    widths = dict.fromkeys(max(2, len(live) // parts) for parts in (32, 96))
    air = next(
        (air for width in widths if len(live) >= 8 * width and (air := _from_margins(values, width, contrast))), None
    )
    if not is_sure and bow > abs(air.level if air else 0) / 2:
        # The ends' level is then not the middle's, and to take it off would do harm.
        return Air(drift=air.drift if air else 0.0, is_uneven=True)
    return air and replace(air, bow=bow * is_sure)


def _from_margins(values: np.ndarray, width: int, contrast: float) -> Air | None:
    views, cells = values.shape
    margins = np.stack([values[:, : 2 * width], values[:, : -2 * width - 1 : -1]])
    outer, inner = np.median(margins.reshape(2, views, 2, width), axis=-1).transpose(2, 0, 1)
    rise, levels = inner - outer, (inner + outer) / 2
    scatter = min(_deviation(side) for side in rise)
    allowed = FLATNESS * contrast * max(32 * width / cells, 0.5)
    lowest = running_median(values, 3)[:, : cells // width * width].reshape(views, -1, width).mean(-1).min(1)
    is_air = (np.abs(rise) <= allowed + 3 * scatter) & (levels - lowest <= 0.06 * contrast + 3 * scatter)
    # Noise hides a slope in one view, and not in all of them together.
    for side in range(2):
        count = is_air[side].sum()
        if count < max(2, views / 5) or np.median(rise[side, is_air[side]]) > allowed / 2 + 3 * scatter / count**0.5:
            is_air[side] = False
    if not is_air.any():
        return None

    sides = [float(np.median(levels[side, is_air[side]])) for side in range(2) if is_air[side].any()]
    # More views average the noise away, but not the cells' own errors, which neighbours partly share.
    uneven = min(margins[side, is_air[side], :width].mean(0).std(ddof=1) for side in range(2) if is_air[side].any())
    doubt = math.hypot(5 * scatter / np.sqrt(is_air.sum()), 4 * uneven / math.sqrt(width))
    if abs(sides[-1] - sides[0]) > UNEVEN * contrast + 2 * doubt:
        is_air[int(sides[1] > sides[0])], sides = False, [min(sides)]
    level, slope = float(np.mean(sides)), sides[-1] - sides[0]
    if min(map(abs, sides)) <= max(doubt, LEAST_LEVEL * contrast):
        level = slope = 0.0
    # A shadow that just reaches a margin's inner half may do so at both ends, as a drift would.
    levels = np.where(rise > 2 * scatter, outer, levels)
    offsets = np.array([[sides[0]], [sides[-1]]])
    return Air(
        level,
        slope * (abs(slope) > max(2 * doubt, 2 * LEAST_LEVEL * contrast)),
        _drift(levels - offsets, is_air, scatter, contrast),
    )


def _drift(levels: np.ndarray, is_air: np.ndarray, scatter: float, contrast: float) -> np.ndarray | float:
    """The part of the margins' change from view to view that is not noise; `levels` is (sides, views)."""
    seen, both = is_air[0] | is_air[1], is_air[0] & is_air[1]
    # Something faint may pass through one margin, but the beam changes both alike.
    is_paired = both.sum() >= max(8, len(both) / 5)
    differ = np.abs(levels[0] - levels[1]) > 3 * scatter
    used = is_air & ~(both & differ & (levels > levels[::-1]))
    drift = (levels * used).sum(0)[seen] / used.sum(0)[seen]
    noise = _deviation((levels[0] - levels[1])[both]) / 2 if is_paired else scatter / 2
    spread = _deviation(drift)
    if seen.sum() < 8 or (is_air.any(1).all() and not is_paired):
        return 0.0
    # Student's, since few views tell either deviation poorly.
    if spread <= max(stdtrit(len(drift) / 3, 0.99) * noise, LEAST_DRIFT * contrast):
        # The beam may be steady but for a view or two.
        drift = drift * both[seen] * (np.abs(drift) > max(10 * noise, 10 * LEAST_DRIFT * contrast))
    else:
        drift = drift * (1 - (noise / spread) ** 2)
    return np.interp(np.arange(len(seen)), np.flatnonzero(seen), drift)[:, None]


def _deviation(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))
