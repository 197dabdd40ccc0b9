"""A method's whole result on one grid, by the pipeline that suits each slice."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.distance import relative_error
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import holds
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.reconstruction.choice import can_choose_penalty, with_choice
from wtv_torch.reconstruction.pipeline import Pipeline, Reconstruction, joined
from wtv_torch.reconstruction.reliance import reliance
from wtv_torch.reconstruction.table import Method

Strategy = Callable[[Measurement, Method, dict[str, Tensor], float | None, dict[str, Any]], Reconstruction]
"""`finished`, or another way to a result from the same arguments."""


def finished(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    """`given` may hold "lam", "eta", "error" and "start". A given lam belongs to the ray weights as they are."""
    if method.trust and ("eta" in given or p is not None):
        raise InputError("net-learned has no eta and no p: its network makes the weights; leave them out")
    informed, has_lam = measurement, "lam" in given
    if ("error" in given and not method.is_blind) or method.needs_error(has_lam=has_lam):
        informed = measurement.with_error(given.get("error"), even_weights=not has_lam)
    if can_choose_penalty(informed, method) and not given.keys() & {"lam", "eta"} and p is None:
        informed = with_choice(informed, method)
    if method.on_sharp is None or has_lam or measurement.projector.depth:
        return _solved(informed, method, given, p, solver_options)

    sharp = informed.choice.is_sharp if informed.choice else torch.zeros_like(informed.scales.level, dtype=torch.bool)
    # A callback is shown all slices at once.
    if solver_options.get("callback"):
        sharp = sharp.all().expand_as(sharp)

    def part(slices: Tensor | None, *, are_sharp: bool) -> Reconstruction:
        assert method.on_sharp is not None
        assert informed.error is not None
        # Flat regions with sharp edges are exact on the grid, and what held-out views miss of them is no error.
        whole = measurement.with_error(0 * informed.error) if are_sharp else informed
        own = whole if slices is None else whole.select(slices)
        chosen = given if slices is None else {name: values[slices] for name, values in given.items()}
        result = _solved(own, method.on_sharp if are_sharp else method, chosen, p, solver_options)
        unguided = torch.zeros_like(result.image) if result.reliance is None else result.reliance
        kinds = torch.full_like(result.converged, are_sharp)
        plain = torch.zeros_like(kinds) if result.plain is None else result.plain
        return replace(result, reliance=unguided, sharp=kinds, plain=plain)

    if holds(~sharp):
        return part(None, are_sharp=False)
    if holds(sharp):
        return part(None, are_sharp=True)
    groups = {True: sharp.nonzero()[:, 0], False: (~sharp).nonzero()[:, 0]}
    results = [part(slices, are_sharp=kind) for kind, slices in groups.items()]
    return replace(joined(results, torch.cat(list(groups.values())).tolist()), p=p)


def _solved(
    measurement: Measurement, method: Method, given: dict[str, Tensor], p: float | None, solver_options: dict[str, Any]
) -> Reconstruction:
    start: dict[str, Any] = {"start": given["start"]} if "start" in given else {}
    result = Pipeline(measurement, method).run(given.get("lam"), given.get("eta"), p, **solver_options, **start)
    return assessed(measurement, method, result)


def assessed(measurement: Measurement, method: Method, result: Reconstruction) -> Reconstruction:
    """The result with its misfit, its error and its reliance."""
    if method.is_guided and not method.trust:
        result.reliance = reliance(measurement, result.image)
    plain = ~measurement.choice.is_guided if measurement.choice else torch.zeros_like(result.converged)
    return replace(
        result,
        misfit=misfit_of(measurement, result.image),
        error=measurement.error,
        plain=plain if method.chooses else None,
    )


@torch.no_grad()
def misfit_of(measurement: Measurement, image: Tensor) -> Tensor:
    used = 1 if measurement.ray_weights is None else measurement.ray_weights > 0
    pair = used * measurement.projector(image), used * measurement.sinogram
    return relative_error(*(rays.flatten(0, 1)[None] if measurement.projector.depth else rays for rays in pair))
