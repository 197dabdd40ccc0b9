"""Any method's whole result on one grid, with its misfit and its reliance."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.distance import relative_error
from wtv_torch.core.errors import InputError
from wtv_torch.networks.rays import root_mean_square
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.reconstruction.default import DefaultPipeline
from wtv_torch.reconstruction.pipeline import Pipeline
from wtv_torch.reconstruction.result import Reconstruction
from wtv_torch.reconstruction.table import Method

RELIANCE_REACH = 1.5
AnyPipeline = Pipeline | DefaultPipeline


def pipeline_for(measurement: Measurement, method: Method) -> AnyPipeline:
    return DefaultPipeline(measurement, method) if method.trust else Pipeline(measurement, method)


def run_method(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    """`given` may hold "lam", "eta", "error" and "start". A given lam belongs to the ray weights as they are."""
    if method.trust and ("eta" in given or p is not None):
        raise InputError("a network makes this method's weights, so it has no eta and no p; leave them out")
    bound, scan, has_lam = method.lower_bound * method.solves, measurement, "lam" in given
    options: dict[str, Any] = solver_options | ({"start": given["start"] - bound} if "start" in given else {})
    if bound:
        scan = _with_layer(scan, -bound)
        if callback := options.get("callback"):
            options["callback"] = lambda seen: callback(replace(seen, image=seen.image + bound))
    if ("error" in given and not method.is_blind) or method.needs_error(has_lam=has_lam):
        error = (
            given["error"] if "error" in given else method.find_error(scan.projector, scan.sinogram, scan.ray_weights)
        )
        scan = scan.with_error(error, even_weights=not has_lam)
    result = pipeline_for(scan, method).run(given.get("lam"), given.get("eta"), p, **options)
    if method.is_guided and method.maps_reliance:
        result.reliance = _reliance(scan, result.image)
    if bound:
        result.image, result.guess = result.image + bound, None if result.guess is None else result.guess + bound
    return replace(result, misfit=_misfit(measurement, result.image), error=scan.error)


def _with_layer(scan: Measurement, value: float) -> Measurement:
    """Methods keep to x >= 0, so under another bound they get the object on an even layer, which has no edge."""
    with torch.no_grad():
        layer = scan.projector(scan.sinogram.new_full(scan.projector.shapes[0], value))
    if (survey := scan.survey) and value > 0:
        survey = replace(survey, level=survey.level + value, noise=survey.noise / (1 + value / survey.level))
    reference = None if scan.reference is None else scan.reference + value
    return replace(scan, sinogram=scan.sinogram + layer, reference=reference, survey=survey)


@torch.no_grad()
def _reliance(scan: Measurement, image: Tensor) -> Tensor:
    """The local size of the image's difference from quick TV, over the object's level.

    Both fit the data, and TV knows nothing else. What sets them apart is therefore the guess's doing.
    """
    if scan.error is None and not scan.projector.depth:
        # TV that allows for white noise alone draws a real scan's errors as speckle.
        scan = scan.on_wider_cells()
        roots = 1 if scan.ray_weights is None else scan.ray_weights.sqrt()
        scan = scan.with_error(root_mean_square(roots * (scan.sinogram - scan.projector(image))).flatten())
    return smoothed(((image - scan.pilot) / scan.scales.level[:, None, None]).square(), RELIANCE_REACH).sqrt()


@torch.no_grad()
def _misfit(scan: Measurement, image: Tensor) -> Tensor:
    used = 1 if scan.ray_weights is None else scan.ray_weights > 0
    pair = used * scan.projector(image), used * scan.sinogram
    return relative_error(*(rays.flatten(0, 1)[None] if scan.projector.depth else rays for rays in pair))
