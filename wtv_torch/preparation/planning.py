"""A look at a few slices settles what belongs to the scanner: air, direction, axis, hardening, grid and error."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce, warn_of
from wtv_torch.core.validation import finite_number
from wtv_torch.geometry import ConeBeamGeometry, Geometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.error import estimate_error
from wtv_torch.preparation import axis as axes
from wtv_torch.preparation.air import panel_air
from wtv_torch.preparation.causes import offset_message
from wtv_torch.preparation.cells import dead_cells
from wtv_torch.preparation.corrections import Context, corrected
from wtv_torch.preparation.grid import holding_geometry
from wtv_torch.preparation.hardening import estimate_hardening
from wtv_torch.preparation.plan import Plan, Reader, error_units, on_host
from wtv_torch.preparation.signal import holds_object, spread_evenly
from wtv_torch.preparation.survey import rounded

Offset = Literal["auto", "estimate", "given"]

LOOKED_AT = 32
"""How many slices are searched for the object, unless none of them holds it."""
AIR_ROWS = 15
FEW_SLICES = 8
"""Up to this many each find their own error."""


@torch.no_grad()
def make_plan(
    geometry: Geometry,
    read: Reader,
    count: int,
    *,
    corrections: bool = True,
    offset: Offset = "auto",
    beam_hardening: float | Literal["auto"] | None = None,
    needs_error: bool = True,
    fits_grid: bool = False,
    knows_direction: bool = True,
    is_volume: bool = False,
    backend: str = "auto",
    device: torch.device,
) -> Plan:
    """Look at a few slices that hold the object. The arguments are those of `prepare`.

    With `fits_grid`, the grid follows the field of view if the detector turns out to be shifted far to one side.
    Without `knows_direction`, the data decide which way the table turns.
    A volume's grid and error are left to its survey.
    """
    if beam_hardening not in (None, "auto") and finite_number("beam_hardening", beam_hardening) < 0:
        raise InputError(f"beam_hardening must be 'auto' or a number of at least 0, got {beam_hardening}")
    cone = geometry if isinstance(geometry, ConeBeamGeometry) else None
    announce("looking for the object")
    batches, contrast = _sample(read, count, cone)
    plan = Plan(geometry, count, corrections, backend, contrast)
    if cone and corrections:
        looked_at = [on_host(read(slice(row, row + 1)))[0] for row in spread_evenly(torch.ones(count), AIR_ROWS)]
        plan = replace(plan, air=panel_air([dead_cells(row)[0] for row in looked_at], contrast))
    if batches and corrections and not knows_direction:
        plan = _with_direction(plan, next(iter(batches.values())), offset, device)
    announce("looking for the axis")
    plan = _with_axis(plan, batches, offset, device)
    shift = abs(plan.geometry.detector_offset - geometry.detector_offset) / geometry.detector_spacing
    if fits_grid and scanned_arc(geometry).is_full_turn and shift > 0.05 * geometry.detector_count:
        plan = replace(plan, geometry=plan.geometry.covering(geometry.pixel_size))

    places = spread_evenly(torch.ones(len(batches)), 2 if count < 200 else 4) if batches else []
    plan = replace(plan, telling=tuple(list(batches)[:1] if cone else (list(batches)[place] for place in places)))

    def ready() -> dict[str, Tensor]:
        sample, _ = plan.sample(lambda slices: batches[slices.start], list(plan.telling), device)
        return {name: sample[name] for name in ("sinogram", "ray_weights") if name in sample}

    if beam_hardening == "auto":
        beam_hardening = rounded(
            estimate_hardening(in_plane(plan.geometry), on_host(ready()) if batches else [], device)
        )
    if beam_hardening is not None:
        line = f"beam hardening is corrected: y + {beam_hardening:.3g} y^2"
        plan = replace(plan, hardening=float(beam_hardening), findings=[*plan.findings, line])
    if not batches or is_volume:
        return plan
    sample = ready()
    holding = holding_geometry(plan.geometry, **sample)
    plan = plan.on_grid(holding.image_shape)
    if needs_error and count > FEW_SLICES:
        errors = estimate_error(Projector(holding, backend), **sample) / error_units(plan.geometry, **sample)
        plan = replace(plan, error=rounded(float(errors.quantile(0.5))))
    return plan


def _sample(read: Reader, count: int, cone: ConeBeamGeometry | None) -> tuple[dict[int, Mapping[str, Tensor]], float]:
    """Some slices that hold the object, by their numbers; and its contrast. A cone's most central row is first."""

    def contrast(index: int) -> Tensor:
        (each,) = on_host(read(slice(index, index + 1)))
        return holds_object(torch.from_numpy(each.values)[None])

    # A short object in a tall stack may lie between the slices of the first look.
    for looked_at in LOOKED_AT, 8 * LOOKED_AT:
        indices = spread_evenly(torch.ones(count), looked_at)
        contrasts = torch.cat([contrast(index) for index in indices])
        if contrasts.any() or count <= looked_at:
            break
    chosen = [indices[place] for place in spread_evenly(contrasts, axes.MOST_SLICES)]
    if cone and chosen:
        central = min(max(round(cone.plane_row), 0), count - 1)
        chosen.sort(key=lambda row: abs(row - central))
        if contrast(central) >= 0.25 * contrasts.amax():
            chosen[0] = central
    return {index: read(slice(index, index + 1)) for index in chosen}, rounded(float(contrasts.amax()))


