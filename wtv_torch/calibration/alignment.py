"""A plan with the scanner that was fitted: what was left open is taken, and what was stated is obeyed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from wtv_torch.calibration.axis import NO_AXIS
from wtv_torch.calibration.causes import LEAST_WRONG, MISFIT, arc_message, contradictions, doubts, wrong_values
from wtv_torch.calibration.coarse import Scanner
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.findings import AIR_OR_OBJECT, findings_of
from wtv_torch.calibration.fit import Fit, can_fit, fit_scanner, unknowns_of
from wtv_torch.calibration.floor import confirmed_floor, unscattered
from wtv_torch.calibration.plan import Plan, Reader, stacked
from wtv_torch.calibration.seam import LEAST_GAIN, lost_views
from wtv_torch.calibration.search import BARS, STATED_BAR
from wtv_torch.calibration.statement import Statement
from wtv_torch.calibration.strays import stray_views
from wtv_torch.calibration.unknowns import PATHS, restored, size_of, stretched
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import warn_of
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry, Panel, VectorGeometry
from wtv_torch.geometry.coverage import has_wedge, scanned_arc
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preprocessing.air import NOTABLE_AIR, Air, Trust
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.signal import are_neighbours
from wtv_torch.preprocessing.sinogram import Sinogram

FEWEST_ROWS = 12
"""With fewer, a cone is fitted as a fan, and a stack's rows are no panel."""


def rows_of(plan: Plan, read: Reader) -> Rows:
    geometry, count, sample_rows = plan.geometry, plan.count, plan.sample_rows
    if isinstance(geometry, ConeBeamGeometry) and count < FEWEST_ROWS:
        geometry, sample_rows = geometry.fan, sample_rows[:1]

    @lru_cache(len(sample_rows))
    def row(index: int) -> Mapping[str, Tensor]:
        return read(slice(index, index + 1))

    def some(rows: Sequence[int], views: list[int]) -> Sinogram:
        return Sinogram.of(stacked({name: rays[:, views] for name, rays in row(index).items()} for index in rows))

    return Rows(geometry, some, count, sorted(sample_rows), plan.contrast, plan.air, plan.motion.aspect).without_views(
        plan.strays
    )


def aligned(plan: Plan, read: Reader, statement: Statement) -> Plan:
    first = plan
    plan = replace(plan, motion=_stated_motion(plan, read, statement), lower_bound=statement.lower_bound or 0.0)
    rows = rows_of(plan, read)
    if isinstance(plan.geometry, VectorGeometry):
        if statement.insists:
            raise InputError("the offset is fitted on a circle only; leave out --estimate-offset, and state it")
        # With no cross-validation, much air may be a wide object, and a drift its shape.
        return replace(plan, trust=Trust(rounded(NOTABLE_AIR * plan.contrast), drifts=False))
    forced = ({"offset"} if statement.insists else set()) | (statement.open & {"distance"})
    if not (rows.sample_rows and can_fit(rows.geometry)) and forced:
        raise InputError(NO_AXIS + " and the distances" * ("distance" in forced))
    if not rows.sample_rows:
        # An even level is a wrong flat field or a wide object, and a flat field is seldom off by more.
        return replace(plan, trust=Trust(NOTABLE_AIR))
    if doubts_air := plan.corrections and rows.doubts_air():
        plan = replace(plan, trust=Trust(0, drifts=False), findings=[*plan.findings, AIR_OR_OBJECT])
        rows = replace(rows, air=Air.none())
    if not (can_fit(rows.geometry) and (plan.corrections or forced)):
        return plan
    if plan.corrections and (line := wrong_values(rows)):
        warn_of(line)
        return plan
    if plan.corrections and (floor := confirmed_floor(rows, plan.motion)):
        plan, rows = replace(plan, scatter=floor), unscattered(rows, floor)
    free = {*statement.open, *forced, "hardening", "lower_bound"} | (set(PATHS) if statement.shifts is None else set())
    if statement.roll_deg is None and ("offset" in free or rows.geometry.beam == "cone"):
        free.add("roll")
    given = Scanner(rows.geometry, plan.motion)
    if plan.corrections:
        stated = set(names := unknowns_of(rows)) - free
        fitted = partial(fit_scanner, motion=plan.motion, names=names, stated=stated, freed=forced)
        fit, rows, strays = _without_strays(fitted, rows, given)
        plan, views = plan.without_views(strays), statement.views_on_arc
        if not fit.is_on_its_side and fit.freed - free <= {"arc"} and "arc" not in free:
            lost = _lost_views(rows, fit, given, views)
            if lost and views:
                return aligned(_with_lost_views(first, views, lost), read, replace(statement, views_on_arc=None))
            if lost < 0 and "arc" not in fit.freed:
                listed = plan.geometry.views
                warn_of(MISFIT + arc_message(plan.geometry, listed / (listed - 1)), stacklevel=4)
        plan = _with_contradictions(plan, fit, given, stated)
    else:
        fit = fit_scanner(rows, plan.motion, sorted(forced), freed=forced)
    plan = plan if doubts_air else replace(plan, trust=_trust_in_air(fit, plan.contrast))

    found = _obeying(fit, given, free)
    geometry = _on_own_grid(plan.geometry, found.geometry, statement)
    if statement.lower_bound is None:
        plan = replace(plan, lower_bound=found.lower_bound)
    else:
        fit = replace(fit, freed=fit.freed - {"lower_bound"})
    lines = [*plan.findings, *findings_of(fit, free, geometry, found.motion, plan.count)]
    return replace(plan, geometry=geometry, motion=found.motion, findings=lines)


