"""A method's whole result on one grid, by the pipeline that suits each slice."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from wtv_torch.core.distance import relative_error
from wtv_torch.core.validation import holds
from wtv_torch.methods.pipeline import Pipeline, Reconstruction, joined
from wtv_torch.methods.reliance import reliance
from wtv_torch.methods.table import Method
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.parameters.measurement import Measurement

Strategy = Callable[[Measurement, Method, dict[str, Tensor], float | None, dict[str, Any]], Reconstruction]
"""`finished`, or another way to a result from the same arguments."""


def finished(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    """`given` may hold "lam", "eta", "error" and "start". A given lam belongs to the ray weights as they are."""
    informed, has_lam = measurement, "lam" in given
    if "error" in given or method.needs_error(has_lam=has_lam):
        informed = measurement.with_error(given.get("error"), even_weights=not has_lam)
    if method.on_sharp is None or has_lam or measurement.projector.depth:
        return _solved(informed, method, given, p, solver_options)

    sharp = is_sharp(informed)
    # A callback is shown all slices at once.
    if solver_options.get("callback"):
        sharp = sharp.all().expand_as(sharp)

    def part(slices: Tensor | None, *, are_sharp: bool) -> Reconstruction:
        assert method.on_sharp is not None
        assert informed.error is not None
        # Flat regions with sharp edges are exact on the grid, and what held-out views miss of them is no error.
        is_exact = are_sharp and not holds(informed.error == 0)
        whole = measurement.with_error(0 * informed.error) if is_exact else informed
        own = whole if slices is None else whole.select(slices)
        chosen = given if slices is None else {name: values[slices] for name, values in given.items()}
        result = _solved(own, method.on_sharp if are_sharp else method, chosen, p, solver_options)
        unguided = torch.zeros_like(result.image) if result.reliance is None else result.reliance
        return replace(result, reliance=unguided, sharp=torch.full_like(result.converged, are_sharp))

    if holds(~sharp):
        return part(None, are_sharp=False)
    if holds(sharp):
        return part(None, are_sharp=True)
    groups = {True: sharp.nonzero()[:, 0], False: (~sharp).nonzero()[:, 0]}
    results = [part(slices, are_sharp=kind) for kind, slices in groups.items()]
    return replace(joined(results, torch.cat(list(groups.values())).tolist()), p=p)


def is_sharp(measurement: Measurement) -> Tensor:
    """Whether each slice is flat regions with edges one pixel wide, in data with little error but their noise.

    Drawn phantoms are, and weights then halve TV's error. Elsewhere they sharpen edges that are not sharp.
    """
    pilot, scales = measurement.pilot.detach(), measurement.scales
    pilot = pilot / scales.level[:, None, None]
    steep, blurred = (squared_gradient(image).square().sum((-2, -1)) for image in (pilot, smoothed(pilot, 1.0)))
    sharpness = (steep / blurred.clamp(min=1e-30)).sqrt()
    is_exact = measurement.whiteness * (0.6 * sharpness - 2).clamp(1.2, 2) > 1
    # A table top or fine grains are sharp too, but lie among steps of every other height.
    is_drawn = _evenness(pilot, scales.noise) > (0.73 - 0.008 * sharpness).clamp(min=0.65)
    # Under heavy noise the pilot has speckle, which is sharp too.
    return is_exact & (scales.noise < 1) & is_drawn & (sharpness > 5.1)


def _evenness(images: Tensor, noise: Tensor) -> Tensor:
    """The steps that stand out of the noise, over the highest within two pixels of each: 1 if all are whole edges."""
    steps = squared_gradient(images).sqrt()
    steps = steps * (steps > 0.6 * noise[:, None, None])
    highest = max_pool2d(steps, 5, stride=1, padding=2)
    return steps.square().sum((-2, -1)) / (steps * highest).sum((-2, -1)).clamp(min=1e-30)


def _solved(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    start: dict[str, Any] = {"start": given["start"]} if "start" in given else {}
    result = Pipeline(measurement, method).run(given.get("lam"), given.get("eta"), p, **solver_options, **start)
    return assessed(measurement, method, result)


def assessed(measurement: Measurement, method: Method, result: Reconstruction) -> Reconstruction:
    """The result with its misfit, its error and its reliance."""
    if method.is_guided:
        result.reliance = reliance(measurement, result.image)
    with torch.no_grad():
        used = 1 if measurement.ray_weights is None else measurement.ray_weights > 0
        pair = used * measurement.projector(result.image), used * measurement.sinogram
        misfit = relative_error(*(rays.flatten(0, 1)[None] if measurement.projector.depth else rays for rays in pair))
    return replace(result, misfit=misfit, error=measurement.error)
