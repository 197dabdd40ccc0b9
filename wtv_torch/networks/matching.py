"""How much sharper the data are than the projector can make them, as a network judges it."""

from torch import Tensor, cat, nn

from wtv_torch.networks.spectra import FEATURES
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.sharpness import MOST_SHARPNESS, estimate_sharpness, matched
from wtv_torch.solver.scales import spread_rows


class SharpnessMatch(nn.Module):
    """Blurs the data by about as much as the projector's interpolation blurs, unless the projector made them."""

    def __init__(self) -> None:
        super().__init__()
        self.judge = nn.Linear(FEATURES + 1, 1)
        nn.init.zeros_(self.judge.weight), nn.init.constant_(self.judge.bias, 0.7)

    def forward(
        self,
        projector: Projector,
        sinogram: Tensor,
        ray_weights: Tensor | None,
        projected: Tensor,
        spectra: Tensor,
        softness: Tensor | float = 0.0,
    ) -> Tensor:
        """`projected` is the projection of an image, and `spectra` describes its residual.

        `softness` is a U-Net's say for each slice. Only the image shows the hard edges of a drawn phantom.
        """

        def of_each_solve(rays: Tensor) -> Tensor:
            return rays[spread_rows(len(rays))].flatten(0, 1)[None] if projector.depth else rays

        weights, cells = None if ray_weights is None else of_each_solve(ray_weights), projector.geometry.cells_a_pixel
        fitted = estimate_sharpness(of_each_solve(projected), of_each_solve(sinogram), weights, cells)
        judged = self.judge(cat([spectra, 4 * fitted[:, None] / MOST_SHARPNESS - 2], 1)).to(sinogram.dtype)[:, 0]
        share = (judged + softness).tanh() ** 2
        return matched(projector.geometry, sinogram, ray_weights, 1.2 * MOST_SHARPNESS * share)
