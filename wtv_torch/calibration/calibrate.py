"""A look at a few slices settles what belongs to the scanner: air, its geometry, hardening, grid and error."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from wtv_torch.calibration.alignment import aligned, rows_adjoin
from wtv_torch.calibration.axis import MOST_SLICES
from wtv_torch.calibration.empty_views import empty_views
from wtv_torch.calibration.findings import HARDENING, strays_line
from wtv_torch.calibration.fringes import FRINGES, beside_fringes, estimate_length
from wtv_torch.calibration.hardening import estimate_hardening
from wtv_torch.calibration.plan import Plan, Reader, error_units, stacked
from wtv_torch.calibration.statement import Statement
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce, warn_of
from wtv_torch.core.rounding import rounded
from wtv_torch.core.validation import finite_number
from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.error import estimate_error
from wtv_torch.preprocessing.air import find_air
from wtv_torch.preprocessing.cells import dead_cells
from wtv_torch.preprocessing.grid import holding_geometry
from wtv_torch.preprocessing.signal import holds_object, spread_evenly
from wtv_torch.preprocessing.sinogram import Sinogram

LOOKED_AT = 32
"""How many slices are searched for the object, unless none of them holds it."""
AIR_ROWS = 15
FEW_SLICES = 8
"""Up to this many each find their own error."""


@torch.no_grad()
def calibrate(
    geometry: Geometry,
    read: Reader,
    count: int,
    statement: Statement,
    *,
    corrections: bool = True,
    beam_hardening: float | Literal["auto"] | None = None,
    phase: float | Literal["auto"] | None = None,
    needs_error: bool = True,
    is_volume: bool = False,
    backend: str = "auto",
    device: torch.device,
) -> Plan:
    """Look at a few slices that hold the object. The arguments are those of `prepare`.

    A volume's grid and error are left to `survey_volume`.
    """
    if beam_hardening not in (None, "auto") and finite_number("beam_hardening", beam_hardening) < 0:
        raise InputError(f"beam_hardening must be 'auto' or a number of at least 0, got {beam_hardening}")
    cone = geometry if isinstance(geometry, Panel) else None
    announce("looking for the object")
    chosen, contrast = _sample(read, count, cone)
    plan = Plan(geometry, count, corrections, backend, contrast)
    if corrections:
        plan = _with_shared(plan, read, chosen)
    plan = aligned(replace(plan, sample_rows=tuple(chosen)), read, statement)
    if plan.strays:
        plan = replace(plan, findings=[strays_line(plan.strays), *plan.findings])
    places = spread_evenly(torch.ones(len(chosen)), 2 if count < 200 else 4) if chosen else []
    plan = replace(plan, sample_rows=tuple(chosen[:1] if cone else (chosen[place] for place in places)))

    def ready() -> dict[str, Tensor]:
        sample, _ = plan.sample(read, list(plan.sample_rows), device)
        return {name: sample[name] for name in ("sinogram", "ray_weights") if name in sample}

    if chosen and (corrections or phase):
        plan = _with_phase(plan, read, phase, device)
    if beam_hardening == "auto":
        beam_hardening = rounded(estimate_hardening(in_plane(plan.geometry), Sinogram.of(ready()) if chosen else None))
    if beam_hardening is not None:
        line = f"beam hardening is corrected: y + {beam_hardening:.3g} y^2"
        plan = replace(
            plan,
            hardening=float(beam_hardening),
            findings=[*(each for each in plan.findings if each != HARDENING), line],
        )
    if not chosen or is_volume:
        return plan
    sample = ready()
    holding = holding_geometry(plan.geometry, **sample)
    plan = plan.on_grid(holding.image_shape)
    if needs_error and count > FEW_SLICES:
        errors = estimate_error(Projector(holding, backend), **sample) / error_units(plan.geometry, **sample)
        plan = replace(plan, error=rounded(float(errors.quantile(0.5))))
    return plan


def _with_shared(plan: Plan, read: Reader, sample_rows: list[int]) -> Plan:
    """With the empty views; and for a panel, with the air that all its rows share."""
    spread = spread_evenly(torch.ones(plan.count), AIR_ROWS) if isinstance(plan.geometry, Panel) else []
    if not (numbers := spread + sample_rows):
        return plan
    rows = Sinogram.of(stacked(read(slice(row, row + 1)) for row in numbers))
    rows = rows.ignoring(rows.used & dead_cells(rows))
    views = empty_views(rows.values, may_graze=isinstance(plan.geometry, VectorGeometry))
    air = find_air(rows[: len(spread)].without_views(views), plan.contrast).of_panel() if spread else None
    return replace(plan.without_views(views), air=air)


def _with_phase(plan: Plan, read: Reader, phase: float | Literal["auto"] | None, device: torch.device) -> Plan:
    fringed = replace(plan, has_fringes=True, motion=replace(plan.motion, roll=0.0, shifts=0 * plan.motion.shifts))
    slices = Sinogram.of(fringed.sample(read, list(plan.sample_rows), device)[0])
    if not phase:
        has_fringes = bool(beside_fringes(slices).any())
        if has_fringes and phase is None:
            warn_of(FRINGES)
        return replace(plan, has_fringes=has_fringes)
    cell = plan.geometry.detector_spacing / plan.geometry.magnification
    length = rounded(estimate_length(slices) * cell) if phase == "auto" else phase
    if length / cell > plan.geometry.detector_count:
        width = plan.geometry.detector_count * cell
        raise InputError(f"--phase is {length:g}, and the detector spans {width:.4g}; give it in the scan's unit")
    is_flat = plan.motion.is_panel or (plan.count > 2 and rows_adjoin(plan, read))
    line = f"phase is retrieved with a length of {length:.3g} ({length / cell:.2g} cells), " + (
        "across and along the rows" if is_flat else "along each row"
    )
    lengths = length / cell, length / cell / plan.motion.aspect * is_flat
    return replace(plan, phase=lengths, has_fringes=True, findings=[*plan.findings, line])


def _sample(read: Reader, count: int, cone: Panel | None) -> tuple[list[int], float]:
    """The numbers of some slices that hold the object, and its contrast. A cone's most central row is first."""

    def contrast(index: int) -> Tensor:
        return holds_object(Sinogram.of(read(slice(index, index + 1))).values).cpu()

    # A short object in a tall stack may lie between the slices of the first look.
    for looked_at in LOOKED_AT, 8 * LOOKED_AT:
        indices = spread_evenly(torch.ones(count), looked_at)
        contrasts = torch.cat([contrast(index) for index in indices])
        if contrasts.any() or count <= looked_at:
            break
    chosen = [indices[place] for place in spread_evenly(contrasts, MOST_SLICES)]
    if cone and chosen:
        central = min(max(round(cone.plane_row), 0), count - 1)
        chosen.sort(key=lambda row: abs(row - central))
        if contrast(central) >= 0.25 * contrasts.amax():
            chosen[0] = central
    return chosen, rounded(float(contrasts.amax()))
