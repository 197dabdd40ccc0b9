"""A plan with the scanner that was fitted: what was left open is taken, and what was stated is obeyed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch.nn.functional import max_pool1d

from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import warn_of
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preparation.air import Trust
from wtv_torch.preparation.axis import NO_AXIS
from wtv_torch.preparation.causes import GOOD_MISFIT, LEAST_WRONG, MISFIT, complaints, distances, wrong_values
from wtv_torch.preparation.descent import descend
from wtv_torch.preparation.fit import (
    BARS,
    CONE_LEVELS,
    SLICE_LEVELS,
    STATED_BAR,
    Fit,
    can_fit,
    fit_scanner,
    unknowns_of,
)
from wtv_torch.preparation.motion import Motion
from wtv_torch.preparation.photons import scatter_floor, without_scatter
from wtv_torch.preparation.plan import Plan, Reader, on_host
from wtv_torch.preparation.shrinking import Rows, spread_views
from wtv_torch.preparation.signal import are_neighbours
from wtv_torch.preparation.sketch import Scanner
from wtv_torch.preparation.survey import rounded
from wtv_torch.preparation.unknowns import PATHS, restored, size_of

FEWEST_ROWS = 12
"""With fewer, a cone is fitted as a fan, and a stack's rows are no panel."""
NOTABLE_MISFIT, NOTABLE_AIR = 0.05, 0.1
HARDENING = "thick parts read too low, as from beam hardening, which cups the image; see --beam-hardening auto"
UNDECIDED = {
    "direction": "the data cannot tell which way the table turns; if the header is misread, the image is mirrored",
    "offset": "the data cannot tell where the axis is; give detector_offset if it is not in the detector's middle",
}


@dataclass(frozen=True, eq=False)
class Statement:
    """What is said of a scanner beyond its `Geometry`, and what of that is only a default."""

    open: frozenset[str] = frozenset()
    """Of "offset", "row", "distance", "arc" and "direction", those that are to be fitted; and "grid" and "slices", if
    these are to follow the beam."""
    roll_deg: float | None = None
    shifts: np.ndarray | None = None
    """(views, 2)"""
    aspect: float = 1.0
    insists: bool = False
    """Whether the offset is fitted even if the given one does as well."""

    def opening(self, *names: str) -> "Statement":
        return replace(self, open=self.open | set(names))

    def with_shifts(self, change: Callable[[np.ndarray], np.ndarray]) -> "Statement":
        return self if self.shifts is None else replace(self, shifts=change(self.shifts))

    @property
    def spans_rows(self) -> bool:
        """Whether a slice's data depend on where it lies among the rows."""
        return bool(self.roll_deg) or (self.shifts is not None and bool(self.shifts[:, 1].any()))


def _rows_of(plan: Plan, read: Reader, device: torch.device) -> Rows:
    geometry, count, telling = plan.geometry, plan.count, plan.telling
    if isinstance(geometry, ConeBeamGeometry) and count < FEWEST_ROWS:
        geometry, telling = geometry.fan, telling[:1]
    row = lru_cache(len(telling))(lambda index: on_host(read(slice(index, index + 1)))[0])
    return Rows(geometry, row, count, sorted(telling), device, plan.contrast, plan.air, plan.motion.aspect)


def aligned(plan: Plan, read: Reader, statement: Statement, device: torch.device) -> Plan:
    plan = replace(plan, motion=_stated_motion(plan, read, statement))
    rows = _rows_of(plan, read, device)
    forced = ({"offset"} if statement.insists else set()) | (statement.open & {"distance"})
    if not (rows.telling and can_fit(rows.geometry)) and forced:
        raise InputError(NO_AXIS + " and the distances" * ("distance" in forced))
    if not (rows.telling and can_fit(rows.geometry) and (plan.corrections or forced)):
        return plan
    if plan.corrections and (line := wrong_values(rows)):
        warn_of(line)
        return plan
    if plan.corrections and (floor := _scatter(rows, plan.motion)):
        plan, rows = replace(plan, scatter=floor), _unscattered(rows, floor)
    free = {*statement.open, *forced, "hardening"} | (set(PATHS) if statement.shifts is None else set())
    if statement.roll_deg is None and ("offset" in free or rows.geometry.beam == "cone"):
        free.add("roll")
    names = unknowns_of(rows) if plan.corrections else forced
    fit = fit_scanner(rows, plan.motion, {name: BARS[name] if name in free else STATED_BAR for name in names}, forced)
    given = Scanner(rows.geometry, plan.motion)
    for line in complaints(fit, given, set(names) - free) if plan.corrections else ():
        warn_of(line, stacklevel=4)

    found, taken = _obeying(fit, given, free), fit.freed & free
    geometry = _on_own_grid(plan.geometry, found.geometry, statement)
    seen = abs(fit.faults.get("air", 0))
    most_level = max(plan.contrast, 2 * seen) if not seen or "air" in fit.scanner.faults else seen / 4
    trust = Trust(rounded(most_level), "drift" in fit.scanner.faults or "drift" not in fit.faults)
    lines = [*plan.findings, *_findings(geometry, found.motion, taken, plan.count)]
    lines += [line for name, line in UNDECIDED.items() if name in fit.undecided]
    if fit.is_hardened:
        lines.append(HARDENING)
    if fit.left_over > NOTABLE_MISFIT and not fit.freed - free:
        lines.append(
            f"{fit.left_over:.0%} of the data fits no image and is no white noise; the usual causes are "
            "scatter, and an object that goes far beyond the detector"
        )
    return replace(plan, geometry=geometry, motion=found.motion, trust=trust, findings=lines)


