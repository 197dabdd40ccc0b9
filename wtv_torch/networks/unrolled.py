"""A network that reconstructs through the projector, in passes from coarse to fine."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, softsign

from wtv_torch.core.listening import announce
from wtv_torch.networks.evidence import CONDITIONS, LEAST_LEVEL, Evidence, in_chunks, level_of
from wtv_torch.networks.matching import SharpnessMatch
from wtv_torch.networks.patch_unet import PatchUNet
from wtv_torch.networks.rays import RayCleaner, root_mean_square
from wtv_torch.networks.spectra import BANDS, FEATURES, Spectra
from wtv_torch.operators.gaps import bridged
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.ramp_adjoint import RampAdjoint
from wtv_torch.operators.smoothing import blurred

COARSEST_SIDE = 48
DAMPING_REACH = 3.0
"""In cells."""
MOST_SETBACK = 1.5
"""A pass that multiplies the misfit by more is undone."""
Turn = Callable[[Tensor], Tensor]
"""Of (slices, rows, columns). Each is its own inverse."""
TURNS: list[Turn] = [lambda x: x, lambda x: x.flip(-2, -1), lambda x: x.mT, lambda x: x.flip(-1)]
"""Passes that look from different sides mend what the last one tends to miss."""
INPUTS, OUTPUTS = 10, 6
"""Of the U-Net. Four inputs and two outputs concern the neighbouring slices, which only a volume has."""


class Way(NamedTuple):
    """How one pass looks at the images."""

    factor: int
    """The width of its pixels, in those of the geometry."""
    turn: Turn
    axis: int
    """Across which it cuts a volume. What the slices hide, such as a flat face, shows in upright sections."""


class Neighbour(NamedTuple):
    """What `Evidence` holds of a slice, for the one above or below it."""

    image: Tensor
    sharp: Tensor
    consistent: Tensor


class UnrolledNetwork(nn.Module):
    """One U-Net, run several times. Each pass sees the image, and the back projection of what it leaves unexplained.

    A volume is cut across each of its axes in turn, and a pass sees the neighbouring sections too. It is told nothing
    of the noise, and scaling the sinogram scales the image.

    Args:
        widths: The channels on each level of the U-Net.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.match, self.rays = SharpnessMatch(), RayCleaner(outputs=2)
        self.unet = PatchUNet(INPUTS, OUTPUTS, CONDITIONS + 1, widths)
        # As in a Wiener filter, each band of the residual counts by how much of it is no noise.
        self.filter = nn.Sequential(nn.Linear(FEATURES, 32), nn.SiLU(), nn.Linear(32, len(BANDS)))
        for parameter in self.filter[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(
        self,
        projector: Projector,
        sinogram: Tensor,
        ray_weights: Tensor | None,
        full_passes: int,
        start: Tensor | None = None,
    ) -> Tensor:
        """The last of `passes`."""
        return deque(self.passes(projector, sinogram, ray_weights, full_passes, start), maxlen=1)[0]

    def passes(
        self,
        projector: Projector,
        sinogram: Tensor,
        ray_weights: Tensor | None,
        full_passes: int,
        start: Tensor | None = None,
    ) -> Iterator[Tensor]:
        """The images after each pass: one on each coarser grid, and then `full_passes` on the projector's own.

        The sinogram is (slices, views, cells), or the (rows, views, cells) of one volume. A `start` takes the place of
        the back projection as the first image, and of the coarse passes, which would lose its detail.
        """
        geometry, back = projector.geometry, RampAdjoint(projector, sinogram)
        with torch.no_grad():
            if ray_weights is not None:
                sinogram = bridged(sinogram * (ray_weights > 0), ray_weights > 0)
            image = back.consistent(sinogram).clamp(min=0) if start is None else start
            level = level_of(projector, image)
            image, sinogram = image / level, sinogram / level
        before, spectra, softness = image, Spectra(projector, sinogram), image.new_zeros(1)
        projected, last, misfit = projector(image), None, image.new_full((), math.inf)
        used = 1 if ray_weights is None else ray_weights > 0
        for way in _schedule(projector, full_passes, climbs=start is None):
            announce("guessing on {} x {} pixels".format(*(-(-side // way.factor) for side in geometry.image_shape)))
            told = spectra.beside((sinogram - projected) * used)
            residual = self.match(projector, sinogram, ray_weights, projected, told, softness) - projected
            residual, last = residual if last is None else residual * _damping(residual, last), residual.detach()
            gains = spectra.response((1.5 * self.filter(told).to(told.dtype).tanh()).exp(), back.frequencies)
            for_sharp, for_consistent = self.rays(residual, sinogram, ray_weights)
            seen = [before, image, back.sharp(for_sharp), back.consistent(for_consistent, gains), back.coverage]
            del residual, for_sharp, for_consistent
            before, (image, softness) = image, self._pass(projector, way, seen, told)
            del seen
            new = projector(image)
            own = root_mean_square((sinogram - new) * used)
            own = root_mean_square(own[..., 0]) if projector.depth else own
            # Data far from all that was trained on, such as very dense metal, can make the passes blow up.
            is_kept = own <= MOST_SETBACK * misfit
            image, projected = image.where(is_kept, before), new.where(is_kept, projected)
            misfit = own.where(is_kept, misfit)
            del new
            yield image * (level * (level > LEAST_LEVEL))

    def _pass(self, projector: Projector, way: Way, seen: list[Tensor], spectra: Tensor) -> tuple[Tensor, Tensor]:
        """The next image, made a few sections at a time; and the `softness` for the next pass.

        `seen` holds the image before the last, and then the four images of `Evidence`.
        """
        factor, turn, axis = way
        seen = [each.expand_as(seen[0]).transpose(0, axis) for each in seen]
        (count, rows, columns), parts, softnesses = seen[0].shape, list[Tensor](), list[Tensor]()

        def shown(images: Tensor) -> Tensor:
            return _coarser(turn(images), factor)

        for before, *own, told in in_chunks(seen, spectra, factor):
            places = sum(map(len, parts)) + torch.arange(len(told), device=told.device)
            neighbours = [
                Neighbour(*(shown(each[(places + side).clamp(0, count - 1), None]) for each in seen[1:4]))
                for side in ((1, -1) if projector.depth else ())
            ]
            evidence = Evidence(*map(shown, own), spectra=told)  # type: ignore[misc]
            image, softness = self._improved(projector, way, shown(before), evidence, neighbours)
            if factor > 1:
                image = interpolate(image, scale_factor=factor, mode="bilinear")[..., :rows, :columns]
            parts.append(turn(image[:, 0]))
            softnesses.append(softness)
        softness = torch.cat(softnesses)
        return torch.cat(parts).transpose(0, axis).contiguous(), softness.mean() if projector.depth else softness

    def _improved(
        self, projector: Projector, way: Way, before: Tensor, evidence: Evidence, neighbours: list[Neighbour]
    ) -> tuple[Tensor, Tensor]:
        (image, detail, sharp, *rest), conditions, unit = evidence.shown(projector, way.factor)
        conditions = pad(conditions, (0, 1), value=way.axis > 0)
        steps = [each.image - image for each in neighbours]
        inputs = [image, detail, 2 * softsign((image - before) / unit), sharp, *rest]
        inputs += [3 * softsign(step / unit) for step in steps]
        if neighbours:
            above, below = neighbours
            inputs.append(_bend(evidence.sharp, above.sharp + below.sharp))
            inputs.append(_bend(evidence.consistent, above.consistent + below.consistent))
        shown = pad(torch.cat(inputs, 1), (0, 0, 0, 0, 0, INPUTS - len(inputs)))
        free, of_sharp, of_consistent, *of_steps, softness = self.unet(shown, conditions).split(1, 1)
        sharp = sharp * root_mean_square(evidence.consistent)
        image = image + 2 * unit * free + of_sharp * sharp + (0.5 + of_consistent) * evidence.consistent
        image = sum((share * step for share, step in zip(of_steps, steps, strict=False)), image)
        return image, 4 * softness.mean((1, 2, 3))


@torch.no_grad()
def _damping(residual: Tensor, last: Tensor) -> Tensor:
    """Below 1 on rays whose residual the last pass has turned over, and not removed.

    Opposite views that share a line correct it twice, and the passes would swing ever further about it.
    """
    turned = -blurred(residual * last, DAMPING_REACH) / blurred(last.square(), DAMPING_REACH).clamp(min=1e-30)
    return 1 / (2 * turned).clamp(1, 4)


def _bend(own: Tensor, both_neighbours: Tensor) -> Tensor:
    return 4 * softsign((both_neighbours - 2 * own) / (4 * root_mean_square(own)))


def _schedule(projector: Projector, full_passes: int, *, climbs: bool) -> list[Way]:
    halvings = int(math.log2(max(projector.geometry.image_shape) / COARSEST_SIDE)) if climbs else 0
    coarse, axes = [Way(2**power, TURNS[0], 0) for power in range(halvings, 0, -1)], 3 if projector.depth else 1
    return coarse + [Way(1, TURNS[index % len(TURNS)], index % axes) for index in range(full_passes)]


def _coarser(images: Tensor, factor: int) -> Tensor:
    if factor == 1:
        return images
    rows, columns = images.shape[-2:]
    return avg_pool2d(pad(images, (0, -columns % factor, 0, -rows % factor), "replicate"), factor)
