"""A stack of sinograms, and the first looks at it that methods and networks share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.medians import nanmedian
from wtv_torch.geometry.coverage import has_wedge
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.continuation import continued_fbp
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.levels import FEWEST_CELLS, Level
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.weights import power_edges
from wtv_torch.parameters.error import carried_error, estimate_error, evened_weights, typical_weight
from wtv_torch.parameters.survey import Survey
from wtv_torch.solver.run import early_stopped
from wtv_torch.solver.scales import (
    LEAST_NOISE,
    Scales,
    estimate_blur,
    noise_rule,
    scales_for,
    spread_rows,
    volume_stiffness,
)

PILOT_ITERATIONS = 30
CORRECTION_ITERATIONS = 12
FILLING = 6.0
"""Only the penalty fills in what no ray shows, and one so many times as strong does it sooner."""
HEAVY_NOISE = 0.4
"""From here on, a lam in proportion to the noise leaves speckle. It then grows as that of TV's own rule does."""


@dataclass(frozen=True)
class Measurement:
    """What a method may look at. Tensors have one batch axis, and have been checked.

    If the projector is a volume's, that axis is its rows or slices, and the scales and the error are one for all.
    """

    projector: Projector
    sinogram: Tensor
    """Line integrals of (slices, views, cells)."""
    ray_weights: Tensor | None = None
    """Of that shape, with 0 for a ray to ignore."""
    reference: Tensor | None = None
    """The true images, for the oracle, for training and for tuning."""
    error: Tensor | None = None
    """Each slice's error beyond its white noise; none if left out."""
    asked_shape: tuple[int, int] | None = None
    """The middle that the caller wants, if the projector's grid has been enlarged to hold the object."""
    asked_slices: range | None = None
    """Likewise for a volume, numbered as the projector's slices are."""
    survey: Survey | None = None
    """For a volume, or a slab of one."""

    @cached_property
    def scales(self) -> Scales:
        return self.white_scales if self.error is None else self.white_scales.with_error(self.error)

    @cached_property
    def white_scales(self) -> Scales:
        """With the white noise alone."""
        return self.volume_scales or scales_for(self.projector, self.sinogram, self.ray_weights)

    @property
    def volume_scales(self) -> Scales | None:
        return None if self.survey is None else self.survey.scales(self.sinogram)

    @property
    def coupling(self) -> float | None:
        return self.projector.depth.coupling if self.projector.depth else None

    @property
    def lam_share(self) -> float:
        """The rules are those of slices. With a third difference, a smaller lam smooths as much."""
        return 1.0 if self.coupling is None else (1 + min(self.coupling, 1.5) ** 2 / 2) ** -0.5

    @property
    def whiteness(self) -> Tensor:
        """The white noise over noise and error together."""
        return self.white_scales.noise.clamp(min=LEAST_NOISE) / self.scales.noise.clamp(min=LEAST_NOISE)

    @cached_property
    def blur(self) -> Tensor:
        """The detector's, in pixels, as far as the noise shows it."""
        rows = slice(None) if self.coupling is None else spread_rows(len(self.sinogram))
        found = estimate_blur(self.sinogram[rows], None if self.ray_weights is None else self.ray_weights[rows])
        return (found if self.coupling is None else nanmedian(found[None])) / self.projector.geometry.cells_a_pixel

    def on_level(self, level: Level) -> "Measurement":
        """The data alone, with their error, on a coarser level of this projector."""
        survey = self.survey
        if survey:
            stiffness = survey.stiffness * volume_stiffness(level.geometry) / volume_stiffness(self.projector.geometry)
            noise = survey.noise * (survey.stiffness / stiffness / level.rays_merged) ** 0.5
            survey = replace(survey, stiffness=stiffness, noise=noise)
        asked = self.asked_shape and level.shape_for(self.asked_shape)
        rays = level.rays(self.sinogram, self.ray_weights)
        coarse = Measurement(level.projector, *rays, asked_shape=asked, survey=survey)
        if self.error is None:
            return coarse
        return replace(coarse, error=carried_error(self.error, self.white_scales, coarse.scales, level.factor))

    def on_wider_cells(self) -> "Measurement":
        """Slices with as many cells merged as fit in a pixel. A volume stays as it is."""
        if (factor := cells_merged(self.projector)) == 1:
            return self
        sinogram, weights = binned(self.sinogram, self.ray_weights, factor)
        projector = self.projector.for_geometry(binned_geometry(self.projector.geometry, factor))
        return replace(self, projector=projector, sinogram=sinogram, ray_weights=weights)

    def with_error(self, error: Tensor | None = None, *, even_weights: bool = True) -> "Measurement":
        """This measurement, knowing its error: the one given, or else what held-out views show."""
        if error is None and self.projector.depth:
            raise InputError("a volume's error comes from its survey; use `reconstruct`, or give the error")
        if error is None:
            error = estimate_error(self.projector, self.sinogram, self.ray_weights)
        weights = self.ray_weights
        if weights is not None and even_weights:
            typical = (
                torch.full_like(error, self.survey.typical_weight)
                if self.survey
                else typical_weight(weights, self.sinogram)
            )
            weights = evened_weights(weights, typical, self.white_scales, error)
        return replace(self, ray_weights=weights, error=error)

    @cached_property
    def start(self) -> Tensor:
        """A first iterate that owes nothing to any guess."""
        return continued_fbp(self.projector, self.sinogram, "hann").clamp(min=0)

    @property
    def noise_lam(self) -> Tensor:
        """What holds back the noise under global TV."""
        return self.lam_share * noise_rule(self.scales) * (self.scales.noise / HEAVY_NOISE).clamp(min=1) ** 0.6

    @cached_property
    def pilot(self) -> Tensor:
        """Global TV at the noise rule's lam, stopped early."""
        return self.quick_tv(self.sinogram)

    def quick_tv(self, sinogram: Tensor) -> Tensor:
        """`pilot`, for other data with this one's scales."""
        geometry, start = self.projector.geometry, self.start
        if has_wedge(geometry) or self.asked_shape not in (None, geometry.image_shape):
            start = self._early_stopped(sinogram, FILLING, PILOT_ITERATIONS, start)
        return self._early_stopped(sinogram, 1.0, PILOT_ITERATIONS, start)

    def corrected(self, guess: Tensor, effort: float = 1.0) -> Tensor:
        """A few iterations from the guess towards the data, under weights that follow its edges.

        Models are trained on this and on `pilot`, so a change to either changes what stored models compute.
        """
        edges = power_edges(guess, 0.02 * self.scales.level[:, None, None], 0.0, self.coupling)
        iterations = round(effort * CORRECTION_ITERATIONS)
        return self._early_stopped(self.sinogram, 1.5, iterations, guess.clamp(min=0), edges)

    def fbp(self, filter: str = "ramp") -> Tensor:
        return filtered_backprojection(self.projector, self.sinogram, filter)

    def leftover(self, image: Tensor) -> Tensor:
        """The FBP of what `image` leaves unexplained: the detail that it lacks, and the noise."""
        residual = self.sinogram - self.projector(image)
        if self.ray_weights is not None:
            residual = residual * (self.ray_weights > 0)
        return filtered_backprojection(self.projector, residual, "shepp-logan")

    def _early_stopped(
        self, sinogram: Tensor, strength: float, iterations: int, start: Tensor, edges: Tensor | None = None
    ) -> Tensor:
        lam = strength * self.noise_lam
        return early_stopped(
            self.projector, sinogram, lam, iterations, start, self.ray_weights, edges, self.white_scales
        )


def cells_merged(projector: Projector) -> int:
    """By `Measurement.on_wider_cells`."""
    geometry = projector.geometry
    factor = min(int(geometry.cells_a_pixel + 0.05), geometry.detector_count // FEWEST_CELLS)
    return 1 if projector.depth else max(factor, 1)


Reconstructor = Callable[[Measurement], Tensor]
