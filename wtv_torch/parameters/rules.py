"""lam and eta from the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.solver.scales import Scales, noise_rule

Coefficients = tuple[float, float, float, float]


@dataclass(frozen=True)
class Rule:
    """lam = noise_rule * exp(lam . f) and eta = level * exp(eta . f), where f is what `features` returns.

    The coefficients are fitted on validation images; see `wtv_torch.reconstruction.rule_fit`.
    """

    lam: Coefficients = (0.0, 0.0, 0.0, 0.0)
    eta: Coefficients = (0.0, 0.0, 0.0, 0.0)

    @property
    def needs_texture(self) -> bool:
        return bool(self.lam[-1] or self.eta[-1])

    def __call__(self, scales: Scales, features: Tensor) -> tuple[Tensor, Tensor]:
        lam, eta = (
            torch.stack([weight * feature for weight, feature in zip(row, features.unbind(-1), strict=True)]).sum(0)
            for row in (self.lam, self.eta)
        )
        return noise_rule(scales) * lam.exp(), scales.level * eta.exp()


TV_RULE = Rule((0.08, 0.59, 0.26, -0.06))


def features(geometry: Geometry, scales: Scales, pilot: Tensor | None) -> Tensor:
    """(slices, 4) unit-free numbers: 1, the noise, the density of views, and the texture of a first reconstruction.

    Each is near 0 for a typical scan, and is held within the range that the rules were fitted on.
    """
    noise = (scales.noise / 0.2).clamp(0.1, 10).log()
    density = torch.full_like(noise, geometry.views_a_point / max(geometry.image_shape) / 0.25).clamp(0.3, 3).log()
    texture = torch.zeros_like(noise) if pilot is None else _texture(pilot, scales.level)
    return torch.stack([torch.ones_like(noise), noise, density, texture], dim=-1)


def _texture(image: Tensor, level: Tensor) -> Tensor:
    """The log of the share of pixels where the image changes. Weights gain much where it is low, and little if not."""
    steps = squared_gradient(image) / (0.03 * level[:, None, None]) ** 2
    return ((steps / (1 + steps)).mean((-2, -1)) / 0.17).clamp(0.15, 4).log()
