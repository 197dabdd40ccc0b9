"""A large image from coarse to fine. The whole method runs on a small grid, and each finer one adds its detail."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.operators.levels import SMALL_SIDE, Level, halvings, small_side
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.error import quick_error
from wtv_torch.parameters.measurement import Coarse, Measurement
from wtv_torch.preprocessing.grid import middle
from wtv_torch.reconstruction.choice import can_choose_penalty, with_choice
from wtv_torch.reconstruction.pipeline import Pipeline, Reconstruction
from wtv_torch.reconstruction.routing import assessed, finished
from wtv_torch.reconstruction.table import Method

TOLERANCE = 2e-3
"""Of a solve that starts from a coarser level's image. The part that converges slowly is there already."""
PASSES = 2
"""Of the network on each finer level. The first sees the blur of enlarging, and cannot undo it all."""
AIR = 0.05
"""As a share of the object's level."""
HULL_STEPS = 16
"""A hull shrinks by sixteenths of the grid, so that the batches of a job share a few projectors."""


@dataclass(frozen=True)
class Rung:
    """One level's result, and what the next needs besides."""

    result: Reconstruction
    pilot: Tensor
    strength: Tensor
    """The rule's lam, in its natural unit."""
    hull_share: float = 1.0
    """The share of the grid that was solved."""


def rungs_below(projector: Projector) -> int:
    """How many coarser levels lead up to this one."""
    return halvings(projector.geometry.image_shape, small_side(projector.depth))


@torch.no_grad()
def climbed(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    """`finished`, for a method that finds its own parameters. `given` may hold the error."""
    if not (count := rungs_below(measurement.projector)):
        return finished(measurement, method, given, p, solver_options)
    error = given.get("error")
    if error is None:
        error = quick_error(measurement.projector, measurement.sinogram, measurement.ray_weights)
    ladder, levels = [replace(measurement, error=error)], []
    for _ in range(count):
        levels.append(Level(ladder[-1].projector, 2))
        ladder.append(ladder[-1].on_level(levels[-1]))
    smallest = ladder.pop().informed()
    if can_choose_penalty(smallest, method):
        smallest = with_choice(smallest, replace(method, on_sharp=None))
    rung = first_rung(smallest, method)
    choice = smallest.choice and smallest.choice.for_finer_levels(smallest.whiteness)
    while levels:
        measurement, level = replace(ladder.pop().informed(), choice=choice), levels.pop()
        rung = next_rung(rung, level.images, measurement, method, **{} if levels else solver_options)
    return assessed(replace(measurement, coarse=Coarse(rung.result.image, rung.pilot)), method, rung.result)


def in_one_go(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    """`finished`, with the error from a small grid."""
    if "error" not in given and method.needs_error(has_lam="lam" in given):
        given = given | {"error": quick_error(measurement.projector, measurement.sinogram, measurement.ray_weights)}
    return finished(measurement, method, given, p, solver_options)


def first_rung(measurement: Measurement, method: Method) -> Rung:
    pipeline, scales = Pipeline(measurement, method), measurement.scales
    strength = pipeline.by_rule()[0] / (scales.stiffness * scales.level)
    return Rung(pipeline.run(tolerance=TOLERANCE), measurement.pilot, strength)


def next_rung(
    below: Rung, enlarge: Callable[[Tensor], Tensor], measurement: Measurement, method: Method, **solver_options: Any
) -> Rung:
    """On pixels half as wide: more passes of the network, and a solve under its edges.

    The air around the object keeps what the coarser level found there, and is not solved again.
    """
    projector, scales = measurement.projector, measurement.scales
    shape = projector.geometry.image_shape
    hull = _hull(below.result.image, scales.level, shape)
    start, pilot = enlarge(below.result.image), enlarge(below.pilot)
    inner = replace(measurement, coarse=Coarse(middle(start, hull), middle(pilot, hull), PASSES))
    if hull != shape:
        sinogram = measurement.sinogram - projector(_with_middle(start, start.new_zeros(()), hull))
        within = projector.for_geometry(replace(projector.geometry, image_shape=hull))
        inner = replace(inner, projector=within, sinogram=sinogram, asked_shape=None)
    pipeline = Pipeline(inner, replace(method, settles_guess=False))
    if pipeline.smooth_error is not None:
        # It is measured by the solver's ramp, which levels off later on a smaller grid.
        pipeline.smooth_error = pipeline.smooth_error * (max(hull) / max(shape))
    (lam, eta), unit = pipeline.by_rule(), scales.stiffness * scales.level
    if max(shape) > SMALL_SIDE:
        # Beyond the noise that it was fitted on, the rule lets lam fall, and a finer grid then draws that noise.
        lam = lam.maximum(4 * below.strength * unit)
    options: dict[str, Any] = {"tolerance": TOLERANCE, "start": pipeline.guess.clamp(min=0)} | solver_options
    result = pipeline.run(*pipeline.as_chosen(lam, eta), **options)
    if hull != shape:
        assert result.guess is not None
        assert result.weights is not None
        result.image, result.guess = (_with_middle(start, each, hull) for each in (result.image, result.guess))
        result.weights = _with_middle(torch.ones_like(start), result.weights, hull)
    return Rung(result, pilot, lam / unit, hull[0] * hull[1] / (shape[0] * shape[1]))


def _hull(coarse: Tensor, level: Tensor, shape: tuple[int, int]) -> tuple[int, int]:
    """The middle of a grid twice as fine, outside of which all these images show air."""
    if coarse.is_meta:
        return shape
    filled = (coarse > AIR * level[:, None, None]).any(0)
    lines = [filled.any(1), filled.any(0)]
    empty = torch.stack([((line | line.flip(0)).cumsum(0) == 0).sum() for line in lines]).tolist()
    # The enlarged image reaches two coarse pixels further.
    steps = [max(side // (2 * HULL_STEPS), 1) for side in shape]
    cuts = [
        min(max(2 * (count - 3), 0) // step, HULL_STEPS - 2) * step for count, step in zip(empty, steps, strict=True)
    ]
    rows, columns = (max(side - 2 * cut, min(side, 2 + side % 2)) for side, cut in zip(shape, cuts, strict=True))
    return (rows, columns) if rows * columns < 0.85 * shape[0] * shape[1] else shape


def _with_middle(images: Tensor, inner: Tensor, hull: tuple[int, int]) -> Tensor:
    top, left = ((side - part) // 2 for side, part in zip(images.shape[-2:], hull, strict=True))
    images = images.clone()
    images[..., top : top + hull[0], left : left + hull[1]] = inner
    return images
