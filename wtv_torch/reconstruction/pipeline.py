"""Guess, penalty, solve."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import holds, matching_slices
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import features
from wtv_torch.parameters.smooth_error import allowed_smooth_error
from wtv_torch.preprocessing.grid import extended, middle
from wtv_torch.reconstruction.table import Method, Penalty
from wtv_torch.reconstruction.veto import vetted
from wtv_torch.solver.solve import minimise

IMAGES = "image", "guess", "weights", "reliance"
SETTLING_ITERATIONS = 10


@dataclass  # Not frozen, or Lightning could not move it between devices.
class Reconstruction:
    """The image and how it came about. What a method does not have is None.

    Images are (..., rows, columns), in attenuation per unit of length. The other tensors have one entry a slice, or
    one a volume.

    Attributes:
        image: The result.
        iterations: How many the solver ran.
        converged: Whether it met its tolerance.
        guess: The image from which the penalty was made.
        weights: The penalty's. For a directional method, those of a step across the guess's edge; for net-learned,
            those of a step along it.
        lam: The strength of the penalty.
        eta: The step between neighbouring pixels from which a difference counted as an edge, in the image's unit.
        p: The exponent of the weights.
        misfit: |K x - y| / |y|, over the rays that have weight.
        error: The error beyond white noise that the parameters allow for, on a ray of weight 1.
        sharp: For "auto", whether the slice was solved by tv-wl1, and not by net-robust.
        reliance: With a network, an image of how far the result lies from plain TV's, as a share of the object's level.
        plain: For "auto", whether left-out views chose plain TV for the slice.
    """

    image: Tensor
    iterations: Tensor
    converged: Tensor
    guess: Tensor | None = None
    weights: Tensor | None = None
    lam: Tensor | None = None
    eta: Tensor | None = None
    p: float | None = None
    misfit: Tensor | None = None
    error: Tensor | None = None
    sharp: Tensor | None = None
    reliance: Tensor | None = None
    plain: Tensor | None = None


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
        is_plain = measurement.choice is not None and holds(~measurement.choice.is_guided)
        if is_plain:
            self.guess = measurement.start if measurement.coarse else measurement.pilot
        else:
            self.guess = _on_whole_grid(method.guess(measurement), measurement)
        self.smooth_error, self.trust = None, None
        if callable(method.trust):
            measurement = measurement.on_wider_cells()
            self.trust = method.trust(measurement, self.guess)
            self.measurement = replace(measurement, ray_weights=self.trust.ray_weights)
            self.smooth_error = self.trust.smooth_error
        if method.knows_smooth_error:
            self.smooth_error = allowed_smooth_error(measurement.smoothness, measurement.whiteness)
        self.sinogram = measurement.softened(self.guess) if method.softens_data else measurement.sinogram
        if self.trust:
            self.sinogram = self.trust.sinogram
        if method.vets_guess and not is_plain:
            self.guess = vetted(measurement, self.guess, self.sinogram, self.smooth_error)
        if method.settles_guess and not is_plain:
            self.guess = self._settled_guess()

    def _settled_guess(self) -> Tensor:
        """An edge field turns the image's own texture towards a false structure, even one too faint for the veto.

        The data wear such a structure down first. The stronger, sharper penalty meanwhile holds the true edges.
        """
        lam, eta = self.by_rule()
        start = self.guess.clamp(min=0)
        return self.run(3 * lam, eta / 2, start=start, max_iterations=SETTLING_ITERATIONS, tolerance=0).image

    def features(self, *, texture: bool) -> Tensor:
        measurement = self.measurement
        pilot = measurement.pilot if texture and not measurement.survey else None
        found = features(measurement.projector.geometry, measurement.scales, pilot)
        if measurement.survey:
            found[:, -1] = measurement.survey.texture
        if measurement.error is not None and self.method.sharpens:
            # A flat object earns sharp weights only as far as its data are exact. A real scanner blurs its edges.
            found[:, -1] = torch.maximum(found[:, -1], found[:, -1] * measurement.whiteness)
        return found

    def parameters(self) -> tuple[Tensor, Tensor]:
        """lam and eta for each slice."""
        return self.as_chosen(*self.by_rule())

    def as_chosen(self, lam: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The rule's values, as left-out views and the user have changed them."""
        choice, lam = self.measurement.choice, lam * self.method.strength
        return (lam * choice.strength, eta * choice.step) if choice else (lam, eta)

    def by_rule(self) -> tuple[Tensor, Tensor]:
        if self.trust:
            return self.trust.lam, torch.ones_like(self.trust.lam)
        lam, eta = self.method.rule(self.measurement.scales, self.features(texture=self.method.rule.needs_texture))
        if self.method.knows_smooth_error:
            # The error beyond the noise is sized for plain TV, which has only lam to keep it out with.
            lam = lam * self.measurement.whiteness.sqrt()
        return lam * self.measurement.lam_share, eta

    def penalty(self, eta: Tensor, p: float | None, slices: Tensor | slice) -> Penalty:
        if self.trust:
            return Penalty(*(each[slices] for each in (self.trust.weights, self.trust.anchor, self.trust.edges)))
        make, coupling = self.method.penalty, self.measurement.coupling
        assert make is not None
        in_volume = {"coupling": coupling} if coupling and "coupling" in inspect.signature(make).parameters else {}
        return make(self.guess[slices], eta[:, None, None], self.method.p if p is None else p, **in_volume)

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
            none_run = guess.new_zeros(1 if measurement.projector.depth else len(guess), dtype=torch.long)
            if method.iterates is None:
                return Reconstruction(guess, none_run, none_run == 0)
            count = solver_options.pop("max_iterations", method.max_iterations)
            if unused := [*solver_options, *["lam, eta or p"] * any(each is not None for each in (lam, eta, p))]:
                raise InputError(f"sirt and cgls run for max_iterations, and take no {unused[0]}")
            trust = None if measurement.ray_weights is None else measurement.ray_weights[slices]
            image = method.iterates(measurement.projector, measurement.sinogram[slices], count, ray_weights=trust)
            return Reconstruction(image, none_run + count, none_run == 0)
        if lam is None:
            lam = self.parameters()[0][slices]
        if eta is None:
            eta = self.parameters()[1][slices] if method.uses_eta else torch.ones_like(lam)
        penalty = self.penalty(eta, p, slices)
        start = guess.clamp(min=0) if method.starts_from_guess else measurement.start[slices]
        defaults: dict[str, Any] = {"start": start, "max_iterations": method.max_iterations}
        if self.smooth_error is not None:
            defaults["smooth_error"] = self.smooth_error[slices]
        weights = None if measurement.ray_weights is None else measurement.ray_weights[slices]
        options: dict[str, Any] = (
            defaults | solver_options | {"ray_weights": weights, "scales": measurement.volume_scales}
        )
        solution = minimise(measurement.projector, self.sinogram[slices], lam, penalty, **options)
        result = Reconstruction(solution.image, solution.iterations, solution.converged, lam=lam)
        if self.trust:
            return replace(result, guess=guess, weights=self.trust.weights[slices])
        if not method.uses_eta:
            return result
        shown = penalty.weights_at(solution.image) * penalty.across_edges()
        return replace(result, guess=guess, weights=shown, eta=eta, p=method.p if p is None else p)


def _on_whole_grid(guess: Tensor, measurement: Measurement) -> Tensor:
    """The checked guess. A caller's own model may know only the grid that was asked for."""
    projector, like = measurement.projector, measurement.sinogram
    shape = projector.geometry.image_shape
    if projector.depth:
        like = like[:1].expand(projector.depth.slices, -1, -1)
        if (places := measurement.asked_slices) and getattr(guess, "shape", ())[:-2] == (len(places),) != like.shape[
            :1
        ]:
            guess = extended(guess, places, len(like))
    if shape != measurement.asked_shape == getattr(guess, "shape", ())[-2:]:
        guess = torch.lerp(measurement.pilot, middle(guess, shape), middle(torch.ones_like(guess), shape))
    return matching_slices("the guess", guess, shape, like)
