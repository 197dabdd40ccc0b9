"""From sinograms to images: the grid, the scan's error, the method, and a check of the result."""

import functools
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.calibration.causes import most_suspect
from wtv_torch.calibration.misfit import explain_misfit
from wtv_torch.calibration.plan import Plan
from wtv_torch.core.errors import InputError, ScanWarning, unknown_name
from wtv_torch.core.validation import PerSlice, finite_number, matching_slices, per_slice
from wtv_torch.core.volumes import each_volume
from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.networks.model import Model
from wtv_torch.networks.storage import load_model, shipped_models
from wtv_torch.networks.unrolled_model import AnyModel, UnrolledModel
from wtv_torch.operators.fbp import warn_if_approximate
from wtv_torch.operators.linear_maps import refusing
from wtv_torch.operators.projector import Projector, checked_sinogram, shaped_sinogram
from wtv_torch.operators.samples import each_sample
from wtv_torch.operators.weights import check_p
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.preprocessing.grid import middle
from wtv_torch.preprocessing.signal import holds_object
from wtv_torch.reconstruction.result import Reconstruction
from wtv_torch.reconstruction.slices import on_holding_grids
from wtv_torch.reconstruction.survey import survey_volume
from wtv_torch.reconstruction.table import DEFAULT_METHOD, DEFAULT_MODEL, METHODS, STATED_METHOD, Method
from wtv_torch.reconstruction.volumes import Volume
from wtv_torch.solver.solve import Progress, as_volume

ModelLike = str | os.PathLike[str] | AnyModel | Callable[[Tensor], Tensor]
NOT_LEARNED = "reconstruct has no gradient in the geometry; use fbp or solve, or detach it"
shipped = functools.cache(load_model)
"""Kept, and with them their weights on the device."""


