"""A volume's scales, error and grid, from a few of its rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from wtv_torch.calibration.plan import stacked
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.geometry.volume import in_plane, slab_for
from wtv_torch.operators.levels import Level, halvings, small_side
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.error import carried_error, error_of_fit, typical_weight
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import features
from wtv_torch.parameters.smooth_error import estimate_smoothness
from wtv_torch.parameters.survey import Survey
from wtv_torch.preprocessing.grid import holding_volume
from wtv_torch.preprocessing.signal import holds_object, spread_evenly
from wtv_torch.reconstruction.table import Method
from wtv_torch.solver.scales import Scales, spread_rows

MOST_SMOOTH_ERROR = 2.0
"""In units of the noise."""
Rows = Callable[[list[int]], Mapping[str, Tensor]]
"""From the numbers of rows to their "sinogram" and, if they have them, "ray_weights"."""


@torch.no_grad()
def survey_volume(
    projector: Projector, read: Rows, method: Method, error: float | None = None, *, has_lam: bool = False
) -> Survey:
    """Rows from all heights give the scales and the grid. If the method needs more, some are solved."""
    assert projector.depth is not None
    geometry, everything = projector.geometry, list(range(projector.depth.rows))
    # A short object in a tall stack may lie between the rows of the first look.
    for rows in everything[spread_rows(len(everything))], everything[:: -(-len(everything) // 256)]:
        sample = read(rows)
        if (contrasts := holds_object(sample["sinogram"])).any():
            break
    sinogram, weights = sample["sinogram"], sample.get("ray_weights")
    scales = Scales.of_volume(geometry, sinogram, weights)
    typical = 1.0 if weights is None else typical_weight(weights.flatten(0, 1), sinogram.flatten(0, 1))
    holding = holding_volume(in_plane(geometry), sinogram, weights) if method.solves else in_plane(geometry)
    level, stiffness, noise, typical = map(rounded, (scales.level, scales.stiffness, scales.noise, typical))
    survey = Survey(level, stiffness, noise, typical, holding.image_shape, error=error or 0.0)
    needs_more = method.needs_error(has_lam=has_lam)
    if isinstance(geometry, VectorGeometry) and isinstance(geometry, Panel):
        return _of_orbit(projector, read, survey, error) if needs_more and contrasts.any() else survey
    if not (chosen := most_like_slices(geometry, read, rows, contrasts)) or not needs_more:
        return replace(survey, row=next(iter(chosen), None))

    sample = read(chosen)
    stated = None if error is None else sinogram.new_full((len(chosen),), error)
    slices = Measurement(
        Projector(holding, projector.backend), sample["sinogram"], sample.get("ray_weights"), error=stated
    )
    factor = 2 ** halvings(holding.image_shape)
    small = slices.on_level(Level(slices.projector, factor)) if factor > 1 else slices
    white, small = small.white_scales, small.with_error(small.error)
    assert small.error is not None
    found = (
        carried_error(small.error, white, slices.scales, 1 / factor) if factor > 1 else small.error,
        estimate_smoothness(small),
        features(small.projector.geometry, small.scales, small.pilot)[:, -1],
    )
    estimated, smoothness, texture = (rounded(values.quantile(0.5)) for values in found)
    if isinstance(geometry, Panel):
        # A slice absorbs much of a smooth error, such as hardening's. A cone's rows contradict each other over it.
        smooth_error = min(max((smoothness - 1) / 3, 0), MOST_SMOOTH_ERROR)
        estimated = max(estimated, rounded(smooth_error * scales.noise * scales.noise_unit))
    error = estimated if error is None else error
    return replace(survey, row=chosen[0], error=error, texture=texture)


def _of_orbit(projector: Projector, read: Rows, survey: Survey, error: float | None) -> Survey:
    """No row is a slice's sinogram, so the slab about the volume's middle is solved, on a small grid."""
    whole = replace(projector.geometry, image_shape=survey.grid)
    assert isinstance(whole, Panel)
    if not (slab := slab_for(whole, whole.detector_rows, range(whole.slices // 2, whole.slices // 2 + 1))).rows:
        return survey
    rays = stacked({name: each[:, slab.own_views].clone() for name, each in read([row]).items()} for row in slab.rows)
    fine = Projector(slab.geometry_in(whole), projector.backend)
    own = Measurement(fine, rays["sinogram"], rays.get("ray_weights"), survey=survey)
    small = own.on_level(level := Level(fine, 2 ** halvings(survey.grid, small_side(fine.depth))))
    geometry, weights, projected = level.geometry, small.ray_weights, level.projector(small.pilot)
    residual = (small.sinogram - projected) * (1 if weights is None else weights.sqrt())
    found = error_of_fit(geometry, small.sinogram, residual, small.scales)
    texture = features(geometry, small.scales, small.pilot.chunk(2)[-1][:1])[0, -1]
    found = carried_error(found, small.scales, own.scales, 1 / level.factor)
    return replace(survey, error=rounded(found) if error is None else error, texture=rounded(texture))


def most_like_slices(geometry: Geometry, read: Rows, rows: list[int], contrasts: Tensor) -> list[int]:
    """A few rows that hold the object; of a cone, as near to the source's plane as can be."""
    if not isinstance(geometry, Panel):
        return [rows[place] for place in spread_evenly(contrasts, 4)]
    near = sorted({min(max(round(geometry.plane_row + step), 0), geometry.detector_rows - 1) for step in (-1, 1)})
    rows, contrasts = near + rows, torch.cat([holds_object(read(near)["sinogram"]), contrasts])
    rich = {rows[place] for place in spread_evenly(contrasts, len(rows))}
    return sorted(rich, key=lambda row: (abs(row - geometry.plane_row), row))[:2]
