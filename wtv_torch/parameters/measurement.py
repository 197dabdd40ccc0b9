"""A stack of sinograms, and the first looks at it that methods and networks share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.weights import power_edges
from wtv_torch.solver.scales import Scales, noise_rule
from wtv_torch.solver.solve import solve

PILOT_ITERATIONS = 30
CORRECTION_ITERATIONS = 12


@dataclass(frozen=True)
class Measurement:
    """What a method may look at. Tensors have one batch axis, and have been checked."""

    projector: Projector
    sinogram: Tensor
    ray_weights: Tensor | None = None
    reference: Tensor | None = None
    """The true images, for the oracle, for training and for tuning."""

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.projector.geometry, self.sinogram, self.ray_weights)

    @cached_property
    def start(self) -> Tensor:
        """A first iterate that owes nothing to any guess."""
        return self.fbp("hann").clamp(min=0)

    @cached_property
    def pilot(self) -> Tensor:
        """Global TV at the noise rule's lam, stopped early."""
        return solve(
            self.projector,
            self.sinogram,
            ray_weights=self.ray_weights,
            start=self.start,
            max_iterations=PILOT_ITERATIONS,
            tolerance=0,
        ).image

    def corrected(self, guess: Tensor) -> Tensor:
        """A few iterations from the guess towards the data, under weights that follow its edges.

        Models are trained on this and on `pilot`, so a change to either changes what stored models compute.
        """
        return solve(
            self.projector,
            self.sinogram,
            1.5 * noise_rule(self.scales),
            edges=power_edges(guess, 0.02 * self.scales.level[:, None, None], p=0.0),
            ray_weights=self.ray_weights,
            start=guess.clamp(min=0),
            max_iterations=CORRECTION_ITERATIONS,
            tolerance=0,
        ).image

    def fbp(self, filter: str = "ramp") -> Tensor:
        return filtered_backprojection(self.projector, self.sinogram, filter)

    def leftover(self, image: Tensor) -> Tensor:
        """The FBP of what `image` leaves unexplained: the detail that it lacks, and the noise."""
        residual = self.sinogram - self.projector(image)
        if self.ray_weights is not None:
            residual = residual * (self.ray_weights > 0)
        return filtered_backprojection(self.projector, residual, "shepp-logan")


Reconstructor = Callable[[Measurement], Tensor]
