"""A network that says how far each part of a guess is to be believed."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from wtv_torch.networks.evidence import CONDITIONS, LEAST_LEVEL, Evidence, in_chunks, level_of
from wtv_torch.networks.matching import SharpnessMatch
from wtv_torch.networks.patch_unet import PatchUNet
from wtv_torch.networks.rays import root_mean_square
from wtv_torch.networks.spectra import Spectra
from wtv_torch.operators.gaps import bridged
from wtv_torch.operators.gradient import gradient, squared_gradient
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.ramp_adjoint import RampAdjoint
from wtv_torch.solver.scales import volume_stiffness

WIDEST = 4.0
"""The most that the network changes the logarithm of a weight."""
LEAST_WEIGHT = 0.04
"""Under less the solver is slow, and ends in speckle."""
DARK_RAY = 0.2
"""The share of the mean weight at which a ray's photon noise is taken to equal the rest of its error."""
FIRST_OUTPUTS = {
    "weight": 0.0,
    "smooth": 0.0,
    "along": 1.2,
    "across": 1.0,
    "free": 1.2,
    "sharp": 0.0,
    "consistent": 0.0,
    "softness": 0.0,
}
"""The U-Net's, before any training: directional TV, with a slight anchor. With 0 the anchor is the whole guess."""


class Trust(NamedTuple):
    """The convex problem, as arguments of `solve`."""

    sinogram: Tensor
    lam: Tensor
    weights: Tensor
    anchor: Tensor
    edges: Tensor
    ray_weights: Tensor | None
    smooth_error: Tensor


class TrustNetwork(nn.Module):
    """From any guess and the data to the convex problem: which of the guess's edges come cheap, and how much of it.

    It sees nothing of how the guess was made, so it judges a false structure as it would the network's own. It can
    mend the guess only by what the data leave unexplained, and so adds nothing of its own.

    Args:
        widths: The channels on each level of its U-Net.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.match = SharpnessMatch()
        self.unet = PatchUNet(6, len(FIRST_OUTPUTS), CONDITIONS, widths)
        with torch.no_grad():
            self.unet.get_parameter("splits.0.bias").copy_(torch.tensor([*FIRST_OUTPUTS.values()] * 4))

    def forward(self, projector: Projector, sinogram: Tensor, ray_weights: Tensor | None, guess: Tensor) -> Trust:
        """For (slices, views, cells) and their guesses, or for those of one volume."""

        def of_each_solve(values: Tensor) -> Tensor:
            return values.flatten(0, 1)[None] if projector.depth else values

        def about_one(weights: Tensor) -> Tensor:
            return weights / of_each_solve(weights).mean((-2, -1), keepdim=True).clamp(min=1e-30)

        roots: Tensor | float = 1.0
        if ray_weights is not None:
            sinogram = bridged(sinogram * (ray_weights > 0), ray_weights > 0)
            # Photon noise alone would call for the full weights. But hardening and scatter are no less on bright rays.
            ray_weights = about_one(ray_weights)
            ray_weights = about_one(ray_weights / (ray_weights + DARK_RAY))
            roots = ray_weights.sqrt()
        level, projected = level_of(projector, guess), projector(guess)
        spectra = Spectra(projector, sinogram / level).beside((sinogram - projected) * roots / level)
        matched = partial(self.match, projector, sinogram, ray_weights, projected, spectra)
        residual, back = (matched() - projected) * roots, RampAdjoint(projector, sinogram)
        # With this lam, a weight of 1 holds back about as much as the residual's noise pushes.
        lam = root_mean_square(of_each_solve(residual)).flatten() * volume_stiffness(projector.geometry) ** 0.5
        seen = [guess / level, back.sharp(residual / level), back.consistent(residual / level), back.coverage]
        coupling = projector.depth.coupling if projector.depth else None
        chunks = in_chunks([squared_gradient(seen[0], coupling), *seen], spectra)
        parts = [self._judged(projector, steps, Evidence(*rest)) for steps, *rest in chunks]
        del residual, seen, chunks
        mended, weights, stretches, *overall = (torch.cat(each)[:, 0] for each in zip(*parts, strict=True))
        del parts
        smooth, free, softness = (of_each_solve(each).mean((-2, -1)) for each in overall)
        anchor = mended * (level * (level > LEAST_LEVEL) * (1 - free.tanh() ** 2)[:, None, None])
        edges = gradient(mended, coupling) * stretches[:, None]
        return Trust(matched(softness), lam, weights, anchor, edges, ray_weights, smooth.exp())

    def _judged(self, projector: Projector, steps: Tensor, evidence: Evidence) -> tuple[Tensor, ...]:
        """The mended guess, the weights, the edge field over the gradient, and three numbers for each slice."""
        images, conditions, unit = evidence.shown(projector)
        steepness = (steps / unit**2).log1p() / 2
        outputs = WIDEST * (self.unet(torch.cat([*images, steepness], 1), conditions) / WIDEST).tanh()
        weight, smooth, along, across, free, of_sharp, of_consistent, softness = outputs.split(1, 1)
        return (
            evidence.image + of_sharp * evidence.sharp + of_consistent * evidence.consistent,
            LEAST_WEIGHT + (weight + (along - 1) * steepness).exp(),
            4 * across * (-0.3 * steepness).exp() / unit,
            *(each.mean((-2, -1), keepdim=True) for each in (smooth, free, softness)),
        )
