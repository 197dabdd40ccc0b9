"""Images that may be negative. Every method keeps to x >= 0, so it is given the object with an even layer added."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.parameters.measurement import Measurement
from wtv_torch.reconstruction.pipeline import Reconstruction
from wtv_torch.reconstruction.routing import Strategy, misfit_of
from wtv_torch.reconstruction.table import Method


def above(bound: float, strategy: Strategy) -> Strategy:
    """That strategy over x >= bound. No penalty sees the layer, since it has no edge on the grid."""

    def run(
        measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, options: dict[str, Any]
    ) -> Reconstruction:
        if not method.solves:
            return strategy(measurement, method, given, p, options)
        projector, sinogram, survey = measurement.projector, measurement.sinogram, measurement.survey
        with torch.no_grad():
            layer = projector(sinogram.new_full(projector.shapes[0], -bound))
        if survey and bound < 0:
            survey = replace(survey, level=survey.level - bound, noise=survey.noise / (1 - bound / survey.level))
        reference = None if measurement.reference is None else measurement.reference - bound
        raised = replace(measurement, sinogram=sinogram + layer, reference=reference, survey=survey)
        if "start" in given:
            given = given | {"start": given["start"] - bound}
        if callback := options.get("callback"):
            options = options | {"callback": lambda seen: callback(replace(seen, image=seen.image + bound))}
        result = strategy(raised, method, given, p, options)
        image, guess = result.image + bound, None if result.guess is None else result.guess + bound
        return replace(result, image=image, guess=guess, misfit=misfit_of(measurement, image))

    return run if bound else strategy
