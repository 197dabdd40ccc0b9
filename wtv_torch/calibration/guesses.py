"""Scanners far from what is said, to which no small steps lead: another axis, another arc, or an uneven turn."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

from wtv_torch.calibration.coarse import CoarseScan, Trial
from wtv_torch.calibration.cross_validation import cross_validate
from wtv_torch.calibration.unknowns import stretched
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import TURN, missing_directions, scanned_arc
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.continuation import continued_fbp
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.smoothing import smoothed

ARC_STEP = 1 / 8
"""Of the given arc. Those from half of it to twice are tried, and the right one shows from about half a step away."""
STREAKS = 0.1
"""As a share of an image's greatest value."""
PACES, PACE_NUDGE = 4, 0.1
"""The degree of the curve that bends the angles, and its finite difference in radians: aliasing swamps a small one."""


def offset_guess(geometry: Geometry, values: np.ndarray) -> float:
    """That under which the two rays along each line of a small (views, cells) sinogram agree best."""
    geometry = replace(geometry, detector_offset=0.0)
    cells, angles = geometry.detector_count, np.mod(geometry.angles, TURN)
    order = np.argsort(angles)
    values, angles = values[order], angles[order]
    loop = np.append(angles, angles[0] + TURN)
    # The gap that is typical of the arc, and not of the views: repeated ones have none between them.
    gaps = np.sort(np.diff(loop))[:-1]
    tolerance = 1.1 * gaps[np.searchsorted(gaps.cumsum(), gaps.sum() / 2)] + missing_directions(geometry)

    def disagreement(shift: int) -> float:
        """With the axis `shift` half cells before the middle."""
        own = np.arange(max(0, -shift), min(cells, cells - shift))
        fan = geometry.rays_at((own + (shift + 1 - cells) / 2) * geometry.detector_spacing)[0]
        wanted = np.mod(angles[:, None] + np.pi - 2 * fan - angles[0], TURN) + angles[0]
        before = (np.searchsorted(loop, wanted, "right") - 1).clip(0, len(angles) - 1)
        since, until = wanted - loop[before], loop[before + 1] - wanted
        share = np.where(since + until > 2 * tolerance, since > until, since / (since + until + 1e-12))
        opposite = (1 - share) * values[before, own[::-1]] + share * values[(before + 1) % len(angles), own[::-1]]
        seen = np.minimum(since, until) <= tolerance
        if seen.sum() < 8:
            return np.inf
        # Two stretches of air agree too, and mean nothing.
        return np.mean((values[:, own] - opposite)[seen] ** 2 + 1e-3 * values.var()) / (
            values[:, own][seen].var() + 1e-30
        )

    reach = int((0.9 if scanned_arc(geometry).is_full_turn else 0.6) * cells)
    return min(sorted(range(-reach, reach + 1), key=abs), key=disagreement) * geometry.detector_spacing / 2


def arc_guess(coarse: CoarseScan, given: Trial) -> float:
    """The factor on the angles that predicts the other views best."""
    if np.ptp(given.scanner.geometry.angles) > 2 * TURN:
        return np.pi / 180
    coarse, given = _in_one_plane(coarse, given)

    @cache
    def miss(factor: float) -> float:
        return leap_ratio(coarse, coarse.trial(stretched(given.scanner, factor)) if factor != 1 else given, given)

    best = min(np.arange(0.5, 2 + ARC_STEP, ARC_STEP).tolist(), key=miss)
    for step in (ARC_STEP / 2, ARC_STEP / 4) if best != 1 else ():
        best = min(best, best - step, best + step, key=miss)
    return best


def lower_bound_guess(coarse: CoarseScan, given: Trial) -> float:
    """Well under the least of a smooth FBP, in the field of view; 0 if that is no lower than streaks go."""
    geometry = in_plane(coarse.geometry_for(given.scanner.geometry, 1, given.data.shape[-1]))
    images = smoothed(continued_fbp(Projector(geometry), given.data, "hann"), 1.0)
    places = torch.linspace(-1, 1, images.shape[-1], device=images.device)
    least, most = (float(each) for each in images[:, torch.hypot(places, places[:, None]) < 0.9].aminmax())
    return rounded(2 * least) if least < -STREAKS * abs(most) and not given.scanner.lower_bound else 0.0


def unevenness(coarse: CoarseScan, given: Trial, bar: float) -> float:
    """The most that a smooth curve through the angles moves one, in radians; 0 unless it passes the bar."""
    coarse, given = _in_one_plane(coarse, given)
    scanner, now = given.scanner, given
    stated = np.array(scanner.geometry.angles)
    curves = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(stated)), PACES)[:, 1:]

    def bent(trial: Trial, change: np.ndarray) -> Trial:
        geometry = replace(scanner.geometry, angles=tuple(trial.scanner.geometry.angles + change))
        return coarse.trial(replace(scanner, geometry=geometry), given)

    for _ in range(PACES):
        effects = torch.stack([bent(now, each).residual - bent(now, -each).residual for each in PACE_NUDGE * curves.T])
        matrix, residual = (each.double().cpu().numpy() for each in (effects.flatten(1).T, now.residual.flatten()))
        step = -2 * PACE_NUDGE * curves @ np.linalg.lstsq(matrix, residual, rcond=0.01)[0]
        # What the differences alias makes the step too short.
        best = min((bent(now, share * step) for share in (1, 2, 4, 8)), key=lambda each: float(each.residual.norm()))
        if best.residual.norm() > 0.99 * now.residual.norm():
            break
        now = best
    moves = now.scanner.geometry.angles - stated
    return float(np.abs(moves - np.median(moves)).max()) if cross_validate(coarse, now, given).highest < bar else 0.0


def _in_one_plane(coarse: CoarseScan, trial: Trial) -> tuple[CoarseScan, Trial]:
    """One row of a cone tells the angles as well as all."""
    if trial.scanner.geometry.beam != "cone":
        return coarse, trial
    coarse = replace(coarse, rows=[trial.richest])
    return coarse, coarse.trial(replace(trial.scanner, geometry=in_plane(trial.scanner.geometry)))


def leap_ratio(coarse: CoarseScan, trial: Trial, other: Trial) -> float:
    """The likeliest `ErrorRatio`, less what a shorter arc gains anyway: its views are closer, and hide any fault."""
    packing = np.ptp(trial.scanner.geometry.angles) / np.ptp(other.scanner.geometry.angles)
    return cross_validate(coarse, trial, other).likeliest / min(float(packing), 1)