def reconstruct(
    projector: Projector,
    sinogram: Tensor,
    method: str | Method | None = None,
    model: ModelLike | None = None,
    lam: PerSlice | None = None,
    eta: PerSlice | None = None,
    p: float | None = None,
    *,
    reference: Tensor | None = None,
    ray_weights: Tensor | None = None,
    error: PerSlice | None = None,
    strength: float = 1.0,
    lower_bound: float = 0.0,
    check: bool = True,
    couple_slices: bool = False,
    slice_spacing: float | None = None,
    **solver_options: Any,
) -> Reconstruction:
    """From sinograms of shape (..., views, cells) to images, on the sinogram's device.

    Args:
        projector: K.
        sinogram: Line integrals.
        method: A name in `METHODS`, or a `Method`. Left out, it is the one that the model names. With no model it is
            "net-robust" on the model "unrolled", or "tv-wl1" if lam, eta or p is given.
        model: The name of a shipped model, a model file, a loaded model, or a function from sinograms to images.
        lam: The strength of the penalty; from the data if left out.
        eta: The step in intensity from which a difference counts as an edge; from the data if left out.
        p: In [0, 1]; the smaller, the less an edge costs.
        reference: The true images, which "gt-wl1" alone reads.
        ray_weights: How much to trust each ray.
        error: The scan's error beyond its white noise, on a ray of weight 1. Left out, each slice's is found from
            held-out views, which takes about two solves; `prepare` finds one for a volume. The default needs none.
        strength: How much to smooth, with 1 as the method has it. It multiplies the lam that the data suggest.
        lower_bound: The least value of a pixel. Give one under 0 if the flat fields were taken through a medium.
        check: Whether missing data, and the cause of a high misfit, are looked for and named in a `ScanWarning`; and
            whether the result gets its `reliance`.
        couple_slices: Solve the slices on the third axis from the end as one volume, as a cone beam always does.
            lam, eta and error are then one for a volume, and all of it is held in memory.
        slice_spacing: The distance between coupled slices; the pixel's size if left out.
        solver_options: `start`, `max_iterations`, `tolerance`, `steps` and `callback`, as in `solve`.

    An object that is larger than the grid is solved on one that holds it, and its middle is returned.

    >>> from wtv_torch import FanBeamGeometry, random_phantoms
    >>> K = Projector(FanBeamGeometry.standard(size=32, views=20))
    >>> reconstruct(K, K(random_phantoms(2, size=32))).converged
    tensor([True, True])
    """
    method = resolve_method(method, model, stated=any(value is not None for value in (lam, eta, p)))
    method = method if strength == 1 else method.with_strength(strength, has_lam=lam is not None)
    if p is not None:
        check_p(p)
    shaped_sinogram(projector, sinogram)
    if projector.samples is not None:
        if solver_options.get("callback"):
            raise InputError("a callback needs a projector of one geometry")
        axes = 3 if couple_slices or projector.depth else 2
        per_sample = {
            "lam": (lam, 0),
            "eta": (eta, 0),
            "error": (error, 0),
            "start": (solver_options.pop("start", None), axes),
        }
        per_sample |= {"reference": (reference, axes), "ray_weights": (ray_weights, axes)}
        shared: dict[str, Any] = solver_options | {"method": method, "p": p, "lower_bound": lower_bound, "check": check}
        shared |= {"couple_slices": couple_slices, "slice_spacing": slice_spacing}
        return each_sample(functools.partial(reconstruct, **shared), projector.samples, sinogram, axes, **per_sample)
    bound = finite_number("lower_bound", lower_bound) or method.lower_bound
    method = replace(method, lower_bound=bound, maps_reliance=check and method.maps_reliance)
    if couple_slices:
        projector = as_volume(projector, sinogram, slice_spacing)
    poses, projector = projector.poses, projector.fixed()
    if isinstance(own := projector.geometry, VectorGeometry):
        projector = projector.for_geometry(own.circle or own)
    if check and not method.solves:
        warn_if_approximate(projector.geometry)
    if projector.depth:
        sinogram, start = checked_sinogram(projector, sinogram), solver_options.pop("start", None)
        arrays = {"sinogram": sinogram, "ray_weights": ray_weights, "reference": reference, "start": start}
        one = functools.partial(_one_volume, projector, method, p, solver_options, check=check)
        numbers = {"lam": (lam, 0), "eta": (eta, 0), "error": (error, 0)}
        result = each_volume(one, sinogram.shape[:-3], **numbers, **{name: (each, 3) for name, each in arrays.items()})
        return replace(result, image=refusing(result.image, NOT_LEARNED, poses))
    measurement = measure(projector, sinogram, ray_weights, reference)
    if check:
        warn_of_missing_data(projector.geometry, measurement.sinogram)
    geometry, batch_shape, like = projector.geometry, sinogram.shape[:-2], measurement.sinogram.view(sinogram.shape)
    given = {
        name: per_slice(name, value, like, positive=name == "eta").flatten()
        for name, value in {"lam": lam, "eta": eta, "error": error}.items()
        if value is not None
    }
    if (start := solver_options.pop("start", None)) is not None:
        given["start"] = matching_slices("start", start, geometry.image_shape, like).reshape(-1, *geometry.image_shape)

    def unflatten(value: Any) -> Any:
        return value.reshape((*batch_shape, *value.shape[1:])) if torch.is_tensor(value) else value

    if callback := solver_options.get("callback"):
        solver_options["callback"] = lambda seen: callback(
            Progress(seen.iteration, unflatten(middle(seen.image, geometry.image_shape)))
        )
    result = on_holding_grids(measurement, method, given, p, solver_options)
    if check and not (sinogram.is_meta or bound):
        _warn_of_misfit(geometry, measurement.sinogram, measurement.ray_weights, result)
    result.image = refusing(result.image, NOT_LEARNED, poses)
    return Reconstruction(**{name: unflatten(value) for name, value in vars(result).items()})


def _one_volume(
    projector: Projector,
    method: Method,
    p: float | None,
    solver_options: dict[str, Any],
    *,
    check: bool,
    sinogram: Tensor,
    **given: Any,
) -> Reconstruction:
    geometry, (count, *shape) = projector.geometry, projector.shapes[0]
    given = {name: value for name, value in given.items() if value is not None}
    numbers = {
        name: per_slice(name, given[name], sinogram[:1], positive=name == "eta")
        for name in given.keys() & {"lam", "eta", "error"}
    }
    like = sinogram[:1].expand(count, -1, -1)
    images = {name: matching_slices(name, given[name], shape, like) for name in given.keys() & {"reference", "start"}}
    rays = {"sinogram": sinogram}
    if "ray_weights" in given:
        rays["ray_weights"] = matching_slices(
            "ray_weights", given["ray_weights"], sinogram.shape[1:], sinogram, signed=False
        )

    def read(rows: list[int] | slice) -> dict[str, Tensor]:
        return {name: values[rows] for name, values in rays.items()}

    if check:
        warn_of_missing_data(geometry, sinogram)
    error = float(numbers["error"]) if "error" in numbers else None
    survey = survey_volume(projector, read, method, error, has_lam="lam" in numbers)
    volume = Volume(projector, survey, method, numbers.get("lam"), numbers.get("eta"), p, solver_options)
    slab = volume.slab(range(count))
    seen = read(slice(slab.rows.start, max(slab.rows.start, slab.rows.stop)))
    result = volume.solve(slab, **{name: each[:, slab.own_views] for name, each in seen.items()}, **images)
    if check and survey.row is not None and not method.lower_bound:
        _warn_of_misfit(geometry, sinogram, rays.get("ray_weights"), result, survey.row)
    return result


