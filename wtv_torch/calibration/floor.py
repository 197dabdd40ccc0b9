"""Whether cross-validation confirms the scatter that the deepest shadows show."""

from dataclasses import replace

from torch import Tensor

from wtv_torch.calibration.coarse import Scanner
from wtv_torch.calibration.cross_validation import cross_validate
from wtv_torch.calibration.descent import descend
from wtv_torch.calibration.downsampling import Rows, spread_views
from wtv_torch.calibration.fit import SLICE_LEVELS
from wtv_torch.calibration.search import BARS
from wtv_torch.core.medians import median
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.photons import FEWEST, is_counted
from wtv_torch.preprocessing.scatter import without_scatter
from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.preprocessing.windows import running_median

DEEP_SHADOW = 3.0
"""Scatter is looked for in rays of this depth, and beyond."""


def confirmed_floor(rows: Rows, motion: Motion) -> float:
    """The floor of the deepest shadows, if the other rays are predicted clearly better without it."""
    views = spread_views(rows.geometry.views, SLICE_LEVELS[0][1])
    floor = rounded(min(filter(None, _floors(*rows.usable(rows.sample_rows, views))), default=0))
    if not floor:
        return 0.0
    rows = replace(rows, geometry=in_plane(rows.geometry))
    before, after = (each.downsampled(*SLICE_LEVELS[1]) for each in (rows, unscattered(rows, floor)))
    scanner = Scanner(rows.geometry, replace(motion, shifts=motion.shifts * [1, 0]), frozenset(before.faults))
    # Hardening makes the same rays read too low, and is no reason to give them up.
    hardened = descend(before, plain := before.trial(scanner), ["hardening"])
    rival = hardened if hardened.scanner.hardening > 0 else plain
    return floor * (cross_validate(before, after.trial(scanner), rival).highest < BARS["hardening"])


def unscattered(rows: Rows, floor: float) -> Rows:
    return rows.changed(lambda rays: without_scatter(rays, floor, 0)[0])


def _floors(rays: Sinogram, starved: Tensor) -> list[float]:
    """For each row, the share of the beam in the deepest shadows of most views.

    It is 0 unless they are as of metal in something light, and get more than a few photons.
    """
    depths = running_median(rays.values, 3)
    deepest, places = depths.max(-1, keepdim=True)
    depth = median(deepest, -2)
    usual = median(depths.flatten(1), -1, (depths > depth / 20).flatten(1))[..., None]
    noise = median(rays.noise.gather(-1, places).masked_fill(starved.any(-1, keepdim=True), 1), -2)
    is_floor = (depth >= DEEP_SHADOW) & (depth >= 2 * usual) & is_counted(rays) & (noise < (2 * FEWEST) ** -0.5)
    return (-depth).exp().where(is_floor, 0).flatten().tolist()
