"""Guess, penalty, solve."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import holds, matching_slices
from wtv_torch.methods.table import Method, Penalty
from wtv_torch.methods.veto import vetted
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import features
from wtv_torch.preparation.grid import middle
from wtv_torch.solver.solve import minimise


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
    misfit: Tensor | None = None
    """|K x - y| / |y|, over the rays that have weight."""
    error: Tensor | None = None
    """The error beyond white noise that the parameters allow for, on a ray of weight 1."""
    sharp: Tensor | None = None
    """For "auto": whether the slice was solved by tv-wl1, and not by tv-contours."""


def joined(results: list[Reconstruction], order: list[int] | None = None) -> Reconstruction:
    """The results of some slices each, as one. `order` numbers the slices as they come."""
    if len(results) == 1:
        return results[0]
    places = slice(None) if order is None else torch.tensor(order).argsort()
    tensors = [name for name, value in vars(results[0]).items() if torch.is_tensor(value)]
    whole: dict[str, Any] = {name: torch.cat([getattr(each, name) for each in results])[places] for name in tensors}
    return replace(results[0], **whole)


class Pipeline:
    """One method on one measurement. The guess is made once, however many parameters are tried."""

    def __init__(self, measurement: Measurement, method: Method) -> None:
        if not callable(method.guess):
            raise InputError("this method needs a model")
        self.measurement = measurement
        self.method = method
        shape = measurement.projector.geometry.image_shape
        guess = method.guess(measurement)
        if shape != measurement.asked_shape == getattr(guess, "shape", ())[-2:]:
            # A caller's own model may know only the grid that was asked for.
            guess = torch.lerp(measurement.pilot, middle(guess, shape), middle(torch.ones_like(guess), shape))
        self.guess = matching_slices("the guess", guess, shape, measurement.sinogram)
        if method.vets_guess:
            self.guess = vetted(measurement, self.guess)

    def features(self, *, texture: bool) -> Tensor:
        measurement = self.measurement
        found = features(measurement.projector.geometry, measurement.scales, measurement.pilot if texture else None)
        if measurement.error is not None and self.method.sharpens:
            # A flat object earns sharp weights only as far as its data are exact. A real scanner blurs its edges.
            found[:, -1] = torch.maximum(found[:, -1], found[:, -1] * measurement.whiteness)
        return found

    def parameters(self) -> tuple[Tensor, Tensor]:
        """lam and eta for each slice, by the method's rule."""
        return self.method.rule(self.measurement.scales, self.features(texture=self.method.rule.needs_texture))

    def penalty(self, eta: Tensor, p: float | None, slices: Tensor | slice) -> Penalty:
        assert self.method.penalty is not None
        return self.method.penalty(self.guess[slices], eta[:, None, None], self.method.p if p is None else p)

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
        penalty = self.penalty(eta, p, slices)
        start = guess.clamp(min=0) if method.starts_from_guess else measurement.start[slices]
        defaults: dict[str, Any] = {"start": start, "max_iterations": method.max_iterations}
        weights = None if measurement.ray_weights is None else measurement.ray_weights[slices]
        options: dict[str, Any] = defaults | solver_options | {"ray_weights": weights}
        solution = minimise(measurement.projector, measurement.sinogram[slices], lam, penalty, **options)
        result = Reconstruction(solution.image, solution.iterations, solution.converged, lam=lam)
        if not method.uses_eta:
            return result
        shown = penalty.weights_at(solution.image) * penalty.across_edges()
        return replace(result, guess=guess, weights=shown, eta=eta, p=method.p if p is None else p)


class EitherPipeline(Pipeline):
    """A method on some slices, and its `on_sharp` on the others, in one solve."""

    def __init__(self, measurement: Measurement, method: Method, sharp: Tensor) -> None:
        super().__init__(measurement, method)
        assert method.on_sharp is not None
        self.sharp, self.other = sharp, Pipeline(measurement, method.on_sharp)

    def parameters(self) -> tuple[Tensor, Tensor]:
        lam, eta = (
            torch.where(self.sharp, *pair) for pair in zip(self.other.parameters(), super().parameters(), strict=True)
        )
        return lam, eta

    def penalty(self, eta: Tensor, p: float | None, slices: Tensor | slice) -> Penalty:
        sharp = self.sharp[slices, None, None]
        if holds(~sharp):
            return super().penalty(eta, p, slices)
        if holds(sharp):
            return self.other.penalty(eta, p, slices)
        weights, edges = self.other.penalty(eta, p, slices).weights, super().penalty(eta, p, slices).edges
        assert isinstance(weights, Tensor)
        assert edges is not None
        return Penalty(weights.masked_fill(~sharp, 1), edges=edges.masked_fill(sharp[:, None], 0))

    def run(self, *arguments: Any, **options: Any) -> Reconstruction:
        result = super().run(*arguments, **options)
        p = self.other.method.p if holds(self.sharp) else result.p if holds(~self.sharp) else None
        return replace(result, p=p, sharp=self.sharp)


def pipeline_for(measurement: Measurement, method: Method, error: Tensor | None, *, has_lam: bool) -> Pipeline:
    """The pipeline, on a measurement that knows its error if the method has a use for it.

    A given lam belongs to the given ray weights, so those are then left as they are.
    """
    if error is None and not method.needs_error(has_lam=has_lam):
        return Pipeline(measurement, method)
    informed = measurement.with_error(error, even_weights=not has_lam)
    if method.on_sharp is None or has_lam:
        return Pipeline(informed, method)
    assert informed.error is not None
    sharp = is_sharp(informed)
    if not holds(~sharp | (informed.error == 0)):
        informed = measurement.with_error(informed.error * ~sharp)
    return EitherPipeline(informed, method, sharp)


def is_sharp(measurement: Measurement) -> Tensor:
    """Whether each slice is flat regions with edges one pixel wide, in data with little error but their noise.

    Drawn phantoms are, and weights then halve TV's error. Elsewhere they sharpen edges that are not sharp.
    """
    pilot, scales = measurement.pilot.detach(), measurement.scales
    unit = scales.level[:, None, None]
    steep, blurred = (squared_gradient(image / unit).square().sum((-2, -1)) for image in (pilot, smoothed(pilot, 1.0)))
    sharpness = (steep / blurred.clamp(min=1e-30)).sqrt()
    texture = features(measurement.projector.geometry, scales, pilot)[:, -1]
    is_exact = measurement.whiteness * (0.6 * sharpness - 2).clamp(1.2, 2) > 1
    # Under heavy noise the pilot has speckle, which is sharp too.
    return is_exact & (scales.noise < 1) & (sharpness > 5.1 + 1.5 * texture.clamp(min=0))
