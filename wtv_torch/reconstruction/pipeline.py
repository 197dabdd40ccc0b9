"""The paper's way, and its relatives': a guess, a penalty from its edges, lam and eta by a rule, and a solve."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import matching_slices
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import features
from wtv_torch.preprocessing.grid import extended, middle
from wtv_torch.reconstruction.result import Reconstruction
from wtv_torch.reconstruction.table import Method, Penalty
from wtv_torch.solver.solve import minimise


class Pipeline:
    """One method on one measurement. The guess is made once, however many parameters are tried."""

    def __init__(self, measurement: Measurement, method: Method) -> None:
        self.measurement, self.method = measurement, method
        self.guess = guess_for(measurement, method)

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
        lam, eta = self.method.rule(self.measurement.scales, self.features(texture=self.method.rule.needs_texture))
        return lam * self.measurement.lam_share * self.method.strength, eta

    def penalty(self, eta: Tensor, p: float | None, slices: Tensor | slice) -> Penalty:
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
        weights = None if measurement.ray_weights is None else measurement.ray_weights[slices]
        if method.penalty is None:
            none_run = guess.new_zeros(1 if measurement.projector.depth else len(guess), dtype=torch.long)
            if method.iterates is None:
                return Reconstruction(guess, none_run, none_run == 0)
            count = solver_options.pop("max_iterations", method.max_iterations)
            if unused := [*solver_options, *["lam, eta or p"] * any(each is not None for each in (lam, eta, p))]:
                raise InputError(f"sirt and cgls run for max_iterations, and take no {unused[0]}")
            image = method.iterates(measurement.projector, measurement.sinogram[slices], count, ray_weights=weights)
            return Reconstruction(image, none_run + count, none_run == 0)
        if lam is None:
            lam = self.parameters()[0][slices]
        if eta is None:
            eta = self.parameters()[1][slices] if method.uses_eta else torch.ones_like(lam)
        penalty = self.penalty(eta, p, slices)
        start = guess.clamp(min=0) if method.starts_from_guess else measurement.start[slices]
        options: dict[str, Any] = {"start": start, "max_iterations": method.max_iterations} | solver_options
        options |= {"ray_weights": weights, "scales": measurement.volume_scales}
        solution = minimise(measurement.projector, measurement.sinogram[slices], lam, penalty, **options)
        result = Reconstruction(solution.image, solution.iterations, solution.converged, lam=lam)
        if not method.uses_eta:
            return result
        shown = penalty.weights_at(solution.image) * penalty.across_edges()
        return replace(result, guess=guess, weights=shown, eta=eta, p=method.p if p is None else p)


def guess_for(measurement: Measurement, method: Method) -> Tensor:
    """Checked, and on the whole grid. A caller's own model may know only the grid that was asked for."""
    if not callable(method.guess):
        raise InputError("this method needs a model")
    guess, projector, like = method.guess(measurement), measurement.projector, measurement.sinogram
    shape, found = projector.geometry.image_shape, getattr(guess, "shape", ())
    if projector.depth:
        like = like[:1].expand(projector.depth.slices, -1, -1)
        if (places := measurement.asked_slices) and found[:-2] == (len(places),) != like.shape[:1]:
            guess = extended(guess, places, len(like))
    if shape != measurement.asked_shape == found[-2:]:
        guess = torch.lerp(measurement.pilot, middle(guess, shape), middle(torch.ones_like(guess), shape))
    return matching_slices("the guess", guess, shape, like)
