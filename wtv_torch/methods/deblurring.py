"""Whether the shadows share the blur of the noise, by views that were left out."""

import torch
from torch import Tensor

from wtv_torch.core.listening import announce
from wtv_torch.core.validation import holds
from wtv_torch.geometry.orbit import VectorPanel
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.blur import Blur, blur_in_air, sharpened
from wtv_torch.parameters.error import FEWEST_VIEWS, left_out_directions
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.preparation.grid import holding_geometry
from wtv_torch.preparation.signal import holds_object
from wtv_torch.preparation.survey import most_like_slices
from wtv_torch.solver.scales import estimate_noise

MOST_VIEWS = 90
"""Of those that are tried. More would only take longer."""
STRENGTH = 4
"""Of TV, over what the noise calls for. A weak one would fit the data of either model, and tell nothing."""


def without_blur(
    projector: Projector, sinogram: Tensor, ray_weights: Tensor | None, given: dict[str, Tensor]
) -> tuple[Tensor, dict[str, Tensor]]:
    """Sharp slices, or a volume's rows. If an "error" is `given`, the noise that their blur hid is taken out of it."""
    if sinogram.is_meta:
        return sinogram, given
    rows: slice | list[int] = slice(None)
    if projector.depth:
        every, contrasts = list(range(len(sinogram))), holds_object(sinogram)
        rows = most_like_slices(projector.geometry, lambda some: {"sinogram": sinogram[some]}, every, contrasts)[:1]
    if not rows:
        return sinogram, given
    blurred, weights = sinogram[rows], None if ray_weights is None else ray_weights[rows]
    sharp = sharpened(sinogram, ray_weights, _confirmed(blur_in_air(blurred, weights), projector, blurred, weights))
    if "error" not in given or sharp is sinogram:
        return sharp, given
    error, hidden = given["error"], _hidden_noise(blurred, sharp[rows], weights)
    return sharp, given | {"error": torch.where(hidden > 0, (error**2 - hidden**2).clamp(min=0).sqrt(), error)}


def shared_blur(projector: Projector, rows: Tensor, ray_weights: Tensor | None) -> Blur:
    """One for a scan, from the air in some of its rows. The first of them judges it."""
    blur = blur_in_air(rows.flatten(0, 1)[None], None if ray_weights is None else ray_weights.flatten(0, 1)[None])
    return _confirmed(blur, projector, rows[:1], None if ray_weights is None else ray_weights[:1])


@torch.no_grad()
def _confirmed(blur: Blur, projector: Projector, sinogram: Tensor, ray_weights: Tensor | None) -> Blur:
    """Noise can be smooth beside sharp shadows, and to sharpen those would draw halos.

    So TV is fitted to the data with and without the blur, and both predict other views where the noise is white.
    """
    geometry = projector.geometry
    if holds(blur.deviation == 0) or geometry.views < FEWEST_VIEWS or isinstance(geometry, VectorPanel):
        return blur._replace(deviation=0 * blur.deviation)
    announce("trying the detector's blur")
    some = slice(None, None, -(-geometry.views // MOST_VIEWS))
    sinogram, weights = sinogram[:, some], torch.ones_like(sinogram) if ray_weights is None else ray_weights
    geometry = holding_geometry(in_plane(geometry).select_views(some), sinogram, weights := weights[:, some])
    (held, kept), sharp = left_out_directions(geometry), sharpened(sinogram, weights, blur)
    fitted, unseen = (Projector(geometry.select_views(views), projector.backend) for views in (kept, held))
    error = STRENGTH * _hidden_noise(sinogram, sharp, weights)
    own, plain = (Measurement(fitted, each[:, kept], weights[:, kept], error=error).pilot for each in (sharp, sinogram))
    own, rival = unseen(own), sharpened(unseen(plain), None, blur)
    miss, rival_miss = (((sharp[:, held] - each).square() * weights[:, held]).sum((-2, -1)) for each in (own, rival))
    return blur._replace(deviation=blur.deviation * (miss < rival_miss))


def _hidden_noise(blurred: Tensor, sharp: Tensor, ray_weights: Tensor | None) -> Tensor:
    return (estimate_noise(sharp, ray_weights) ** 2 - estimate_noise(blurred, ray_weights) ** 2).clamp(min=0).sqrt()