def explain_misfit(plan: Plan, read: Reader, device: torch.device) -> str | None:
    """One line on what is wrong with data that are taken as they are; None if they fit their geometry."""
    rows = _rows_of(plan, read, device)
    if not (rows.telling and can_fit(rows.geometry)):
        return None
    if line := wrong_values(rows):
        return line
    rows = replace(rows, contrast=max(rows.read(row).contrast for row in rows.telling))
    sketch = (
        rows.sketch(*CONE_LEVELS[0], is_whole=True) if rows.geometry.beam == "cone" else rows.sketch(*SLICE_LEVELS[0])
    )
    if sketch.left_over(sketch.trial(Scanner(rows.geometry, plan.motion))) < GOOD_MISFIT / 2:
        return None
    stated = unknowns_of(rows)
    fit = fit_scanner(rows, plan.motion, dict.fromkeys(stated, STATED_BAR))
    if "air" in fit.scanner.faults and abs(level := fit.faults["air"]) > NOTABLE_AIR * rows.contrast:
        return f"{MISFIT}air reads {level:.2g} and not 0; check the flat field, or let it be corrected"
    return next(complaints(fit, Scanner(rows.geometry, plan.motion), stated), None)


def rows_adjoin(plan: Plan, read: Reader) -> bool:
    """Whether a stack's slices follow one another closely, and are not a batch of unrelated ones."""
    pairs = [read(slice(first, first + 2))["sinogram"] for first in (min(row, plan.count - 2) for row in plan.telling)]
    return bool(pairs) and are_neighbours(torch.stack(pairs).nan_to_num(posinf=0, neginf=0), plan.contrast)


def _stated_motion(plan: Plan, read: Reader, statement: Statement) -> Motion:
    geometry, count = plan.geometry, plan.count
    if isinstance(geometry, ConeBeamGeometry):
        aspect, is_panel = geometry.row_spacing / geometry.detector_spacing, count >= FEWEST_ROWS
    else:
        aspect = statement.aspect
        is_panel = count >= max(FEWEST_ROWS, geometry.detector_count / 8 / aspect)
        is_panel = is_panel and rows_adjoin(plan, read)
    motion = Motion(math.radians(statement.roll_deg or 0), aspect=aspect, is_panel=is_panel)
    return motion if statement.shifts is None else replace(motion, shifts=statement.shifts)


def _scatter(rows: Rows, motion: Motion) -> float:
    """The floor of the deepest shadows, if the other rays are predicted clearly better without it."""
    views = spread_views(rows.geometry.views, SLICE_LEVELS[0][1])
    floor = rounded(min((each for row in rows.telling if (each := scatter_floor(rows.usable(row, views)))), default=0))
    if not floor:
        return 0.0
    rows = replace(rows, geometry=in_plane(rows.geometry))
    before, after = (each.sketch(*SLICE_LEVELS[1]) for each in (rows, _unscattered(rows, floor)))
    scanner = Scanner(rows.geometry, replace(motion, shifts=motion.shifts * [1, 0]), frozenset(before.faults))
    # The blur spreads what stands in for the lost rays.
    after = replace(after, rays=(after.rays[0], (max_pool1d(1 - after.rays[1], 3, 1, 1) == 0).to(after.rays[1])))
    # Hardening makes the same rays read too low, and is no reason to give them up.
    rival = descend(before, before.trial(scanner), ["hardening"])
    return floor * (before.error_ratio(after.trial(scanner), rival)[1] < BARS["hardening"])


def _unscattered(rows: Rows, floor: float) -> Rows:
    return replace(rows, read=lambda row: without_scatter(rows.read(row), floor, 0)[0], known_width=rows.width)


