"""Views that all others contradict: a flat, a dim or torn frame, or one that was taken at another angle."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import interpolate, pad

from wtv_torch.calibration.coarse import HELD_EVERY, CoarseScan, Scanner, gridless, kept_views
from wtv_torch.calibration.cross_validation import cross_validate, tuned
from wtv_torch.calibration.downsampling import Rows, spread_views
from wtv_torch.calibration.fit import SLICE_LEVELS
from wtv_torch.geometry.coverage import TURN
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preprocessing.windows import running_median
from wtv_torch.preprocessing.zingers import lone_spikes

STRAY = 7.0
"""How many times worse than its neighbours such a view is predicted. From a third of that it is a suspect."""
BAR = 0.85
"""The likeliest `ErrorRatio` without it. Its harm falls on a few neighbours, so the highest tells little."""
NEIGHBOURS = 7
SIDE, MOST_VIEWS = SLICE_LEVELS[0]


def stray_views(rows: Rows, scanner: Scanner) -> list[int]:
    """The scanner may still be wrong, since they would mislead the fit."""
    # One bad ray does not condemn its view.
    rows = rows.changed(lambda rays: rays.ignoring(lone_spikes(rays, rows.contrast)))
    geometry = gridless(in_plane(scanner.geometry))
    coarse = replace(rows, geometry=geometry).downsampled(SIDE, geometry.views)
    scanner = replace(scanner, geometry=geometry, faults=frozenset(coarse.faults))
    coarse = coarse.seen_as(scanner)
    some = _fold(coarse, [])
    coarse = replace(coarse, strength=tuned(some, some.trial(scanner))[0].strength)
    suspects = np.flatnonzero(_misses(coarse, scanner, []) > STRAY / 3).tolist()
    if not suspects:
        return []
    misses, rest = _misses(coarse, scanner, suspects), _fold(coarse, suspects)
    without = rest.trial(scanner)

    def harms(view: int) -> bool:
        """A view along a plate is as hard to predict, but it tells much."""
        with_it = replace(_fold(coarse, [each for each in suspects if each != view]), kept=sorted([*rest.kept, view]))
        return cross_validate(rest, without, with_it.trial(scanner)).likeliest < BAR

    return [view for view in suspects if misses[view] > STRAY and harms(view)]


def _fold(coarse: CoarseScan, ignored: list[int], turn: int = 0) -> CoarseScan:
    """Those views neither make its image nor test it."""
    kept = np.setdiff1d(kept_views(len(coarse.views), turn), ignored)
    weights = coarse.rays[1].clone()
    weights[:, ignored] = 0
    return replace(coarse, rays=(coarse.rays[0], weights), kept=kept[spread_views(len(kept), MOST_VIEWS)].tolist())


def _misses(coarse: CoarseScan, scanner: Scanner, ignored: list[int]) -> np.ndarray:
    """How badly the others predict each view, over what is usual around it."""
    data, weights = coarse.moved(scanner)
    data, weights = data.cpu(), (weights * (1 - coarse.leeway(scanner))).cpu()
    predicted = torch.empty_like(data)
    for turn in range(HELD_EVERY):
        held = np.setdiff1d(coarse.views, kept_views(len(coarse.views), turn))
        predicted[:, held] = _fold(coarse, ignored, turn).trial(scanner).predicted[:, held].cpu()
    # A wrong scanner errs alike in neighbouring views, or shifts them.
    order = np.argsort(np.mod(scanner.geometry.angles, TURN))
    errors = ((data - predicted) * weights)[:, order].mT
    predicted[:, order] += running_median(errors, NEIGHBOURS).mT
    cells, steps = data.shape[-1], 4
    padded = pad(predicted, (cells // 6,) * 2, mode="replicate")
    fine = interpolate(padded, steps * (padded.shape[-1] - 1) + 1, mode="linear", align_corners=True)
    shifted = fine.unfold(-1, steps * (cells - 1) + 1, 1)[..., ::steps].unbind(-2)
    squares = torch.stack([(weights * (data - each) ** 2).sum((0, 2)) for each in shifted]).amin(0)
    found = (squares / weights.sum((0, 2)).clamp(min=1e-9)).sqrt()
    usual = torch.empty_like(found)
    usual[order] = running_median(found[order], NEIGHBOURS)
    return (found / usual.clamp(min=max(float(found.quantile(0.5)), 1e-30))).numpy()
