"""Whether a turn's last view repeats the first, or the last few were lost.

Angles that are stretched so little fit a slightly bent object, which predicts left-out views about as well as the true
one. But the views at the two ends then contradict each other, so the residual of all views tells.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from wtv_torch.calibration.coarse import STRENGTHS, Scanner
from wtv_torch.calibration.descent import descend
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.unknowns import stretched
from wtv_torch.geometry.coverage import has_wedge, scanned_arc
from wtv_torch.geometry.volume import in_plane

SIDE, MOST_VIEWS = 96, 160
FEW, SHARE = 4, 0.05
"""So many views may be lost, or this share of them."""
LEAST_GAIN, GAIN_A_DEGREE, DOUBLING_DEGREES = 0.06, 0.03, 10
"""In the logarithm of the squared residual. Noise and aliasing gain by any change, and far more by a large one."""
ENDS = 0.25
"""The power by which that of the first and last views counts besides."""


def lost_views(rows: Rows, scanner: Scanner, views: int, free: Collection[str], least_gain: float) -> int:
    """How many more than these stored views the scanner's even arc had; -1 if the last lies at its very end.

    The `free` unknowns are fitted anew under each count, which must earn the `least_gain`.
    """
    geometry = in_plane(scanner.geometry)
    steps = np.diff(geometry.angles)
    if has_wedge(geometry) or np.ptp(steps) > 1e-3 * abs(steps[0]):
        return 0
    # One row tells the angles as well as all.
    row = min(rows.sample_rows, key=lambda row: abs(row - getattr(rows.geometry, "plane_row", rows.count / 2)))
    coarse = replace(rows, geometry=geometry, sample_rows=[row]).downsampled(SIDE, MOST_VIEWS, holds_out=False)
    scanner = replace(scanner, geometry=geometry)
    coarse = replace(coarse.seen_as(scanner), strength=STRENGTHS[1])
    if coarse.is_cut_off and not scanned_arc(geometry).is_full_turn:
        return 0  # With no outline, a shorter arc always fits better.
    stated = coarse.trial(scanner)

    @cache
    def miss(lost: int) -> float:
        trial = coarse.trial(stretched(scanner, views / (views + lost)), stated) if lost else stated
        squares = descend(coarse, trial, free).residual.double().square().sum((0, 2))
        ends = max(len(squares) // 40, 1)
        return float(squares.sum() * (squares[:ends].sum() + squares[-ends:].sum()) ** ENDS)

    best, most = 0, max(FEW, SHARE * views)
    for way in -1, 1:
        while -1 <= best <= most and miss(best + way) < miss(best):
            best += way
    degrees = abs(np.rad2deg(np.ptp(geometry.angles)) * best / views)
    bar = max(least_gain, GAIN_A_DEGREE * degrees * (1 + degrees / DOUBLING_DEGREES))
    is_clear = miss(best) < np.exp(-bar) * miss(0)
    return best if -1 <= best <= most and is_clear else 0
