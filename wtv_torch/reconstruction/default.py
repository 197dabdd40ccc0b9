"""The default: a network guesses the image, a second one states a convex problem, and one solve gives the result.

    x* = argmin over x >= 0 of  1/2 |K x - y|^2  +  lam * sum_i w_i |D (x - anchor)|_edges,i

`networks.unrolled` makes the guess, and `networks.trust` all else that the formula names.
"""

from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.validation import without_waiting
from wtv_torch.networks.unrolled_model import first_iterations
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.reconstruction.pipeline import guess_for
from wtv_torch.reconstruction.result import Reconstruction
from wtv_torch.reconstruction.table import Method
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.solve import DEFAULT_TOLERANCE, minimise

MIN_ITERATIONS = 30
"""The data need so many to strike a thin false structure out of the guess. The tolerance hardly notices one."""
TOLERANCE = 2e-3
"""Looser than the solver's own. Those iterations settle a weak penalty, and the residual overstates a strong one's."""


class DefaultPipeline:
    """A `Pipeline` whose parameters come from a network, and not from a rule."""

    def __init__(self, measurement: Measurement, method: Method) -> None:
        assert callable(method.trust)
        self.method = method
        self.guess = guess_for(measurement, method)
        self.measurement = measurement.on_wider_cells()
        self.problem = method.trust(self.measurement, self.guess)

    def parameters(self) -> tuple[Tensor, Tensor]:
        """lam for each slice; and an eta, which is not used."""
        return self.problem.lam * self.method.strength, torch.ones_like(self.problem.lam)

    def run(
        self,
        lam: Tensor | None = None,
        eta: Tensor | None = None,
        p: float | None = None,
        slices: Tensor | slice = slice(None),
        **solver_options: Any,
    ) -> Reconstruction:
        """Solve the chosen slices, which may repeat, with one lam for each."""
        scan, problem, guess = self.measurement, self.problem, self.guess[slices]
        lam = self.parameters()[0][slices] if lam is None else lam
        penalty = Penalty(problem.weights[slices], problem.anchor[slices], problem.edges[slices])
        options: dict[str, Any] = {
            "ray_weights": None if problem.ray_weights is None else problem.ray_weights[slices],
            "smooth_error": problem.smooth_error[slices],
            "scales": scan.volume_scales,
            "start": guess.clamp(min=0),
            "min_iterations": MIN_ITERATIONS,
            # What no ray shows settles last.
            "tolerance": DEFAULT_TOLERANCE if first_iterations(scan.projector.geometry) else TOLERANCE,
            "max_iterations": self.method.max_iterations,
        }
        # A network has made these from data that were checked.
        with without_waiting():
            solution = minimise(scan.projector, problem.sinogram[slices], lam, penalty, **options | solver_options)
        weights = problem.weights[slices] * penalty.across_edges()
        return Reconstruction(solution.image, solution.iterations, solution.converged, guess, weights, lam)
