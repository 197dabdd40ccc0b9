"""The finest grid that the data support, by views that the images did not see.

A residual along the detector, weighed by a ramp, measures the image's own error. So the views left out tell how much of
the change from one level to the next is true, ray by ray, however large their own noise is. The finer level is the
better one if more than half of it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from wtv_torch.operators.levels import SMALL_SIDE, Level, halvings
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.resampling import enlarged
from wtv_torch.parameters.error import FEWEST_VIEWS, carried_error, estimate_error, left_out_directions
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.reconstruction.choice import under_ramp
from wtv_torch.reconstruction.climb import Rung, first_rung, next_rung
from wtv_torch.reconstruction.table import Method

FIRST_SIDE = 160
"""The climb starts at no more pixels than this, and a grid that small is solved as it is."""
DOUBT = 0.2
"""Within this much of a half, neither level is clearly better, and a whole factor between them beats both."""
HARMLESS = 0.04
"""A level that changes the image by less is taken anyway. These slices may lack the detail that others have."""
MOST_VIEWS = 150
"""Of those from which the error is found. It is that of a ray, so more would tell the same."""
BRIEF = {"max_iterations": 10}
"""A level whose solve needs longer has mostly noise to work on."""

Rays = tuple[Tensor, Tensor | None]


@dataclass(frozen=True)
class Resolution:
    factor: float
    """The width of the finest pixels that are worth solving, in those of the grid."""
    error: Tensor
    """Of the slices that were tried, on that level."""
    hull_share: float
    """The share of that level's grid that holds them."""


def can_choose(projector: Projector) -> bool:
    geometry = projector.geometry
    return max(geometry.image_shape) > FIRST_SIDE and geometry.views >= FEWEST_VIEWS


@torch.no_grad()
def supported_resolution(
    projector: Projector, rays_for: Callable[[float], Rays], method: Method, *, is_whole_job: bool
) -> Resolution:
    """One for some slices together. `rays_for` gives their data, as thick as a volume's slices are at that factor.

    `is_whole_job` tells that the scan has no others, so that a trial costs about as much as the result itself.
    """
    geometry, (held, kept) = projector.geometry, left_out_directions(projector.geometry)
    fitted, unseen = (Projector(geometry.select_views(views), projector.backend) for views in (kept, held))

    def measured(through: Projector, views: list[int] | slice, factor: float) -> Measurement:
        level = Level(through, factor)
        return Measurement(level.projector, *level.rays(*_of_views(rays_for(factor), views)))

    @cache
    def on_small_grid(factor: float) -> Measurement:
        small = measured(projector, slice(None), factor)
        geometry = small.projector.geometry
        some = slice(None, None, -(-geometry.views // MOST_VIEWS))
        fewer = small.projector.for_geometry(geometry.select_views(some))
        return replace(small, error=estimate_error(fewer, *_of_views((small.sinogram, small.ray_weights), some)))

    def error_of(measurement: Measurement, factor: float) -> Tensor:
        ratio = 2 ** halvings(measurement.projector.geometry.image_shape)
        small = on_small_grid(factor * ratio)
        assert small.error is not None
        if ratio == 1 and measurement.projector.geometry == small.projector.geometry:
            return small.error
        return carried_error(small.error, small.white_scales, measurement.scales, 1 / ratio)

    def tried(factor: float, below: Rung | None) -> tuple[Rung, Tensor]:
        measurement = measured(fitted, kept, factor)
        measurement = replace(measurement, error=error_of(measurement, factor)).informed()
        enlarge = partial(enlarged, factor=2, shape=measurement.projector.geometry.image_shape)
        rung = next_rung(below, enlarge, measurement, method, **BRIEF) if below else first_rung(measurement, method)
        return rung, unseen(enlarged(rung.result.image, factor, geometry.image_shape))

    truth, weights = _of_views(rays_for(1), held)
    factor: float = 2 ** halvings(geometry.image_shape, FIRST_SIDE)
    rung, predicted = tried(factor, None)
    while factor > 1:
        rung, finer = tried(factor / 2, rung)
        change = finer - predicted
        share = _true_share(change, truth - predicted, weights)
        if not is_whole_job and under_ramp(change, change).sum() < HARMLESS**2 * under_ramp(finer, finer).sum():
            share = 1.0
        if share < 0.5 + DOUBT:
            if share > 0.5 - DOUBT:
                is_finer = max(geometry.image_shape) <= SMALL_SIDE or (factor == 2 and share > 0.5)
                factor = (math.floor if is_finer else math.ceil)(0.75 * factor)
            break
        factor, predicted = factor / 2, finer
        # The share falls from level to level, and a large grid is not worth its trial once that has begun.
        if share < 1 and 2 * max(geometry.image_shape) / factor > SMALL_SIDE:
            break
        # The views ask for more than the last change, and a trial of the full grid would double such a job's cost.
        if is_whole_job and factor == 2 and max(geometry.image_shape) > SMALL_SIDE:
            factor = 1
    return Resolution(factor, error_of(measured(projector, slice(None), factor), factor), rung.hull_share)


def _true_share(change: Tensor, wanted: Tensor, ray_weights: Tensor | None) -> float:
    """The multiple of the change that would predict best. A view that neither level predicts, such as one that looks
    along a flat face, counts for no more than any other."""
    used = 1 if ray_weights is None else ray_weights > 0

    def by_view(one: Tensor, other: Tensor) -> Tensor:
        return under_ramp(used * one, used * other).sum(0)

    misses = (by_view(wanted, wanted) + by_view(wanted - change, wanted - change)).clamp(min=1e-30)
    return float((by_view(change, wanted) / misses).sum() / (by_view(change, change) / misses).sum().clamp(min=1e-30))


def _of_views(rays: Rays, views: list[int] | slice) -> Rays:
    sinogram, weights = rays
    return sinogram[:, views], None if weights is None else weights[:, views]
