"""Guess, weights, solve."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.validation import PerSlice, matching_slices, per_slice
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.methods.table import DEFAULT_METHOD, METHODS, Method, unweighted
from wtv_torch.methods.veto import vetted
from wtv_torch.networks.model import Model
from wtv_torch.networks.storage import load_model
from wtv_torch.operators.projector import Projector, checked_sinogram
from wtv_torch.operators.weights import check_p
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import features
from wtv_torch.solver.solve import Progress, solve

ModelLike = str | os.PathLike[str] | Model | Callable[[Tensor], Tensor]


@dataclass  # Not frozen, or Lightning could not move it between devices.
class Reconstruction:
    """The image and how it came about. What a method does not have is None; tensors have one entry a slice."""

    image: Tensor
    iterations: Tensor
    converged: Tensor
    guess: Tensor | None = None
    weights: Tensor | None = None
    """For a directional method, the weight of a step across the guess's edge."""
    lam: Tensor | None = None
    eta: Tensor | None = None
    p: float | None = None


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
    **solver_options: Any,
) -> Reconstruction:
    """From sinograms of shape (..., views, cells) to images, on the sinogram's device.

    Args:
        projector: K.
        sinogram: Line integrals.
        method: A name in `METHODS`, or a `Method`. The default is "tv-wl1", or the one that the model names.
        model: "chest", "phantom", a model file, a `Model`, or any function from (slices, views, cells) to images.
        lam: The strength of the penalty; from the data if left out.
        eta: The step in intensity from which a difference counts as an edge; from the data if left out.
        p: In [0, 1]; the smaller, the less an edge costs.
        reference: The true images, which "gt-wl1" alone reads.
        ray_weights: How much to trust each ray.
        solver_options: `start`, `max_iterations`, `tolerance`, `steps` and `callback`, as in `solve`.

    >>> from wtv_torch import FanBeamGeometry, random_phantoms
    >>> K = Projector(FanBeamGeometry.standard(size=32, views=20))
    >>> reconstruct(K, K(random_phantoms(2, size=32))).converged
    tensor([True, True])
    """
    measurement = measure(projector, sinogram, ray_weights, reference)
    method = resolve_method(method, model)
    batch_shape, image_shape = sinogram.shape[:-2], projector.geometry.image_shape
    lams = None if lam is None else per_slice("lam", lam, measurement.sinogram.view(sinogram.shape)).flatten()
    etas = (
        None
        if eta is None
        else per_slice("eta", eta, measurement.sinogram.view(sinogram.shape), positive=True).flatten()
    )
    if p is not None:
        check_p(p)
    if solver_options.get("start") is not None:
        start = matching_slices(
            "start", solver_options["start"], image_shape, measurement.sinogram.view(sinogram.shape)
        )
        solver_options["start"] = start.reshape(-1, *image_shape)

    def unflatten(value: Any) -> Any:
        return value.reshape((*batch_shape, *value.shape[1:])) if torch.is_tensor(value) else value

    if callback := solver_options.get("callback"):
        solver_options["callback"] = lambda seen: callback(Progress(seen.iteration, unflatten(seen.image)))
    result = Pipeline(measurement, method).run(lams, etas, p, **solver_options)
    return Reconstruction(**{name: unflatten(value) for name, value in vars(result).items()})


def measure(
    projector: Projector, sinogram: Tensor, ray_weights: Tensor | None = None, reference: Tensor | None = None
) -> Measurement:
    """Check a scan's tensors, and give them one batch axis."""
    sinogram = checked_sinogram(projector, sinogram)
    rays, pixels = projector.geometry.sinogram_shape, projector.geometry.image_shape
    if not sinogram.numel():
        raise InputError(f"the sinogram holds no slices: its shape is {tuple(sinogram.shape)}")
    warn_of_missing_data(projector.geometry, sinogram)
    if ray_weights is not None:
        ray_weights = matching_slices("ray_weights", ray_weights, rays, sinogram, signed=False).reshape(-1, *rays)
    if reference is not None:
        reference = matching_slices("reference", reference, pixels, sinogram).reshape(-1, *pixels)
    return Measurement(projector, sinogram.reshape(-1, *rays).contiguous(), ray_weights, reference)


