"""Scatter in the shadows of metal, as the judge sees it."""

from dataclasses import replace

from torch.nn.functional import max_pool1d

from wtv_torch.geometry.volume import in_plane
from wtv_torch.preparation.descent import descend
from wtv_torch.preparation.fit import (
    SLICE_LEVELS,
)
from wtv_torch.preparation.motion import Motion
from wtv_torch.preparation.photons import scatter_floor, without_scatter
from wtv_torch.preparation.search import BARS
from wtv_torch.preparation.shrinking import Rows, spread_views
from wtv_torch.preparation.sketch import Scanner
from wtv_torch.preparation.survey import rounded


def judged_floor(rows: Rows, motion: Motion) -> float:
    """The floor of the deepest shadows, if the other rays are predicted clearly better without it."""
    views = spread_views(rows.geometry.views, SLICE_LEVELS[0][1])
    floor = rounded(min((each for row in rows.telling if (each := scatter_floor(rows.usable(row, views)))), default=0))
    if not floor:
        return 0.0
    rows = replace(rows, geometry=in_plane(rows.geometry))
    before, after = (each.sketch(*SLICE_LEVELS[1]) for each in (rows, unscattered(rows, floor)))
    scanner = Scanner(rows.geometry, replace(motion, shifts=motion.shifts * [1, 0]), frozenset(before.faults))
    # The blur spreads what stands in for the lost rays.
    after = replace(after, rays=(after.rays[0], (max_pool1d(1 - after.rays[1], 3, 1, 1) == 0).to(after.rays[1])))
    # Hardening makes the same rays read too low, and is no reason to give them up.
    rival = descend(before, before.trial(scanner), ["hardening"])
    return floor * (before.error_ratio(after.trial(scanner), rival)[1] < BARS["hardening"])


def unscattered(rows: Rows, floor: float) -> Rows:
    return replace(rows, read=lambda row: without_scatter(rows.read(row), floor, 0)[0], known_width=rows.width)
