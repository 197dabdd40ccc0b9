"""Whether the scatter that the deepest shadows show passes the judge."""

from dataclasses import replace

from wtv_torch.calibration.cross_validation import error_ratio
from wtv_torch.calibration.descent import descend
from wtv_torch.calibration.fit import SLICE_LEVELS
from wtv_torch.calibration.search import BARS
from wtv_torch.calibration.shrinking import Rows, spread_views
from wtv_torch.calibration.sketch import Scanner
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.scatter import scatter_floor, without_scatter


def judged_floor(rows: Rows, motion: Motion) -> float:
    """The floor of the deepest shadows, if the other rays are predicted clearly better without it."""
    views = spread_views(rows.geometry.views, SLICE_LEVELS[0][1])
    floor = rounded(min((each for row in rows.telling if (each := scatter_floor(rows.usable(row, views)))), default=0))
    if not floor:
        return 0.0
    rows = replace(rows, geometry=in_plane(rows.geometry))
    before, after = (each.sketch(*SLICE_LEVELS[1]) for each in (rows, unscattered(rows, floor)))
    scanner = Scanner(rows.geometry, replace(motion, shifts=motion.shifts * [1, 0]), frozenset(before.faults))
    # Hardening makes the same rays read too low, and is no reason to give them up.
    hardened = descend(before, plain := before.trial(scanner), ["hardening"])
    rival = hardened if hardened.scanner.hardening > 0 else plain
    return floor * (error_ratio(before, after.trial(scanner), rival)[1] < BARS["hardening"])


def unscattered(rows: Rows, floor: float) -> Rows:
    return replace(rows, read=lambda row: without_scatter(rows.read(row), floor, 0)[0], known_width=rows.width)
