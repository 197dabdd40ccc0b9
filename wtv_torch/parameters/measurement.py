"""A stack of sinograms, and the first looks at it that methods and networks share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.weights import power_edges
from wtv_torch.parameters.error import estimate_error, evened_weights
from wtv_torch.solver.run import early_stopped
from wtv_torch.solver.scales import LEAST_NOISE, Scales, noise_rule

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
    error: Tensor | None = None
    """Each slice's error beyond its white noise; none if left out."""
    asked_shape: tuple[int, int] | None = None
    """The middle that the caller wants, if the projector's grid has been enlarged to hold the object."""

    @cached_property
    def scales(self) -> Scales:
        scales = Scales.of(self.projector.geometry, self.sinogram, self.ray_weights)
        return scales if self.error is None else scales.with_error(self.error)

    @property
    def whiteness(self) -> Tensor:
        """The white noise over noise and error together."""
        white = replace(self, error=None).scales.noise
        return white.clamp(min=LEAST_NOISE) / self.scales.noise.clamp(min=LEAST_NOISE)

    def with_error(self, error: Tensor | None = None, *, even_weights: bool = True) -> "Measurement":
        """This measurement, knowing its error: the one given, or else what held-out views show."""
        if error is None:
            error = estimate_error(self.projector, self.sinogram, self.ray_weights)
        weights = self.ray_weights
        if weights is not None and even_weights:
            weights = evened_weights(weights, self.sinogram, replace(self, error=None).scales, error)
        return replace(self, ray_weights=weights, error=error)

    @cached_property
    def start(self) -> Tensor:
        """A first iterate that owes nothing to any guess."""
        return self.fbp("hann").clamp(min=0)

    @cached_property
    def pilot(self) -> Tensor:
        """Global TV at the noise rule's lam, stopped early."""
        lam = noise_rule(self.scales)
        return early_stopped(self.projector, self.sinogram, lam, PILOT_ITERATIONS, self.start, self.ray_weights)

    def corrected(self, guess: Tensor) -> Tensor:
        """A few iterations from the guess towards the data, under weights that follow its edges.

        Models are trained on this and on `pilot`, so a change to either changes what stored models compute.
        """
        lam, start = 1.5 * noise_rule(self.scales), guess.clamp(min=0)
        edges = power_edges(guess, 0.02 * self.scales.level[:, None, None], p=0.0)
        return early_stopped(self.projector, self.sinogram, lam, CORRECTION_ITERATIONS, start, self.ray_weights, edges)

    def fbp(self, filter: str = "ramp") -> Tensor:
        return filtered_backprojection(self.projector, self.sinogram, filter)

    def leftover(self, image: Tensor) -> Tensor:
        """The FBP of what `image` leaves unexplained: the detail that it lacks, and the noise."""
        residual = self.sinogram - self.projector(image)
        if self.ray_weights is not None:
            residual = residual * (self.ray_weights > 0)
        return filtered_backprojection(self.projector, residual, "shepp-logan")


Reconstructor = Callable[[Measurement], Tensor]
