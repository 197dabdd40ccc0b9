"""Where the fit starts from, if the axis or the arc is far from what is said."""

from dataclasses import replace
from functools import cache

import numpy as np

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import TURN, missing_directions, scanned_arc
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preparation.sketch import Scanner, Sketch, Trial
from wtv_torch.preparation.unknowns import stretched

ARC_STEP = 1 / 8
"""Of the given arc. Those from half of it to twice are tried, and the right one shows from about half a step away."""


def offset_guess(geometry: Geometry, values: np.ndarray) -> float:
    """That under which the two rays along each line of a small (views, cells) sinogram agree best."""
    geometry = replace(geometry, detector_offset=0.0)
    cells, angles = geometry.detector_count, np.mod(geometry.angles, TURN)
    order = np.argsort(angles)
    values, angles = values[order], angles[order]
    loop = np.append(angles, angles[0] + TURN)
    tolerance = 1.1 * np.median(np.diff(loop)) + missing_directions(geometry)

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


def arc_guess(sketch: Sketch, scanner: Scanner, row: int) -> float:
    """The factor on the angles that predicts the other views best. One row of a cone tells it as well as all."""
    if np.ptp(scanner.geometry.angles) > 2 * TURN:
        return np.pi / 180
    if scanner.geometry.beam == "cone":
        sketch, scanner = replace(sketch, rows=[row]), replace(scanner, geometry=in_plane(scanner.geometry))
    given = sketch.trial(scanner)

    @cache
    def miss(factor: float) -> float:
        return leap_ratio(sketch, sketch.trial(stretched(scanner, factor)) if factor != 1 else given, given)

    best = min(np.arange(0.5, 2 + ARC_STEP, ARC_STEP).tolist(), key=miss)
    for step in (ARC_STEP / 2, ARC_STEP / 4) if best != 1 else ():
        best = min(best, best - step, best + step, key=miss)
    return best


def leap_ratio(sketch: Sketch, trial: Trial, other: Trial) -> float:
    """The likeliest `error_ratio`, less what a shorter arc gains anyway: its views are closer, and hide any fault."""
    packing = np.ptp(trial.scanner.geometry.angles) / np.ptp(other.scanner.geometry.angles)
    return sketch.error_ratio(trial, other)[0] / min(float(packing), 1)
