"""A network that reconstructs through the projector, in passes from coarse to fine."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, softsign

from wtv_torch.core.listening import announce
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.networks.patch_unet import PatchUNet
from wtv_torch.networks.rays import RayCleaner, root_mean_square
from wtv_torch.operators.gaps import bridged
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.ramp_adjoint import RampAdjoint
from wtv_torch.solver.scales import image_level

COARSEST_SIDE = 48
PIXELS_AT_ONCE = {True: 2**17, False: 2**22}
"""On a CPU, whose cache should hold them, and elsewhere."""


class UnrolledNetwork(nn.Module):
    """One U-Net, run several times. Each pass sees the image, and the back projection of what it leaves unexplained.

    It is told nothing of the noise, and scaling the sinogram scales the image.

    Args:
        widths: The channels on each level of the U-Net.
    """

    def __init__(self, widths: Sequence[int] = (32, 64, 96, 128)) -> None:
        super().__init__()
        self.rays = RayCleaner(outputs=2)
        self.unet = PatchUNet(inputs=6, outputs=3, conditions=6, widths=widths)

    def passes(
        self, projector: Projector, sinogram: Tensor, ray_weights: Tensor | None = None, full_passes: int = 3
    ) -> Iterator[Tensor]:
        """The images after each pass: one on each coarser grid, and then `full_passes` on the projector's own.

        The sinogram is (slices, views, cells), or the (rows, views, cells) of one volume.
        """
        geometry, back = projector.geometry, RampAdjoint(projector, sinogram)
        with torch.no_grad():
            if ray_weights is not None:
                sinogram = bridged(sinogram * (ray_weights > 0), ray_weights > 0)
            image = back.consistent(sinogram).clamp(min=0)
            level = image_level(image.flatten(0, 1)[None] if projector.depth else image).clamp(min=1e-30)
            image, sinogram = image / level, sinogram / level
        before = image
        for factor in [*coarse_factors(geometry), *[1] * full_passes]:
            announce("guessing on {} x {} pixels".format(*(-(-side // factor) for side in geometry.image_shape)))
            for_sharp, for_consistent = self.rays(sinogram - projector(image), sinogram, ray_weights)
            seen = image, before, back.sharp(for_sharp), back.consistent(for_consistent), back.coverage.expand_as(image)
            step = max(1, PIXELS_AT_ONCE[image.is_cpu] * factor**2 // image[0].numel())
            parts = zip(*(each.split(step) for each in seen), strict=True)
            before, image = image, torch.cat([self._improved(geometry, factor, *part) for part in parts])
            yield image * level

    def _improved(self, geometry: Geometry, factor: int, *seen: Tensor) -> Tensor:
        """One pass, on pixels that are `factor` times as wide as the images'."""
        rows, columns = seen[0].shape[-2:]
        image, before, sharp, consistent, coverage = (_coarser(each[:, None], factor) for each in seen)
        sizes = root_mean_square(sharp), root_mean_square(consistent)
        # What is left to mend spans decades. The layers work in a unit that follows it halfway.
        unit = (0.1 * (sizes[0] * sizes[1]).sqrt().clamp(min=1e-4)).sqrt()
        sharp, consistent = sharp / sizes[0], consistent / sizes[1]
        detail, change = softsign(_detail(image) / unit), softsign((image - before) / unit)
        inputs = torch.cat([image, 3 * detail, 2 * change, sharp, consistent, coverage], 1)
        conditions = [size.clamp(1e-4, 10).log().flatten() / 2 + 1.5 for size in sizes]
        conditions += [torch.full_like(conditions[0], value) for value in _scanner(geometry, factor)]
        free, of_sharp, of_consistent = self.unet(inputs, torch.stack(conditions, 1)).split(1, 1)
        image = image + 2 * unit * free + sizes[1] * (of_sharp * sharp + (0.5 + of_consistent) * consistent)
        if factor > 1:
            image = interpolate(image, scale_factor=factor, mode="bilinear")[..., :rows, :columns]
        return image[:, 0]


def coarse_factors(geometry: Geometry) -> list[int]:
    """The widths of the pixels in the passes that come before those on the full grid."""
    return [2**power for power in range(int(math.log2(max(geometry.image_shape) / COARSEST_SIDE)), 0, -1)]


def _scanner(geometry: Geometry, factor: int) -> list[float]:
    """How sparse the views are, how fine the cells, how much of half a turn is missing, and if the pass is coarse."""
    columns_a_view = max(geometry.image_shape) / factor / geometry.views_a_point
    sparseness = math.log(min(max(columns_a_view, 0.4), 32) / 4)
    fineness = math.log(min(max(geometry.cells_a_pixel, 0.7), 3))
    return [sparseness, fineness, 3 * max(1 - scanned_arc(geometry).length / math.pi, 0), factor > 1]


def _coarser(images: Tensor, factor: int) -> Tensor:
    if factor == 1:
        return images
    rows, columns = images.shape[-2:]
    return avg_pool2d(pad(images, (0, -columns % factor, 0, -rows % factor), "replicate"), factor)


def _detail(images: Tensor) -> Tensor:
    """Each pixel less the mean of its four neighbours."""
    wider = pad(images, (1, 1, 1, 1), "replicate")
    return images - (wider[..., 2:, 1:-1] + wider[..., :-2, 1:-1] + wider[..., 1:-1, 2:] + wider[..., 1:-1, :-2]) / 4
