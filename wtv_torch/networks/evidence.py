"""What a U-Net is shown of an image, of what the data say against it, and of the scanner."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad, softsign

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.networks.rays import root_mean_square
from wtv_torch.networks.spectra import FEATURES
from wtv_torch.operators.projector import Projector
from wtv_torch.solver.scales import image_level

CONDITIONS = 7 + FEATURES
LEAST_LEVEL = 1e-30
"""That of a blank slice."""
PIXELS_AT_ONCE = {True: 2**17, False: 2**22}
"""On a CPU, whose cache should hold them, and elsewhere."""


@dataclass(frozen=True)
class Evidence:
    """Images of shape (slices, 1, rows, columns), in units of the object's level."""

    image: Tensor
    sharp: Tensor
    consistent: Tensor
    """The two back projections of the residual, as `RampAdjoint` names them."""
    coverage: Tensor
    spectra: Tensor
    """(slices, FEATURES), from `Spectra`."""

    def shown(self, projector: Projector, factor: int = 1) -> tuple[list[Tensor], Tensor, Tensor]:
        """Five images of about one size, the (slices, CONDITIONS), and the unit of what is left to mend.

        The pixels are `factor` times as wide as the geometry's.
        """
        sizes = root_mean_square(self.sharp), root_mean_square(self.consistent)
        # What is left to mend spans decades. The layers work in a unit that follows it halfway.
        unit = (0.1 * (sizes[0] * sizes[1]).sqrt().clamp(min=1e-4)).sqrt()
        detail = 3 * softsign(_detail(self.image) / unit)
        conditions = [size.clamp(1e-4, 10).log().flatten() / 2 + 1.5 for size in sizes]
        conditions += [torch.full_like(conditions[0], value) for value in _scanner(projector.geometry, factor)]
        images = [self.image, detail, self.sharp / sizes[0], self.consistent / sizes[1], self.coverage]
        coupling = min(projector.depth.coupling, 2.0) if projector.depth else 0.0
        return images, pad(torch.cat([torch.stack(conditions, 1), self.spectra], 1), (0, 1), value=coupling), unit


def level_of(projector: Projector, images: Tensor) -> Tensor:
    """The typical value of the object in each slice; or in the whole volume, some of whose slices are air."""
    return image_level(images.detach().flatten(0, 1)[None] if projector.depth else images.detach()).clamp(
        min=LEAST_LEVEL
    )


def in_chunks(stacks: list[Tensor], spectra: Tensor, factor: int = 1) -> "zip[tuple[Tensor, ...]]":
    """A few slices of each at a time, as (slices, 1, rows, columns), and then their spectra."""
    step = max(1, PIXELS_AT_ONCE[stacks[0].is_cpu] * factor**2 // stacks[0][0].numel())
    whole = *(each.expand_as(stacks[0])[:, None] for each in stacks), spectra.expand(len(stacks[0]), -1)
    return zip(*(each.split(step) for each in whole), strict=True)


def _scanner(geometry: Geometry, factor: int) -> list[float]:
    """How sparse the views are, how fine the cells, how much of half a turn is missing, and if the pass is coarse."""
    columns_a_view = max(geometry.image_shape) / factor / geometry.views_a_point
    sparseness = math.log(min(max(columns_a_view, 0.4), 32) / 4)
    fineness = math.log(min(max(geometry.cells_a_pixel, 0.7), 3))
    return [sparseness, fineness, 3 * max(1 - scanned_arc(geometry).length / math.pi, 0), factor > 1]


def _detail(images: Tensor) -> Tensor:
    """Each pixel less the mean of its four neighbours."""
    wider = pad(images, (1, 1, 1, 1), "replicate")
    return images - (wider[..., 2:, 1:-1] + wider[..., :-2, 1:-1] + wider[..., 1:-1, 2:] + wider[..., 1:-1, :-2]) / 4
