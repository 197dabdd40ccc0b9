"""The part of a scan that the settings ask for, and what its data say of the scanner."""

import math
from dataclasses import replace

import numpy as np
import torch

from wtv_torch.calibration.angles import cross_validate_angles, misplaced_views
from wtv_torch.calibration.calibrate import calibrate
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.fit import can_fit
from wtv_torch.calibration.plan import Plan
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import warn_of
from wtv_torch.geometry.rays import axis_distances
from wtv_torch.geometry.volume import in_plane
from wtv_torch.io.scan import Scan
from wtv_torch.io.times import merged_turns
from wtv_torch.jobs.conveyor import RowReader
from wtv_torch.jobs.settings import Settings
from wtv_torch.preprocessing.signal import are_neighbours


class ContradictionError(InputError):
    """The data clearly contradict what is stated of the scanner."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(f"{'. Also, '.join(plan.contradictions)}. To keep what is stated, give --no-corrections")
        self.is_on_its_side = plan.is_on_its_side


def on_its_side(scan: Scan) -> str:
    """The --axes that exchange this scan's rows and cells."""
    return ",".join(
        {"slices": "cells", "cells": "slices"}.get(name, name) for name in scan.stored_as.split()[0].split(",")
    )


def reduced(whole: Scan, settings: Settings) -> Scan:
    scan = (whole.with_views(settings.views) if settings.views else whole).every(settings.every).binned(settings.bin)
    if settings.size:
        scan = scan.with_geometry(replace(scan.geometry, image_shape=(settings.size, settings.size)))
    if settings.equal_weights and scan.ray_weights:
        scan = replace(scan, ray_weights=scan.ray_weights.map(lambda weights: weights > 0))
    return scan


def with_better_angles(whole: Scan, device: torch.device) -> Scan:
    """Of a header's angles and a list's, those that explain a row at the source's plane better."""
    if whole.other_angles is None or not can_fit(geometry := whole.geometry):
        return whole
    name, other = whole.other_angles[0], replace(geometry, angles=tuple(np.deg2rad(whole.other_angles[1])))
    row = min(max(round(getattr(geometry, "plane_row", len(whole) / 2)), 0), len(whole) - 1)
    rows = Rows.of(
        in_plane(geometry),
        **{
            name: rays.to(device) for name, rays in replace(whole, reference=None).read_raw(slice(row, row + 1)).items()
        },
    )
    is_better = cross_validate_angles(other.angles, rows).likeliest < 1
    line = f"the angles in {name} differ from the header's, and " + (
        "fit better, so they are used" if is_better else "fit no better, so they are not used"
    )
    return replace(whole, geometry=other if is_better else geometry, other_angles=None, remarks=(*whole.remarks, line))


def planned(scan: Scan, settings: Settings, device: torch.device, *, is_volume: bool = False) -> tuple[RowReader, Plan]:
    """How to read a scan that is `reduced` onto the device, and how to prepare it."""
    read = RowReader(scan.read if settings.no_corrections else scan.read_raw, device)
    stated = {
        "offset": scan.states_offset,
        "grid": scan.states_grid or settings.size,
        "direction": scan.states_direction,
    }
    statement = scan.statement.opening(*(name for name, is_stated in stated.items() if not is_stated))
    aspect = scan.slice_step * scan.geometry.magnification / scan.geometry.detector_spacing
    plan = calibrate(
        scan.geometry,
        read,
        len(scan),
        replace(statement, aspect=aspect, insists=settings.estimate_offset, lower_bound=settings.lower_bound),
        corrections=not settings.no_corrections,
        phase=settings.phase,
        beam_hardening=settings.beam_hardening,
        needs_error=False,
        is_volume=is_volume,
        backend=settings.backend,
        device=device,
    )
    return read, replace(plan, findings=[*scan.remarks, *merged_turns(scan.geometry), *plan.findings])


def warn_of_misplaced_views(whole: Scan, settings: Settings) -> None:
    """From all views, since `every` may drop the last, and changes their numbers."""
    whole = whole.binned(settings.bin)
    middle = len(whole) // 2
    sinogram = whole.read_raw(slice(middle, middle + 1))["sinogram"].nan_to_num(posinf=0, neginf=0)
    if line := misplaced_views(whole.geometry, sinogram):
        warn_of(line)


def too_tall_for_a_fan(scan: Scan, numbers: range) -> str | None:
    """A line if these slices of a fan-beam scan look like rows of a panel, and are far from its middle."""
    geometry, middle = scan.geometry, (len(scan) - 1) / 2
    if geometry.beam != "fan" or scan.slice_spacing or scan.is_own_file:
        return None
    slope = max(middle - numbers[0], numbers[-1] - middle) * scan.slice_step / geometry.source_radius
    if slope * float(np.abs(axis_distances(geometry)).max()) < geometry.pixel_size:
        return None
    rows = [scan.read_raw(slice(row, row + 2))["sinogram"] for row in range(0, len(scan) - 1, -(-len(scan) // 5))]
    if not are_neighbours(torch.stack(rows).nan_to_num(posinf=0, neginf=0)):
        return None
    return (
        f"if these are the rows of a panel, the furthest is {math.degrees(math.atan(slope)):.1f} degrees off the "
        "source's plane, where a fan beam gives a wrong image; write `beam: cone`, or slice_spacing if each slice had "
        "its own fan"
    )