def method_name(method: str | None, model: object) -> str:
    """The name of the method to run, with the default filled in."""
    if method is not None:
        return method
    return DEFAULT_METHOD if model is None else model.info.method if isinstance(model, Model) else "net-wl1"


def resolve_method(method: str | Method | None, model: ModelLike | None) -> Method:
    """A method that is ready to run: if it takes its guess from a model, that model and its rule are built in."""
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if isinstance(method, Method):
        name, row = "this method", method
    elif (name := method_name(method, model)) in METHODS:
        row = METHODS[name]
    else:
        raise unknown_name("method", name, METHODS)
    if row.guess != "model":
        return row
    if model is None:
        raise InputError(f"{name} needs a model: name 'chest', 'phantom' or a model file (--model)")
    if isinstance(model, Model):
        return replace(row, guess=model.guess, rule=model.info.rules.get(name, row.rule))
    return replace(row, guess=lambda measurement: model(measurement.sinogram))


class Pipeline:
    """One method on one measurement. The guess is made once, however many parameters are tried."""

    def __init__(self, measurement: Measurement, method: Method) -> None:
        if not callable(method.guess):
            raise InputError("this method needs a model")
        self.measurement = measurement
        self.method = method
        shape = measurement.projector.geometry.image_shape
        self.guess = matching_slices("the guess", method.guess(measurement), shape, measurement.sinogram)
        if method.vets_guess:
            self.guess = vetted(measurement, self.guess)

    def features(self, *, texture: bool) -> Tensor:
        measurement = self.measurement
        return features(measurement.projector.geometry, measurement.scales, measurement.pilot if texture else None)

    def parameters(self) -> tuple[Tensor, Tensor]:
        """lam and eta for each slice, by the method's rule."""
        return self.method.rule(self.measurement.scales, self.features(texture=self.method.rule.needs_texture))

    def run(
        self,
        lam: Tensor | None = None,
        eta: Tensor | None = None,
        p: float | None = None,
        slices: Tensor | slice = slice(None),
        **solver_options: Any,
    ) -> Reconstruction:
        """Solve the chosen slices, which may repeat, with one lam and one eta for each."""
        measurement, method, guess = self.measurement, self.method, self.guess[slices]
        if method.penalty is None:
            none_run = guess.new_zeros(len(guess), dtype=torch.long)
            return Reconstruction(guess, none_run, none_run == 0)
        if lam is None:
            lam = self.parameters()[0][slices]
        if eta is None:
            eta = self.parameters()[1][slices] if method.uses_eta else torch.ones_like(lam)
        p = method.p if p is None else p
        penalty = method.penalty(guess, eta[:, None, None], p)
        start = guess.clamp(min=0) if method.starts_from_guess else measurement.start[slices]
        defaults: dict[str, Any] = {"start": start, "max_iterations": method.max_iterations}
        solution = solve(
            measurement.projector,
            measurement.sinogram[slices],
            lam,
            penalty.weights,
            anchor=penalty.anchor,
            edges=penalty.edges,
            ray_weights=None if measurement.ray_weights is None else measurement.ray_weights[slices],
            **defaults | solver_options,
        )
        if method.penalty is unweighted:
            return Reconstruction(solution.image, solution.iterations, solution.converged, lam=lam)
        weights = penalty.weights(solution.image) if callable(penalty.weights) else penalty.weights
        if weights is None and penalty.edges is not None:
            weights = (1 + penalty.edges.square().sum(-3)).rsqrt()
        return Reconstruction(solution.image, solution.iterations, solution.converged, guess, weights, lam, eta, p)