def _obeying(fit: Fit, given: Scanner, free: set[str]) -> Scanner:
    """The fit's scanner with what was stated as it was. The rest is rounded, so that every process finds the same."""
    found, spacing = fit.scanner, given.geometry.detector_spacing
    cells = (found.geometry.detector_offset - given.geometry.detector_offset) / spacing
    shifts = found.motion.shifts
    # A path's mean was fitted as the offset. Beside a stated one it is part of the path, unless that is what is wrong.
    if "offset" not in free and fit.freed & free & set(PATHS) and size_of(found, given, "offset") <= LEAST_WRONG:
        shifts = shifts - np.array([cells, 0])
    found = replace(found, motion=replace(found.motion, roll=round(found.motion.roll, 5), shifts=shifts.round(3)))
    if "offset" in fit.freed:
        offset = round(found.geometry.detector_offset / spacing, 2) * spacing or 0.0
        found = replace(found, geometry=replace(found.geometry, detector_offset=offset))
    for name in BARS:
        if name not in fit.freed & free and (name in fit.freed or name == "roll"):
            found = restored(found, given, name)
    if not fit.freed & free & set(PATHS):
        found = restored(found, given, "jitter")
    return found


def _on_own_grid(was: Geometry, found: Geometry, statement: Statement) -> Geometry:
    geometry = replace(was, angles=found.angles, detector_offset=found.detector_offset)
    if not statement.open & {"arc", "direction"}:
        geometry = replace(geometry, angles=was.angles)
    if isinstance(geometry, FanBeamGeometry) and isinstance(found, FanBeamGeometry) and "distance" in statement.open:
        source = max(rounded(found.source_distance), 1.02 * was.image_radius)
        geometry = replace(geometry, source_distance=source, detector_distance=source * (was.magnification - 1))
    if isinstance(geometry, ConeBeamGeometry) and isinstance(found, ConeBeamGeometry) and "row" in statement.open:
        rise = rounded(found.row_offset - geometry.row_offset)
        slice_offset = geometry.slice_offset + rise / geometry.magnification * ("slices" in statement.open)
        geometry = replace(geometry, row_offset=geometry.row_offset + rise, slice_offset=slice_offset)
    shift = abs(geometry.detector_offset - was.detector_offset) / was.detector_spacing
    if "grid" in statement.open and scanned_arc(in_plane(geometry)).is_full_turn and shift > 0.05 * was.detector_count:
        return geometry.covering(was.pixel_size)
    return geometry


def _findings(geometry: Geometry, motion: Motion, taken: frozenset[str], count: int) -> list[str]:
    lines = []
    if "direction" in taken:
        lines.append("the table turns the other way than the header suggests, so the angles are negated")
    if "arc" in taken:
        lines.append(f"estimated arc_deg: {np.rad2deg(geometry.angles[1] - geometry.angles[0]) * geometry.views:.4g}")
    if "distance" in taken and isinstance(geometry, FanBeamGeometry):
        lines.append(f"estimated {distances(geometry)}; the scale rests on detector_spacing and pixel_size")
    if "offset" in taken:
        cells = round(geometry.detector_offset / geometry.detector_spacing, 2)
        lines.append(f"estimated detector_offset: {geometry.detector_offset:.4g} ({cells} cells)")
    if "row" in taken and isinstance(geometry, ConeBeamGeometry):
        lines.append(f"estimated row_offset: {geometry.row_offset:.4g} (the source faces row {geometry.plane_row:.1f})")
        if abs(geometry.row_offset) > count * geometry.row_spacing:
            warn_of(
                "the rays come from far above or below the panel, as in laminography; if the axis leans, the image "
                "is sheared, since only an upright axis can be described"
            )
    if "roll" in taken:
        degrees, cells = math.degrees(motion.roll), math.tan(motion.roll) * motion.aspect * (count - 1)
        tilt = f"the axis is tilted by {degrees:.2f} degrees on the panel"
        if geometry.beam != "cone":
            tilt = f"the axis is tilted, by {cells:.2g} cells from the first slice to the last"
            tilt = f"{lines.pop()} at the middle slice; {tilt}" if "offset" in taken else tilt
        lines.append(f"{tilt} (detector_roll_deg: {degrees:.2f})")
    if taken & set(PATHS):
        sideways, upwards = np.ptp(motion.shifts, axis=0)
        how = "each is shifted by itself" if "jitter" in taken else "the object or the panel drifts"
        lines.append(
            f"estimated view_shifts: {how}, over {sideways:.2g} cells" + f" and {upwards:.2g} rows" * bool(upwards)
        )
        if upwards > count / 5 and geometry.beam == "cone":
            warn_of(
                f"the object rises by {upwards:.0f} rows during the scan, as in a helix; the views are moved back, but "
                "only a circular orbit can be described, so the image is blurred and its ends are missing"
            )
    return lines
