"""A network that says how far each part of a guess is to be believed."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from wtv_torch.networks.evidence import CONDITIONS, Evidence, in_chunks, level_of
from wtv_torch.networks.patch_unet import PatchUNet
from wtv_torch.networks.rays import root_mean_square
from wtv_torch.networks.spectra import Spectra
from wtv_torch.operators.gaps import bridged
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.ramp_adjoint import RampAdjoint
from wtv_torch.solver.scales import volume_stiffness

WIDEST = 4.0
"""The most that the network changes the logarithm of a weight."""
LEAST_WEIGHT = 0.04
"""Under less the solver is slow, and ends in speckle that a brief solve in training does not show."""


class Trust(NamedTuple):
    """The arguments of `solve`, beside `anchor=guess`, that make the convex problem."""

    lam: Tensor
    weights: Tensor
    ray_weights: Tensor | None
    smooth_error: Tensor


class TrustNetwork(nn.Module):
    """From any guess and the data to the weights of |D (x - guess)|: large where the guess is to stand.

    It sees nothing of how the guess was made, so it judges a false structure as it would the network's own. It starts
    out as the paper's weights, which are small on the guess's edges.

    Args:
        widths: The channels on each level of its U-Net.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.unet = PatchUNet(inputs=6, outputs=2, conditions=CONDITIONS, widths=widths)

    def forward(self, projector: Projector, sinogram: Tensor, ray_weights: Tensor | None, guess: Tensor) -> Trust:
        """For (slices, views, cells) and their guesses, or for those of one volume."""

        def of_each_solve(values: Tensor) -> Tensor:
            return values.flatten(0, 1)[None] if projector.depth else values

        residual = sinogram - projector(guess)
        if ray_weights is not None:
            # Only a part of a scan's error is photon noise, which alone would call for the full weights.
            ray_weights = ray_weights.sqrt()
            ray_weights = ray_weights / of_each_solve(ray_weights).mean((-2, -1), keepdim=True).clamp(min=1e-30)
            residual = residual * ray_weights.sqrt()
        known = sinogram if ray_weights is None else bridged(sinogram * (ray_weights > 0), ray_weights > 0)
        back, level = RampAdjoint(projector, sinogram), level_of(projector, guess)
        seen = [guess / level, back.sharp(residual / level), back.consistent(residual / level), back.coverage]
        spectra = Spectra(projector, known / level).beside(residual / level)
        steps = squared_gradient(seen[0], projector.depth.coupling if projector.depth else None)
        parts = [self._judged(projector, own, Evidence(*rest)) for own, *rest in in_chunks([steps, *seen], spectra)]
        weights, smoothness = (torch.cat(each) for each in zip(*parts, strict=True))
        # With this lam, a weight of 1 holds back about as much as the residual's noise pushes.
        lam = root_mean_square(of_each_solve(residual)).flatten() * volume_stiffness(projector.geometry) ** 0.5
        return Trust(lam, weights, ray_weights, of_each_solve(smoothness).mean((-2, -1)).exp())

    def _judged(self, projector: Projector, steps: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor]:
        images, conditions, unit = evidence.shown(projector)
        edges = (steps / unit**2).log1p() / 2
        outputs = WIDEST * (self.unet(torch.cat([*images, edges], 1), conditions) / WIDEST).tanh()
        return LEAST_WEIGHT + (outputs[:, :1] - edges).exp()[:, 0], outputs[:, 1].mean((-2, -1), keepdim=True)
