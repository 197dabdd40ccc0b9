"""What a network makes of each ray's residual, before it is back projected."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softsign

RAYS_AT_ONCE = 2**19


class RayCleaner(nn.Module):
    """Learns to leave out what no image explains, such as rings, a drifting beam and rays that few photons passed.

    It compares no view with the next, so their order does not matter. It starts out as the identity.
    """

    def __init__(self, outputs: int, width: int = 16) -> None:
        super().__init__()
        self.hidden, self.out = nn.Linear(8, width), nn.Linear(width, 2 * outputs)
        for parameter in self.out.parameters():
            nn.init.zeros_(parameter)

    def forward(self, residual: Tensor, sinogram: Tensor, ray_weights: Tensor | None) -> Tensor:
        """From (slices, views, cells) each, to (outputs, slices, views, cells). Rays of weight 0 come out as 0."""
        trust = torch.ones_like(sinogram) if ray_weights is None else ray_weights
        step = max(1, RAYS_AT_ONCE // sinogram[0].numel())
        parts = zip(*(each.split(step) for each in (residual, sinogram, trust)), strict=True)
        return torch.cat([self._cleaned(*part) for part in parts], 1)

    def _cleaned(self, residual: Tensor, sinogram: Tensor, trust: Tensor) -> Tensor:
        used = trust > 0
        residual, depths = residual * used, sinogram * used
        size = root_mean_square(residual)
        with torch.no_grad():
            own, depths = residual / size, depths / root_mean_square(depths)
            rough, slope = _roughness(own), pad(depths[..., 2:] - depths[..., :-2], (1, 1)).abs()
            trust = trust / trust.mean((-2, -1), keepdim=True).clamp(min=1e-30)
            ring, drift = own.mean(-2, keepdim=True), own.mean(-1, keepdim=True)
            seen = own, rough, ring, _roughness(ring), drift, depths, softsign(10 * slope), softsign(trust - 1)
            features = torch.stack(torch.broadcast_tensors(*seen), -1)
        gains, offsets = self.out(self.hidden(features).relu_()).to(residual.dtype).movedim(-1, 0).chunk(2)
        return residual * (1 + softsign(gains)) + offsets * (size * used)


def root_mean_square(slices: Tensor) -> Tensor:
    """Of each slice, as (..., 1, 1). It is never 0, and carries no gradient."""
    return slices.detach().square().mean((-2, -1), keepdim=True).sqrt().clamp(min=1e-18)


def _roughness(rays: Tensor) -> Tensor:
    wider = torch.cat([rays[..., :1], rays, rays[..., -1:]], -1)
    return rays - (wider[..., 2:] + wider[..., :-2]) / 2