def _with_direction(plan: Plan, batch: Mapping[str, Tensor], offset: Offset, device: torch.device) -> Plan:
    context = Context(plan.slice_projector, plan.contrast, device, plan.air)
    sinogram = corrected(on_host(batch)[0], context, knows_axis=False)[0]
    if not axes.turns_the_other_way(in_plane(plan.geometry), sinogram, device, knows_offset=offset == "given"):
        return plan
    line = "the table turns the other way than the header suggests, so the angles are negated"
    angles = tuple(-angle for angle in plan.geometry.angles)
    return replace(plan, geometry=replace(plan.geometry, angles=angles), findings=[line])


def _with_axis(plan: Plan, batches: Mapping[int, Mapping[str, Tensor]], offset: Offset, device: torch.device) -> Plan:
    geometry, is_cone = in_plane(plan.geometry), isinstance(plan.geometry, ConeBeamGeometry)
    if offset == "estimate":
        axes.check_arc(geometry)
    elif not (plan.corrections and axes.shows_axis(geometry) and min(geometry.sinogram_shape) >= 12):
        return plan
    context = Context(plan.slice_projector, plan.contrast, device, plan.air)
    slices = {index: corrected(on_host(batch)[0], context, knows_axis=False)[0] for index, batch in batches.items()}
    axis = axes.find_axis(geometry, slices, plan.count, device)
    if offset == "estimate":
        axis = axes.required(axis)
    if axis is None:
        return plan
    shift, least = abs(axis.offset - geometry.detector_offset), axes.least_shift(geometry)
    if offset != "estimate" and shift > least and not axis.tilt:
        # TV's penalty alone may lean one way, so the data must agree; and clearly, to contradict the user.
        ratio = axes.misfit_ratio(geometry, axis.offset, next(iter(slices.values())), device)
        shift *= ratio < (0.85 if offset == "given" else 0.99)
    if offset == "given":
        if shift > 4 * least:
            warn_of(f"{offset_message(geometry, axis.offset)}, or leave it out", stacklevel=4)
        elif abs(axis.tilt) * plan.count / 2 > 4 * least and not is_cone:
            message = "the axis is tilted, so one detector_offset fits one slice only; leave it out"
            warn_of(message, stacklevel=4)
        return _with_panel_tilt(plan, axis.tilt) if is_cone else plan
    if offset == "auto" and shift <= least and not axis.tilt:
        return plan
    cells, tilt = round(axis.offset / geometry.detector_spacing, 2) or 0.0, rounded(axis.tilt)
    geometry = replace(plan.geometry, detector_offset=cells * geometry.detector_spacing)
    line = f"estimated detector_offset: {geometry.detector_offset:.4g} ({cells} cells)"
    if is_cone:
        return _with_panel_tilt(replace(plan, geometry=geometry, findings=[*plan.findings, line]), tilt)
    if tilt:
        change = tilt * (plan.count - 1) / geometry.detector_spacing
        line += f" at the middle slice; the axis is tilted, by {change:.2g} cells from the first slice to the last"
    return replace(plan, geometry=geometry, tilt=tilt, findings=[*plan.findings, line])


def _with_panel_tilt(plan: Plan, tilt: float) -> Plan:
    assert isinstance(plan.geometry, ConeBeamGeometry)
    degrees = math.degrees(math.atan(tilt / plan.geometry.row_spacing))
    line = f"the axis is tilted by {degrees:.2f} degrees on the panel, so the projections are turned"
    return replace(plan, tilt=rounded(tilt), findings=[*plan.findings, line]) if tilt else plan
