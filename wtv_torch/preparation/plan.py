"""What belongs to the scanner is settled once for a volume, and then applied to any of its slices."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError, ScanWarning
from wtv_torch.core.limits import RAYS_AT_ONCE
from wtv_torch.core.validation import finite_number
from wtv_torch.geometry import ConeBeamGeometry, Geometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.error import estimate_error
from wtv_torch.preparation import axis as axes
from wtv_torch.preparation.air import Air, panel_air
from wtv_torch.preparation.causes import offset_message
from wtv_torch.preparation.cells import dead_cells
from wtv_torch.preparation.corrections import Context, corrected
from wtv_torch.preparation.grid import holding_geometry
from wtv_torch.preparation.hardening import estimate_hardening, straightened
from wtv_torch.preparation.panel import column_shifts, levelled, rows_needed
from wtv_torch.preparation.signal import holds_object, spread_evenly
from wtv_torch.preparation.sinogram import Sinogram
from wtv_torch.preparation.survey import rounded
from wtv_torch.solver.scales import LEAST_NOISE, Scales

Reader = Callable[[slice], Mapping[str, Tensor]]
"""From a range of slices to their "sinogram" and, if they have them, "ray_weights"."""
Offset = Literal["auto", "estimate", "given"]

LOOKED_AT = 32
"""How many slices are searched for the object, unless none of them holds it."""
AIR_ROWS = 15
FEW_SLICES = 8
"""Up to this many each find their own error."""


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    """With the offset of the middle slice."""
    count: int
    """The scan's slices, or a cone's rows."""
    corrections: bool = True
    backend: str = "auto"
    contrast: float = 0.0
    tilt: float = 0.0
    hardening: float = 0.0
    error: float | None = None
    """The error of all slices, in `_error_units`; None if each is to find its own."""
    grid: tuple[int, int] | None = None
    """The largest that the sampled slices are solved on."""
    findings: list[str] = field(default_factory=list)
    air: Air | None = None
    """A panel's."""

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.backend)

    @cached_property
    def slice_projector(self) -> Projector:
        return self.projector.for_geometry(in_plane(self.geometry))

    def on_grid(self, grid: tuple[int, int]) -> "Plan":
        line = "the object is larger than the image, so it is solved on {} x {} pixels, and the middle is written"
        return (
            self
            if grid == self.geometry.image_shape
            else replace(self, grid=grid, findings=[*self.findings, line.format(*grid)])
        )

    def rows(self, read: Reader, rows: range) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        """Like `apply`, for a stretch of a volume's rows. It reads a few at a time, and those that a tilt brings in."""
        shifts = (
            column_shifts(self.geometry, self.tilt)
            if self.tilt and isinstance(self.geometry, ConeBeamGeometry)
            else None
        )
        held = rows if shifts is None else rows_needed(rows, shifts, self.count)
        step = max(1, RAYS_AT_ONCE // math.prod(self.geometry.sinogram_shape))
        ready, amounts = self._joined(read, [slice(first, min(first + step, held.stop)) for first in held[::step]])
        if shifts is None:
            return ready, amounts
        kept = slice(rows.start - held.start, rows.stop - held.start)
        return levelled(ready, held, rows, shifts), {name: values[kept] for name, values in amounts.items()}

    def apply(self, first: int, batch: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        """A batch that starts at slice `first`, ready for `reconstruct`; and each correction's amount in each slice."""
        ready, amounts = self._corrected(first, batch) if self.corrections or self.tilt or self.hardening else ({}, {})
        ready = {**batch, **ready}
        if self.error is not None:
            ready["error"] = self.error * _error_units(self.geometry, ready["sinogram"], ready.get("ray_weights"))
        return ready, amounts

    def sample(
        self, read: Reader, indices: list[int], device: torch.device
    ) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        """Like `apply`, for slices from anywhere in the volume."""
        ready, amounts = self._joined(read, [slice(index, index + 1) for index in indices])
        return {name: values.to(device) for name, values in ready.items()}, amounts

    def _joined(self, read: Reader, stretches: list[slice]) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        parts, amounts = zip(*(self.apply(stretch.start, read(stretch)) for stretch in stretches), strict=True)
        ready = {
            name: torch.cat([part[name] if name in part else torch.ones_like(part["sinogram"]) for part in parts])
            for name in {name for part in parts for name in part}
        }
        return ready, {name: np.concatenate([each[name] for each in amounts]) for name in amounts[0]}

    def _corrected(self, first: int, batch: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        sinogram, slices = batch["sinogram"], enumerate(_on_host(batch), first)
        done, amounts = zip(*(self._slice(index, each, sinogram.device) for index, each in slices), strict=True)
        ready = {"sinogram": torch.from_numpy(np.stack([each.values for each in done])).to(sinogram)}
        if "ray_weights" in batch or not all(each.used.all() for each in done):
            ready["ray_weights"] = torch.from_numpy(np.stack([each.weights for each in done])).to(sinogram)
        return ready, {name: np.array([each[name] for each in amounts], np.float32) for name in amounts[0]}

    def _slice(self, index: int, sinogram: Sinogram, device: torch.device) -> tuple[Sinogram, dict[str, float]]:
        shift = self.tilt * (index - (self.count - 1) / 2)
        amounts: dict[str, float] = {}
        if self.corrections:
            own = replace(in_plane(self.geometry), detector_offset=self.geometry.detector_offset + shift)
            context = Context(self.slice_projector.for_geometry(own), self.contrast, device, self.air)
            sinogram, amounts = corrected(sinogram, context, knows_axis=True)
        if self.hardening:
            sinogram = replace(sinogram, values=straightened(sinogram.values, self.hardening))
        return sinogram.shifted(shift / self.geometry.detector_spacing), amounts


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
    batches, contrast = _sample(read, count, cone)
    plan = Plan(geometry, count, corrections, backend, contrast)
    if cone and corrections:
        looked_at = [_on_host(read(slice(row, row + 1)))[0] for row in spread_evenly(torch.ones(count), AIR_ROWS)]
        plan = replace(plan, air=panel_air([dead_cells(row)[0] for row in looked_at], contrast))
    if batches and corrections and not knows_direction:
        plan = _with_direction(plan, next(iter(batches.values())), offset, device)
    plan = _with_axis(plan, batches, offset, device)
    shift = abs(plan.geometry.detector_offset - geometry.detector_offset) / geometry.detector_spacing
    if fits_grid and scanned_arc(geometry).is_full_turn and shift > 0.05 * geometry.detector_count:
        plan = replace(plan, geometry=plan.geometry.covering(geometry.pixel_size))

    def ready() -> dict[str, Tensor]:
        chosen = [list(batches)[place] for place in spread_evenly(torch.ones(len(batches)), 2 if count < 200 else 4)]
        sample, _ = plan.sample(lambda slices: batches[slices.start], list(batches)[:1] if cone else chosen, device)
        return {name: sample[name] for name in ("sinogram", "ray_weights") if name in sample}

    if beam_hardening == "auto":
        beam_hardening = rounded(
            estimate_hardening(in_plane(plan.geometry), _on_host(ready()) if batches else [], device)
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
        errors = estimate_error(Projector(holding, backend), **sample) / _error_units(plan.geometry, **sample)
        plan = replace(plan, error=rounded(float(errors.quantile(0.5))))
    return plan


def _sample(read: Reader, count: int, cone: ConeBeamGeometry | None) -> tuple[dict[int, Mapping[str, Tensor]], float]:
    """Some slices that hold the object, by their numbers; and its contrast. A cone's most central row is first."""

    def contrast(index: int) -> Tensor:
        (each,) = _on_host(read(slice(index, index + 1)))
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
    sinogram = corrected(_on_host(batch)[0], context, knows_axis=False)[0]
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
    slices = {index: corrected(_on_host(batch)[0], context, knows_axis=False)[0] for index, batch in batches.items()}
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
            warnings.warn(f"{offset_message(geometry, axis.offset)}, or leave it out", ScanWarning, stacklevel=4)
        elif abs(axis.tilt) * plan.count / 2 > 4 * least and not is_cone:
            message = "the axis is tilted, so one detector_offset fits one slice only; leave it out"
            warnings.warn(message, ScanWarning, stacklevel=4)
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


def _error_units(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> Tensor:
    """What each slice's error is in proportion to: some errors grow with the object, and others with the noise."""
    scales = Scales.of(geometry, sinogram, ray_weights)
    return scales.noise_unit * scales.noise.clamp(min=LEAST_NOISE).sqrt()


def _on_host(batch: Mapping[str, Tensor]) -> list[Sinogram]:
    """Values that are not finite get no weight."""
    values = batch["sinogram"].detach().cpu().numpy()
    weights = batch["ray_weights"].detach().cpu().numpy() if "ray_weights" in batch else np.ones_like(values)
    return [
        Sinogram(np.where(finite, rays, 0), trust).ignoring(~finite)
        for rays, trust, finite in zip(values, weights, np.isfinite(values), strict=True)
    ]
