"""Other angles than the stated ones, which the likeness of the views suggests and cross-validation confirms."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import leaves_list, linkage
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from wtv_torch.calibration.causes import MISFIT
from wtv_torch.calibration.cross_validation import ErrorRatio, cross_validate, tuned
from wtv_torch.calibration.downsampling import Rows, spread_views
from wtv_torch.calibration.fit import SLICE_LEVELS, can_fit, fit_scanner
from wtv_torch.calibration.search import BARS, STATED_BAR
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.signal import holds_object

MOST_SORTED, BAR = 128, BARS["arc"]
AS_TEXT = "the views are in the order that their numbers have as text (1, 10, 11, 2); sort the files by number"
OUT_OF_ORDER = "the views are not in the order of their angles; sort them, or list each one's under angles_deg"


def cross_validate_angles(angles: ArrayLike, rows: Rows, *rivals: str) -> ErrorRatio:
    """These angles over the rows' own, under which the `rivals` are fitted. Both fit the axis, or any change helps."""
    coarse, names = rows.downsampled(*SLICE_LEVELS[1]), ["offset", "direction"]
    other = replace(rows, geometry=replace(rows.geometry, angles=tuple(np.asarray(angles))))
    own, rival = fit_scanner(rows, Motion(), [*names, *rivals]).scanner, fit_scanner(other, Motion(), names).scanner
    coarse, trial = tuned(coarse, coarse.trial(own))
    return cross_validate(coarse, coarse.trial(rival), trial)


def misplaced_views(geometry: Geometry, sinogram: Tensor) -> str | None:
    """A line if the (slices, views, cells) are out of order."""
    if not can_fit(geometry):
        return None
    geometry, richest = in_plane(geometry), sinogram[holds_object(sinogram).argmax()]
    line = _wrong_order(geometry, richest)
    return line and MISFIT + line


def _wrong_order(geometry: Geometry, sinogram: Tensor) -> str | None:
    """In the right order each view is like the next. A symmetric object has other such orders, so a fit decides."""
    count, stated = geometry.views, np.array(geometry.angles)
    some = spread_views(count, MOST_SORTED)
    views = adaptive_avg_pool1d(sinogram[some], SLICE_LEVELS[0][0]).double().cpu().numpy()

    def leaps(angles: np.ndarray) -> float:
        return float(np.square(np.diff(views[np.argsort(angles)], axis=0)).sum())

    as_text = (stated[sorted(range(count), key=lambda view: str(view + first))][some] for first in (0, 1))
    by_likeness = np.sort(stated[some])[np.argsort(leaves_list(linkage(views, "single", optimal_ordering=True)))]
    rows = Rows.of(geometry.select_views(some), sinogram[None, some])
    # Sorting by likeness shortens the leaps of noise too.
    for line, angles, bar in (AS_TEXT, min(as_text, key=leaps), BAR), (OUT_OF_ORDER, by_likeness, STATED_BAR):
        if leaps(angles) < bar * leaps(stated[some]) and cross_validate_angles(angles, rows, "jitter").highest < bar:
            return line
    return None
