"""A stack of sinograms, and the first looks at it that methods and networks share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.medians import nanmedian
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import has_wedge, leans
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.continuation import continued_fbp
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.levels import FEWEST_CELLS, Level
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.weights import power_edges
from wtv_torch.parameters.choice import Choice
from wtv_torch.parameters.error import carried_error, estimate_error, evened_weights, typical_weight
from wtv_torch.parameters.sharpness import (
    TYPICAL_SHARPNESS,
    estimate_sharpness,
    matched,
    sharpness_limit,
)
from wtv_torch.parameters.smooth_error import estimate_smoothness, shown_smooth_error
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


def correction_iterations(geometry: Geometry, *, nested: bool) -> int:
    """Between two passes. The default's nested steps get as far in fewer, and go on where a wedge is to be filled."""
    if not nested:
        return CORRECTION_ITERATIONS
    return 40 if has_wedge(geometry) or leans(geometry) else 6


@dataclass(frozen=True)
class Coarse:
    """What a coarser level, or a fit to most of the views, found; on this level's grid."""

    image: Tensor
    pilot: Tensor
    passes: int = 1
    """How often a network is to run from there."""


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
    coarse: Coarse | None = None
    choice: Choice | None = None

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

    def select(self, slices: Tensor) -> "Measurement":
        names = "sinogram", "ray_weights", "reference", "error"
        parts = {name: value[slices] for name in names if (value := getattr(self, name)) is not None}
        coarse = self.coarse and replace(self.coarse, image=self.coarse.image[slices], pilot=self.coarse.pilot[slices])
        return replace(
            self, **parts, coarse=coarse, choice=self.choice and Choice(*(each[slices] for each in self.choice))
        )

    def on_level(self, level: Level) -> "Measurement":
        """The data alone, with their error, on a coarser level of this projector."""
        survey = self.survey
        if survey:
            stiffness = survey.stiffness * volume_stiffness(level.geometry) / volume_stiffness(self.projector.geometry)
            noise = survey.noise * (survey.stiffness / stiffness / level.rays_merged) ** 0.5
            survey = replace(survey, stiffness=stiffness, noise=noise)
        asked = self.asked_shape and level.shape_for(self.asked_shape)
        rays = level.rays(self.sinogram, self.ray_weights)
        coarse = Measurement(level.projector, *rays, asked_shape=asked, survey=survey, choice=self.choice)
        if self.error is None:
            return coarse
        return replace(coarse, error=carried_error(self.error, self.white_scales, coarse.scales, level.factor))

    def on_wider_cells(self) -> "Measurement":
        """Slices with as many cells merged as fit in a pixel. A volume stays as it is."""
        geometry = self.projector.geometry
        factor = min(int(geometry.cells_a_pixel + 0.05), geometry.detector_count // FEWEST_CELLS)
        if factor < 2 or self.projector.depth:
            return self
        sinogram, weights = binned(self.sinogram, self.ray_weights, factor)
        projector = self.projector.for_geometry(binned_geometry(geometry, factor))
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

    def informed(self) -> "Measurement":
        """With the weights evened by the error that it has."""
        return self.with_error(self.error)

    @cached_property
    def start(self) -> Tensor:
        """A first iterate that owes nothing to any guess made on this grid."""
        return self.coarse.image if self.coarse else continued_fbp(self.projector, self.sinogram, "hann").clamp(min=0)

    @cached_property
    def pilot(self) -> Tensor:
        """Global TV at the noise rule's lam, stopped early."""
        return self.coarse.pilot if self.coarse else self.quick_tv(self.sinogram)

    def quick_tv(self, sinogram: Tensor) -> Tensor:
        """`pilot`, for other data with this one's scales."""
        geometry, start = self.projector.geometry, self.start
        if has_wedge(geometry) or self.asked_shape not in (None, geometry.image_shape):
            start = self._early_stopped(sinogram, FILLING, PILOT_ITERATIONS, start)
        return self._early_stopped(sinogram, 1.0, PILOT_ITERATIONS, start)

    @cached_property
    def smoothness(self) -> Tensor:
        if self.survey:
            return self.sinogram.new_tensor([self.survey.smoothness])
        residual = self.sinogram - self.projector(self.pilot)
        roots = 1 if self.ray_weights is None else self.ray_weights.sqrt()
        return estimate_smoothness(DetectorFilter.ramp(self.projector.geometry), roots * residual, self.scales)

    @property
    def smooth_error(self) -> Tensor:
        return shown_smooth_error(self.smoothness)

    def sharpness(self, guess: Tensor | None) -> Tensor:
        """How much sharper the data are than the guess's projection; with no guess, what is typical."""
        if self.survey:
            return self.sinogram.new_tensor([self.survey.sharpness])
        projected, cells = self.projector(self.pilot if guess is None else guess), self.projector.geometry.cells_a_pixel
        limit = sharpness_limit(projected, self.ray_weights, cells, self.white_scales, self.error)
        if guess is None:
            return limit.clamp(max=TYPICAL_SHARPNESS)
        return torch.minimum(limit, estimate_sharpness(projected, self.sinogram, self.ray_weights, cells))

    def softened(self, guess: Tensor) -> Tensor:
        """The sinogram, as sharp as the projector can make it."""
        return matched(self.projector.geometry, self.sinogram, self.ray_weights, self.sharpness(guess))

    def corrected(self, guess: Tensor, effort: float = 1.0, *, nested: bool = False) -> Tensor:
        """A few iterations from the guess towards the data, under weights that follow its edges.

        Models are trained on this and on `pilot`, so a change to either changes what stored models compute.
        """
        edges = power_edges(guess, 0.02 * self.scales.level[:, None, None], 0.0, self.coupling)
        iterations = round(effort * correction_iterations(self.projector.geometry, nested=nested))
        return self._early_stopped(self.sinogram, 1.5, iterations, guess.clamp(min=0), edges, nested=nested)

    def fbp(self, filter: str = "ramp") -> Tensor:
        return filtered_backprojection(self.projector, self.sinogram, filter)

    def leftover(self, image: Tensor, smooth_error: Tensor | None = None) -> Tensor:
        """The FBP of what `image` leaves unexplained: the detail that it lacks, and the noise."""
        residual = self.sinogram - self.projector(image)
        if self.ray_weights is not None:
            residual = residual * (self.ray_weights > 0)
        if smooth_error is not None:
            residual = DetectorFilter.ramp(self.projector.geometry).discounted(residual, smooth_error)
        return filtered_backprojection(self.projector, residual, "shepp-logan")

    def _early_stopped(
        self,
        sinogram: Tensor,
        strength: float,
        iterations: int,
        start: Tensor,
        edges: Tensor | None = None,
        *,
        nested: bool = False,
    ) -> Tensor:
        heavy = (self.scales.noise / HEAVY_NOISE).clamp(min=1) ** 0.6
        lam = strength * self.lam_share * noise_rule(self.scales) * heavy
        problem = self.projector, sinogram, lam, iterations, start, self.ray_weights, edges, self.white_scales
        return early_stopped(*problem, steps="nested" if nested else "preconditioned")


Reconstructor = Callable[[Measurement], Tensor]