def _without_strays(fitted: Callable[[Rows], Fit], rows: Rows, given: Scanner) -> tuple[Fit, Rows, list[int]]:
    """The fit and the rows without the stray views, and the numbers of those."""
    strays = stray_views(rows, given)
    fit = fitted(rows := rows.without_views(strays))
    # The scanner's error may have hidden some, and they have misled the fit.
    if fit.freed - {"hardening"} and (more := stray_views(rows, fit.scanner)):
        rows, strays = rows.without_views(more), strays + more
        fit = fitted(rows)
    return fit, rows, strays


def _lost_views(rows: Rows, fit: Fit, given: Scanner, views_on_arc: int | None) -> int:
    """Angles that are listed take more evidence than an arc does."""
    # On less than a full turn, a wrong arc has pulled the axis.
    pulled = () if scanned_arc(in_plane(rows.geometry)).is_full_turn else fit.freed & {"offset"}
    views, least_gain = (views_on_arc, LEAST_GAIN) if views_on_arc else (rows.geometry.views, -math.log(STATED_BAR))
    return lost_views(rows, restored(fit.scanner, given, "arc"), views, pulled, least_gain)


def _with_contradictions(plan: Plan, fit: Fit, given: Scanner, stated: set[str]) -> Plan:
    """A limited arc fits many scanners nearly alike, so what it says against one is only a warning."""
    wrong = tuple(contradictions(fit, given, stated))
    is_clear = fit.is_on_its_side or not has_wedge(plan.geometry)
    for line in chain(() if is_clear else wrong, doubts(fit)):
        warn_of(line, stacklevel=5)
    return replace(plan, contradictions=wrong if is_clear else (), is_on_its_side=fit.is_on_its_side)


def _trust_in_air(fit: Fit, contrast: float) -> Trust:
    """Each row finds its own air, which is believed as far as the fit has confirmed that of the sample rows."""
    seen = abs(fit.faults.get("air", 0))
    most_level = max(contrast, 2 * seen) if not seen or "air" in fit.scanner.faults else seen / 4
    return Trust(rounded(most_level), "drift" in fit.scanner.faults or "drift" not in fit.faults)


def _with_lost_views(plan: Plan, views: int, lost: int) -> Plan:
    geometry = stretched(Scanner(plan.geometry), views / (views + lost)).geometry
    cause = "the last view lies at the end of arc_deg, and not a step before"
    cause = f"the last {lost} of the views over arc_deg are missing" if lost > 0 else cause
    line = f"{cause}, so those in use span {np.rad2deg(np.ptp(geometry.angles)):.5g} degrees"
    return replace(plan, geometry=geometry, findings=[*plan.findings, line])


def rows_adjoin(plan: Plan, read: Reader) -> bool:
    """Whether a stack's slices follow one another closely, and are not a batch of unrelated ones."""
    pairs = [
        read(slice(first, first + 2))["sinogram"] for first in (min(row, plan.count - 2) for row in plan.sample_rows)
    ]
    return bool(pairs) and are_neighbours(torch.stack(pairs).nan_to_num(posinf=0, neginf=0), plan.contrast)


def _stated_motion(plan: Plan, read: Reader, statement: Statement) -> Motion:
    geometry, count = plan.geometry, plan.count
    if isinstance(geometry, Panel):
        aspect, is_panel = geometry.row_spacing / geometry.detector_spacing, count >= FEWEST_ROWS
    else:
        aspect = statement.aspect
        is_panel = count >= max(FEWEST_ROWS, geometry.detector_count / 8 / aspect)
        is_panel = is_panel and rows_adjoin(plan, read)
    motion = Motion(math.radians(statement.roll_deg or 0), aspect=aspect, is_panel=is_panel)
    return motion if statement.shifts is None else replace(motion, shifts=statement.shifts)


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
