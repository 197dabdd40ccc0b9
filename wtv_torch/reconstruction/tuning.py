"""Search lam and eta for one scan: against its reference images, or against views that the fit did not see."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.distance import relative_error
from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import PerSlice, matching_slices, per_slice
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.operators.projector import Projector, checked_sinogram
from wtv_torch.operators.weights import check_p
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.preprocessing.grid import holding_geometry, middle
from wtv_torch.reconstruction.reconstruct import ModelLike, measure, resolve_method
from wtv_torch.reconstruction.running import AnyPipeline, pipeline_for
from wtv_torch.reconstruction.survey import survey_volume
from wtv_torch.reconstruction.table import METHODS, Method
from wtv_torch.reconstruction.volumes import Volume

LAM_STEP, ETA_STEP = math.sqrt(2), 2.0
"""The finest spacing of the search."""
MOST_MOVES = 8
HELD_OUT_EVERY = 6
PIXELS_AT_ONCE = 2**22

Point = tuple[int, int]
Judge = Callable[[Tensor, Tensor | slice], Tensor]
"""From images, and the slices that they are of, to their errors."""


@dataclass(frozen=True)
class Trial:
    lam: float
    eta: float | None
    p: float | None
    error: float
    """The mean relative error, of the images or of the held-out views."""


@dataclass(frozen=True)
class Tuning:
    """Every trial of `tune`, and whether their errors are against true images or held-out views."""

    trials: list[Trial]
    """Each with its lam, eta, p and mean relative error, in the order in which they were made."""
    against_reference: bool
    """False if the errors are those of held-out views."""

    @property
    def best(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.error)


@torch.no_grad()
def tune(
    projector: Projector,
    sinogram: Tensor,
    method: str | Method | None = None,
    model: ModelLike | None = None,
    *,
    reference: Tensor | None = None,
    ray_weights: Tensor | None = None,
    error: PerSlice | None = None,
    p: Sequence[float] | None = None,
    callback: Callable[[Trial], object] | None = None,
    slices: range | None = None,
    **solver_options: Any,
) -> Tuning:
    """Find the one lam and eta, and the best of the values in `p`, with the least mean error over the slices.

    The search starts from the method's rule, and walks a logarithmic grid downhill: first in long steps, then in
    short ones. Candidates are solved side by side.

    Args:
        projector: The scanner, as a `Projector`.
        sinogram: Line integrals of (..., views, cells), or for a volume (..., detector_rows, views, cells).
        method: As in `reconstruct`. With no model, it is "tv-wl1" if left out.
        model: As in `reconstruct`.
        reference: The true images, (..., rows, columns). With none, two sixths of the views are held out in turn, and
            the error is that of predicting them.
        ray_weights: Of the sinogram's shape, as in `reconstruct`.
        error: The scan's, likewise.
        p: The exponents to try.
        callback: It is given each trial.
        slices: Of a volume, those to tune on. `reference` is then of these.
        solver_options: Further keywords of `solve`.
    """
    method = resolve_method(method, model, stated=True)
    if method.penalty is None:
        raise InputError("this method solves nothing, so it has no parameters to tune")
    for value in p or []:
        check_p(value)
    if getattr(projector, "depth", None):
        measurement = _of_volume(projector, sinogram, ray_weights, reference, error, slices)
    elif slices is None:
        measurement = _of_slices(projector, sinogram, ray_weights, reference, error)
    else:
        raise InputError("slices chooses among those of a volume; of a stack, pass the sinograms that you want")
    warn_of_missing_data(projector.geometry, measurement.sinogram)
    folds = _held_out_folds(measurement, method) if reference is None else [_reference_fold(measurement, method)]
    lam, eta = (float(values.log().mean().exp()) for values in folds[0][0].parameters())
    trials: list[Trial] = []

    def search(exponent: float) -> None:
        errors: dict[Point, float] = {}
        centre = (0, 0)
        for stride in 2, 1:
            for _ in range(MOST_MOVES):
                offsets = itertools.product((-stride, 0, stride), (-stride, 0, stride) if method.uses_eta else (0,))
                new = [point for across, up in offsets if (point := (centre[0] + across, centre[1] + up)) not in errors]
                pairs = [(lam * LAM_STEP**across, eta * ETA_STEP**up) for across, up in new]
                found = torch.stack([_errors(*fold, pairs, exponent, solver_options) for fold in folds]).mean(0)
                for point, pair, error in zip(new, pairs, found.tolist(), strict=True):
                    errors[point] = error
                    trials.append(
                        Trial(*pair, exponent, error) if method.uses_eta else Trial(pair[0], None, None, error)
                    )
                    if callback:
                        callback(trials[-1])
                previous, centre = centre, min(errors, key=errors.__getitem__)
                if errors[centre] > 0.99 * errors[previous]:
                    break

    for exponent in p if p and method.uses_eta else [method.p]:
        search(exponent)
    return Tuning(trials, reference is not None)


def _of_slices(
    projector: Projector, sinogram: Tensor, ray_weights: Tensor | None, reference: Tensor | None, error: PerSlice | None
) -> Measurement:
    measurement = measure(projector, sinogram, ray_weights, reference)
    known = None if error is None else per_slice("error", error, measurement.sinogram.view(sinogram.shape)).flatten()
    if reference is None:
        grid = holding_geometry(projector.geometry, measurement.sinogram, measurement.ray_weights)
        measurement = replace(
            measurement, projector=projector.for_geometry(grid), asked_shape=projector.geometry.image_shape
        )
    return measurement.with_error(known, even_weights=False)


def _of_volume(
    projector: Projector,
    sinogram: Tensor,
    ray_weights: Tensor | None,
    reference: Tensor | None,
    error: PerSlice | None,
    wanted: range | None,
) -> Measurement:
    (count, *shape), rays = projector.shapes[0], {"sinogram": checked_sinogram(projector, sinogram)}
    wanted = wanted or range(count)
    if sinogram.ndim > 3:
        raise InputError(f"tune takes one volume at a time, got shape {tuple(sinogram.shape)}")
    if ray_weights is not None:
        rays["ray_weights"] = matching_slices("ray_weights", ray_weights, sinogram.shape[1:], sinogram, signed=False)
    if reference is not None:
        reference = matching_slices("reference", reference, shape, sinogram[:1].expand(len(wanted), -1, -1))
    known = None if error is None else float(per_slice("error", error, sinogram[:1]))
    survey = survey_volume(
        projector, lambda rows: {name: each[rows] for name, each in rays.items()}, METHODS["tv"], known
    )
    volume = Volume(projector, survey, METHODS["tv"])
    if not (slab := volume.slab(wanted)).rows:
        raise InputError("no ray meets the volume; check slice_offset")
    seen = {name: each[slab.rows.start : slab.rows.stop, slab.own_views] for name, each in rays.items()}
    measurement = volume.measurement(slab, **seen, reference=reference)
    return measurement.with_error(sinogram.new_tensor([survey.error]), even_weights=False)


def _errors(
    pipeline: AnyPipeline, judge: Judge, pairs: list[tuple[float, float]], p: float, solver_options: dict[str, Any]
) -> Tensor:
    """The mean error of each (lam, eta)."""
    guess = pipeline.guess
    if not pairs:
        return guess.new_zeros(0)
    if pipeline.measurement.projector.depth:
        solved = (pipeline.run(lam, eta, p, **solver_options).image for lam, eta in guess.new_tensor(pairs)[..., None])
        return torch.cat([judge(image, slice(None)) for image in solved]).nan_to_num(0, posinf=0)
    values = guess.new_tensor(pairs).repeat_interleave(len(guess), dim=0)
    slices = torch.arange(len(guess), device=guess.device).repeat(len(pairs))
    at_once = max(1, PIXELS_AT_ONCE // guess[0].numel() // (4 if guess.is_cpu else 1))
    errors = [
        judge(pipeline.run(chunk[:, 0], chunk[:, 1], p, chosen, **solver_options).image, chosen)
        for chunk, chosen in zip(values.split(at_once), slices.split(at_once), strict=True)
    ]
    return torch.cat(errors).view(len(pairs), -1).nan_to_num(0, posinf=0).mean(1)


def _reference_fold(measurement: Measurement, method: Method) -> tuple[AnyPipeline, Judge]:
    truth = measurement.reference
    assert truth is not None
    if (places := measurement.asked_slices) and (shape := measurement.asked_shape):

        def asked(volume: Tensor) -> Tensor:
            return middle(volume[max(places.start, 0) : places.stop], shape).flatten(0, 1)[None]

        return pipeline_for(measurement, method), lambda volume, _: relative_error(asked(volume), asked(truth))
    return pipeline_for(measurement, method), lambda images, slices: relative_error(images, truth[slices])


def _held_out_folds(measurement: Measurement, method: Method) -> list[tuple[AnyPipeline, Judge]]:
    geometry, weights = measurement.projector.geometry, measurement.ray_weights
    if geometry.views < HELD_OUT_EVERY:
        raise InputError(f"tuning with no reference needs at least {HELD_OUT_EVERY} views, to leave some out")

    def fold(first: int) -> tuple[AnyPipeline, Judge]:
        held = list(range(first, geometry.views, HELD_OUT_EVERY))
        kept = [view for view in range(geometry.views) if view % HELD_OUT_EVERY != first]
        fitted, unseen = (measurement.projector.for_geometry(geometry.select_views(views)) for views in (kept, held))
        trusted = None if weights is None else weights[:, kept]
        part = replace(measurement, projector=fitted, sinogram=measurement.sinogram[:, kept], ray_weights=trusted)

        def judge(images: Tensor, slices: Tensor | slice) -> Tensor:
            trust = 1 if weights is None else weights[slices][:, held].sqrt()
            pair = trust * unseen(images), trust * measurement.sinogram[slices][:, held]
            return relative_error(*(each.flatten(0, 1)[None] if unseen.depth else each for each in pair))

        return pipeline_for(part, method), judge

    return [fold(1), fold(4)]
