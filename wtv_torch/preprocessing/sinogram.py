"""Data on their way through the corrections, and the statistics that these share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from wtv_torch.core.medians import median
from wtv_torch.operators.gaps import bridged
from wtv_torch.preprocessing.windows import running_median
from wtv_torch.solver.scales import estimate_noise

RAYS = -2, -1
"""The axes of one slice."""


def is_nothing(values: Tensor) -> bool:
    """Whether work can be saved, since all are 0. Only a CPU is asked: the host would have to wait for a GPU."""
    return values.is_cpu and not values.any()


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Finite line integrals of shape (..., views, cells), with their weights. No slice's statistics use another's."""

    values: Tensor
    weights: Tensor

    @classmethod
    def of(cls, batch: Mapping[str, Tensor]) -> "Sinogram":
        """From "sinogram" and perhaps "ray_weights". Values that are not finite get no weight."""
        values, finite = batch["sinogram"].detach(), batch["sinogram"].isfinite()
        weights = batch["ray_weights"].detach() if "ray_weights" in batch else torch.ones_like(values)
        return cls(values.where(finite, 0), weights).ignoring(~finite)

    def __getitem__(self, index: int | slice | list[int] | tuple[slice, list[int]]) -> "Sinogram":
        return Sinogram(self.values[index], self.weights[index])

    @cached_property
    def used(self) -> Tensor:
        return self.weights > 0

    @cached_property
    def live(self) -> Tensor:
        """(..., 1, cells): those that have a weight in some view."""
        return self.weights.amax(-2, keepdim=True) > 0

    @cached_property
    def noise(self) -> Tensor:
        """Each ray's standard deviation; infinite where it is ignored."""
        views, cells = self.values.shape[-2:]
        step = min(max(1, views * cells // 4000), max(1, views // 4))
        unit = estimate_noise(self.values[..., ::step, :], self.weights[..., ::step, :])
        return (unit[..., None, None] * self.weights.rsqrt()).where(self.used, math.inf)

    @cached_property
    def contrast(self) -> Tensor:
        """(..., 1, 1): from air to the thickest ray of a typical view, whatever a few bad rays read."""
        steady = running_median(self.values, 3)
        return median(steady.amax(-1, keepdim=True) - steady.amin(-1, keepdim=True), -2)

    @cached_property
    def spikes(self) -> Tensor:
        """By how much each ray stands out from the two on either side."""
        spikes = self.values - running_median(self.values, 5)
        # At the ends, a slope cannot be told from a spike.
        spikes[..., :2] = spikes[..., -2:] = 0
        return spikes

    def ignoring(self, rays: Tensor) -> "Sinogram":
        """These rays get no weight. For FBP, which has no weights, they take values between their neighbours'."""
        if is_nothing(rays):
            return self
        weights = self.weights * ~rays
        return Sinogram(bridged(self.values, weights > 0).where(rays, self.values), weights)

    def without_views(self, views: Sequence[int]) -> "Sinogram":
        """They get no weight. For FBP, the nearest other view stands in."""
        if not views:
            return self
        numbers = range(self.values.shape[-2])
        good, nearest = sorted(set(numbers) - set(views)), list(numbers)
        for view in views:
            nearest[view] = min(good, key=lambda other: abs(other - view))
        weights = self.weights.clone()
        weights[..., list(views), :] = 0
        return Sinogram(self.values[..., nearest, :], weights)

    def less(self, error: Tensor) -> "Sinogram":
        return self if is_nothing(error) else replace(self, values=self.values - error.to(self.values))