def _warn_of_misfit(
    geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None, result: Reconstruction, row: int | None = None
) -> None:
    """Of the slice that fits worst; or of a volume, which has this `row` of the object."""
    assert result.misfit is not None
    suspect = most_suspect(result.misfit, holds_object(sinogram if row is None else sinogram[row : row + 1]))
    if suspect is None:
        return
    rays = {"sinogram": sinogram} | ({} if ray_weights is None else {"ray_weights": ray_weights})
    plan = Plan(geometry, len(sinogram), corrections=False, sample_rows=(suspect if row is None else row,))
    if line := explain_misfit(plan, lambda rows: {name: each[rows] for name, each in rays.items()}):
        warnings.warn(line, ScanWarning, stacklevel=3)


def measure(
    projector: Projector, sinogram: Tensor, ray_weights: Tensor | None = None, reference: Tensor | None = None
) -> Measurement:
    """Check a scan's tensors, and give them one batch axis."""
    sinogram = checked_sinogram(projector, sinogram)
    if projector.depth:
        raise InputError(
            "this works on slices, and not on a cone beam; use its `fan`, and the rows in the source's plane"
        )
    rays, pixels = projector.geometry.sinogram_shape, projector.geometry.image_shape
    if not sinogram.numel():
        raise InputError(f"the sinogram holds no slices: its shape is {tuple(sinogram.shape)}")
    if ray_weights is not None:
        ray_weights = matching_slices("ray_weights", ray_weights, rays, sinogram, signed=False).reshape(-1, *rays)
    if reference is not None:
        reference = matching_slices("reference", reference, pixels, sinogram).reshape(-1, *pixels)
    return Measurement(projector, sinogram.reshape(-1, *rays).contiguous(), ray_weights, reference)


def method_name(method: str | None, model: object, *, stated: bool = False) -> str:
    """The name of the method to run, with the default filled in. `stated` is whether lam, eta or p is given."""
    if method is not None:
        return method
    if model is None:
        return STATED_METHOD if stated else DEFAULT_METHOD
    if not isinstance(model, AnyModel):
        return "net-wl1"
    # The default's penalty has no eta and no p, and this one is the most like it.
    is_changed = stated and isinstance(model, Model) and model.info.method == DEFAULT_METHOD
    return "net-directional" if is_changed else model.info.method


def resolve_method(method: str | Method | None, model: ModelLike | None, *, stated: bool = False) -> Method:
    """A method that is ready to run: if it takes its guess from a model, that model and its rule are built in."""
    if isinstance(model, str | os.PathLike):
        model = shipped(model) if model in shipped_models() else load_model(model)
    if isinstance(method, Method):
        name, row = "this method", method
    elif (name := method_name(method, model, stated=stated)) in METHODS:
        row = METHODS[name]
    else:
        raise unknown_name("method", name, METHODS)
    if row.guess != "model":
        return row
    if row.trust == "model":
        judge = model if isinstance(model, UnrolledModel) else shipped(DEFAULT_MODEL)
        assert isinstance(judge, UnrolledModel)
        model = judge if model is None else model
        row = replace(row, trust=judge.trust, is_blind=not isinstance(model, Model))
    if model is None:
        raise InputError(f"{name} needs a model: name one of {', '.join(shipped_models())}, or a file (--model)")
    if isinstance(model, AnyModel):
        return replace(row, guess=model.guess, rule=model.info.rules.get(name, row.rule))
    return replace(row, guess=lambda measurement: model(measurement.sinogram))
