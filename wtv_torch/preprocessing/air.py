"""What air reads. The margins' rays are fitted by a profile along the detector, and a drift from view to view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from wtv_torch.preprocessing.margins import CERTAINTY, FAINT, STEEP, find_margins
from wtv_torch.preprocessing.sinogram import Sinogram, deviation

FEWEST_CELLS, MOST_CELLS = 16, 128
"""More are merged."""
FEWEST_VIEWS = 4
"""Fewer cannot tell a drift from noise."""
LEAST = 0.003
"""The share of the contrast under which nothing is worth correcting."""
NOTABLE_AIR = 0.1
"""From this share on, a level that nothing judges may as well be a wide object's."""
OUTER = 1 / 16
"""Of the detector: the part at either end that tells the level. Scatter and faint holders lie further in."""
OPAQUE, PEAK = 5.0, 4
"""A shadow so deep is metal's. The contrast of the rest is then taken as so many typical depths, or as the level."""


@dataclass(frozen=True)
class Air:
    """Each of the first four is 0 unless the data show it beyond doubt."""

    level: float = 0.0
    slope: float = 0.0
    """From the first cell to the last."""
    drift: np.ndarray | float = 0.0
    """(views, 1)"""
    bow: float = 0.0
    """By how much the middle reads less than the ends, which have that level: the beam is brighter there."""
    is_uneven: bool = False
    """Whether the margins brighten inwards, and do not tell how that goes on behind the object."""
    steepness: float = 0.0
    """The margins'."""
    depth: float = 0.0
    """The contrast of the shadow between them, without metal."""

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
    drift = np.median([np.broadcast_to(air.drift, (len(rows[0].values), 1)) for air in seen], axis=0)
    parts = [(air.level, air.slope, air.bow, air.is_uneven, air.steepness) for air in seen]
    level, slope, bow, uneven, steepness = np.median(parts, axis=0).tolist()
    return Air(level, slope, drift, bow, uneven > 0.5, steepness, max(air.depth for air in seen))


def may_be_object(airs: Sequence[Air]) -> bool:
    """Whether what seems to be air in these rows may be a wide object. The more there is, the flatter it must be."""
    depth = max(air.depth for air in airs)
    return any(air.steepness * min(float(np.mean(air.level + air.drift)), depth) > STEEP * depth**2 for air in airs)


def _seen_air(sinogram: Sinogram, contrast: float) -> Air | None:
    live, contrast = sinogram.used.any(0), max(contrast, sinogram.contrast)
    if live.sum() < FEWEST_CELLS or not contrast:
        return None
    count = min(live.sum(), MOST_CELLS)
    merging = ((live.cumsum() - 1) * count // live.sum() == np.arange(count)[:, None]) & live
    merging = (merging / merging.sum(1, keepdims=True)).astype(sinogram.values.dtype)
    margins = find_margins(sinogram.values @ merging.T, contrast)
    seen = margins.is_air.any(1) & sinogram.used.any(1)
    if seen.sum() < 2:
        return None
    values, is_air, profile = margins.values[seen], margins.is_air[seen], np.zeros(count)
    for _ in range(3):
        drift = _mean(values - profile, is_air, 1)[:, None]
        profile = _mean(steady := values - (drift - np.median(drift)), is_air, 0)
    noise = max(float((steady - profile)[is_air].std()), margins.noise)
    air = _from_profile(profile, is_air.sum(0), merging @ np.linspace(-1, 1, live.size), noise, contrast)
    drift = np.interp(np.arange(seen.size), np.flatnonzero(seen), _drift(values - profile, is_air, contrast))
    shadow = steady[~is_air] - np.median(profile[is_air.any(0)])
    depth = min(contrast, max(PEAK * float(np.median(shadow)), air.level)) if contrast > OPAQUE else contrast
    return replace(air, drift=drift[:, None] if drift.any() else 0.0, steepness=margins.steepness, depth=depth)


def _from_profile(profile: np.ndarray, counts: np.ndarray, across: np.ndarray, noise: float, contrast: float) -> Air:
    """`counts` rays of this noise tell each value, and `across` goes from -1 to 1."""
    line = [0, 1] if counts[0] and counts[-1] else [0]

    def fitted(powers: list[int], cells: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
        """A polynomial and its standard errors, which take in the cells' own."""
        roots = np.sqrt(counts * cells)
        matrix, wanted = across[:, None] ** np.array(powers) * roots[:, None], profile * roots
        found = (inverse := np.linalg.pinv(matrix)) @ wanted
        error = float(np.linalg.norm(wanted - matrix @ found)) / math.sqrt(
            max(int(np.count_nonzero(roots)) - len(powers), 1)
        )
        return found, max(error, noise) * np.linalg.norm(inverse, axis=1)

    (middle, *tilt, bow), doubts = fitted([*line, 2])
    if bow > max(CERTAINTY * doubts[-1], FAINT * contrast):
        # What is left behind the object is an image too, so no left-out view can tell a wrong bow. The margins must.
        # Ends that darken by themselves, as beside a collimator, curve far more than a parabola of their slope.
        if tilt and sum(abs(each[-1]) for each in fitted([*line, 2, 4])) < bow / 2:
            return Air(middle + bow, 2 * tilt[0] * (abs(tilt[0]) > CERTAINTY * doubts[1]), bow=bow)
        if bow > abs(middle + bow) / 2:
            return Air(is_uneven=True)
    found, doubts = fitted(line, np.abs(across) > np.abs(across).max() - 2 * OUTER)
    # Margins that rise inwards leave the level in doubt too.
    level, *tilt = found * (np.abs(found) > np.maximum(CERTAINTY * doubts, max(LEAST * contrast, -bow / 2)))
    # If one end reads 0, something flat may lie in the other.
    return Air(level, 2 * sum(tilt)) if abs(level) > 1.5 * abs(sum(tilt)) else Air()


def _drift(values: np.ndarray, is_air: np.ndarray, contrast: float) -> np.ndarray:
    """What the two halves of each view's air agree on. Something faint may pass through one of them."""
    if len(values) < FEWEST_VIEWS:
        return np.zeros(len(values))
    is_first = is_air.cumsum(1) <= is_air.sum(1, keepdims=True) / 2
    first, second = (_mean(values, is_air & half, 1) for half in (is_first, ~is_first))
    noise = deviation(first - second) / 2
    drift = np.where(np.abs(first - second) > 2 * CERTAINTY * noise, np.minimum(first, second), (first + second) / 2)
    # Student's, since few views tell either deviation poorly.
    if (spread := deviation(drift)) > max(stdtrit(len(drift) / 3, 0.99) * noise, LEAST * contrast / 2):
        return drift * (1 - (noise / spread) ** 2)
    # The beam may be steady but for a view or two.
    return drift * (np.abs(drift) > max(CERTAINTY**2 * noise, FAINT * contrast))


def _mean(values: np.ndarray, mask: np.ndarray, axis: int) -> np.ndarray:
    return (values * mask).sum(axis) / mask.sum(axis).clip(min=1)
