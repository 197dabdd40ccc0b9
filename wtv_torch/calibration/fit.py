"""The scanner that explains a scan. It is searched for on a coarse scan, and refined on finer ones."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from wtv_torch.calibration.coarse import Scanner, gridless
from wtv_torch.calibration.cross_validation import left_over
from wtv_torch.calibration.descent import descend, polished
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.levels import confirmed_faults
from wtv_torch.calibration.search import BARS, USUAL_MISFIT, Search
from wtv_torch.calibration.unknowns import PATHS
from wtv_torch.core.listening import announce
from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.preprocessing.motion import Motion

SLICE_LEVELS = (48, 64), (144, 96), (432, 64)
CONE_LEVELS = (32, 48), (64, 48), (128, 48)
"""The cells and the views of each coarse scan. The last only refines."""
FINER = "offset", "roll", *PATHS
"""What may be too small for the first coarse scan to show."""
MOST_RAYS = 2**24


@dataclass(frozen=True)
class Fit:
    scanner: Scanner
    freed: frozenset[str]
    is_hardened: bool
    is_on_its_side: bool
    """Whether the object seems to turn about the direction of the cells."""
    unevenness: float
    """In radians: how far the table's turn departs from that scanner's angles."""
    left_over: float
    """The misfit beyond the noise that stays under that scanner."""
    faults: Mapping[str, float]
    """The size of each level that the rows seemed to show, whether it is among the scanner's `faults` or not."""
    undecided: frozenset[str]
    """Of the direction and the offset, those that stay as given only for want of evidence."""


def can_fit(geometry: Geometry) -> bool:
    if isinstance(geometry, VectorGeometry):
        return False  # They state all that a fit would find.
    return min(geometry.sinogram_shape) >= 12 and min(geometry.angles) < max(geometry.angles)


def unknowns_of(rows: Rows) -> list[str]:
    is_cone = rows.geometry.beam == "cone"
    lacking = [] if is_cone else ["row", "roll"] if len(rows.sample_rows) < 3 else ["row"]
    return [name for name in BARS if name not in lacking]


def fit_scanner(
    rows: Rows, motion: Motion, names: Sequence[str], *, stated: Collection[str] = (), freed: Collection[str] = ()
) -> Fit:
    """From the rows' geometry and this motion. Of the unknowns with these `names`, some are `freed` from the start."""
    is_cone, geometry = rows.geometry.beam == "cone", rows.geometry
    motion = replace(motion, is_panel=motion.is_panel or is_cone)
    lever = max(geometry.detector_count * motion.is_panel, rows.count * motion.aspect) / 2
    given = Scanner(gridless(geometry), motion, lever=lever)
    (side, views), *finer = CONE_LEVELS if is_cone else SLICE_LEVELS
    announce("fitting the scanner")
    first = rows.downsampled(side, views, is_whole=motion.is_panel or bool(motion.shifts[:, 1].any()))
    search = Search(first, given, replace(given, faults=frozenset(first.faults)), names, set(stated), set(freed))
    if (faults := confirmed_faults(search.coarse, search.now.scanner)) != search.now.scanner.faults:
        search = Search(search.coarse, given, replace(given, faults=faults), names, set(stated), set(freed))
    if search.prefers_its_side():
        return Fit(given, frozenset(), False, True, 0.0, 0.0, {}, frozenset())
    search.run(leaps=True)
    undecided = frozenset(search.undecided())
    # A wire has no thick parts.
    is_hardened = "hardening" in search.freed and float(search.now.data.mean()) > rows.contrast / 10
    is_hardened = is_hardened and left_over(first, first.trial(replace(search.now.scanner, hardening=0))) > USUAL_MISFIT
    uneven, misfit = search.unevenness(), left_over(first, search.now)
    search = _with_all_views(rows, search, side)

    names = [name for name in names if name in FINER]
    for level, (side, views) in enumerate(finer):
        scanner, coarse = search.now.scanner, search.coarse
        is_whole = is_cone or bool(scanner.motion.reach(rows.count, geometry.detector_count))
        coarsest = 3 if is_cone else 6 if level else 1.5
        is_worth_it = coarse.pitch > coarsest and (search.freed - {"hardening"} or not level)
        if not is_worth_it or ("jitter" in search.freed and is_whole and side**2 * geometry.views > MOST_RAYS):
            break
        announce(f"fitting the scanner on {side} pixels")
        coarse = replace(rows.downsampled(side, views, is_whole=is_whole), strength=coarse.strength)
        search = Search(coarse, given, scanner, [] if level else names, search.stated, search.freed)
        if "jitter" not in search.freed:
            search.run(leaps=False)
        search = _with_all_views(rows, search, side)
    scanner, found = search.outcome(keeps_offset="offset" in freed)
    if found & set(PATHS):
        undecided |= search.freed - found
    sizes = {name: float(fault.flatten()[fault.abs().argmax()]) for name, fault in first.faults.items()}
    return Fit(scanner, found, is_hardened, False, uneven, misfit, sizes, undecided - found)


def _with_all_views(rows: Rows, search: Search, side: int) -> Search:
    """Each view's own shift can only be found from that view."""
    if "jitter" in search.freed:
        is_whole = search.coarse.row_pitch is not None
        coarse = rows.downsampled(side, rows.geometry.views, is_whole=is_whole, holds_out=False).seen_as(
            search.now.scanner
        )
        coarse = replace(coarse, strength=search.coarse.strength)
        settled = descend(coarse, coarse.trial(search.now.scanner), ["jitter", "offset"])
        search.now = polished(coarse, settled, ["offset"])
    return search
