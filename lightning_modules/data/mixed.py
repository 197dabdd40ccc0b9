"""Scans of many kinds of object, by scanners that are drawn at random."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_modules.data.augmentation import anatomy
from lightning_modules.data.base import ScanDataModule, choose, expanded
from lightning_modules.data.folder import ImageFolder, read_volumes
from wtv_torch import Geometry, InputError, Measurement, Projector
from wtv_torch.core.validation import finite_number, whole_number
from wtv_torch.geometry.rays import axis_distances
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.parameters.error import quick_error
from wtv_torch.simulation.draws import chance, log_uniform, one_of, uniform
from wtv_torch.simulation.objects import random_drawing, random_object
from wtv_torch.simulation.random_scans import ideal_scan, random_geometry, random_scan
from wtv_torch.simulation.scanner import FINENESS
from wtv_torch.simulation.solids import cut_solid, made_solid, swept_solid
from wtv_torch.simulation.volumes import random_volume_scan
from wtv_torch.solver.scales import LEAST_NOISE, image_level

GENERATED, DRAWN = "generated", "drawn"
VALIDATION_FRACTION = 0.15
PIXELS_A_SLICE = 200**2
"""A batch on a larger grid has fewer slices."""
VOLUME_SIZES, FEWEST_SLICES = (32, 48, 48, 48, 48, 64, 64, 96), 5
VOXELS_A_PIXEL = 1.25
"""A volume's size beside that of a batch of images."""
REAL_SHARE = 0.45
"""Of the volumes, if there are real ones."""
VOLUME_SPARSENESS = 1.2, 5.0
"""In columns a view. With fewer views than that, so small a volume is far harder than any real one."""
RESOLUTIONS = 0.4, 1.2
"""The pixels of a scan over those of a stored image. Far more would teach that everything is blurred."""


class MixedDataModule(ScanDataModule):
    """Fair simulations across beams, views, grids, noise and a scanner's faults: the data for a model of any scan.

    Args:
        sources: For each folder of images, and for "generated" objects, its share of the slices. Environment
            variables are expanded. "drawn" is the paper's protocol: phantoms that the reconstructing projector scans.
        sizes: The sides of the grids to draw from.
        validation_images: How many scans to validate on, of held-out patients and of generated objects.
        batch_size: Images a step.
        steps_per_epoch: Steps between two validations and checkpoints.
        seed: Fixes the split and the validation scans.
        credit: The source of the images, for the model file.
        pixels: The most in a batch of several images; left out, `batch_size` times 200 x 200.
        blind: Leave out the estimate of each scan's error, which an unrolled network is not told.
        volumes: The share of the batches that are one small volume. They need `blind`.
        volume_folder: Real volumes to cut some of those from: .npy files with cubic voxels, and air at 0.
            None is held out, so the validation of volumes is not on new ones.
    """

    def __init__(
        self,
        sources: dict[str, float],
        sizes: list[int] = [128, 192, 256],  # noqa: B006, never changed
        validation_images: int = 64,
        batch_size: int = 16,
        steps_per_epoch: int = 1000,
        seed: int = 0,
        credit: str = "",
        pixels: int | None = None,
        blind: bool = False,
        volumes: float = 0.0,
        volume_folder: str | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        if not sources or min(finite_number("a source's share", share) for share in sources.values()) <= 0:
            raise InputError(f"sources needs at least one entry, and each a share above 0; got {sources}")
        if not sizes:
            raise InputError("sizes needs at least one value")
        if not 0 <= finite_number("volumes", volumes) <= blind:
            raise InputError(f"volumes is a share from 0 to 1, and above 0 it needs blind; got {volumes}")
        self.sources, self.credit, self.blind, self.volumes = sources, credit, blind, volumes
        self.pixels = self.batch_size * PIXELS_A_SLICE if pixels is None else whole_number("pixels", pixels)
        self.sizes = [whole_number("sizes", size, 16) for size in sizes]
        self.training_indices = [0]
        self.validation_indices = list(range(whole_number("validation_images", validation_images)))
        self._folders: dict[str, ImageFolder] = {}
        self.volume_folder, self._volumes = volume_folder, list[Tensor]()
        self._augment = anatomy()

    def setup(self, stage: str | None = None) -> None:
        for name in self.sources.keys() - self._folders.keys() - {GENERATED, DRAWN}:
            self._folders[name] = ImageFolder(expanded(name), None, VALIDATION_FRACTION, self.seed)
        if self.volume_folder and not self._volumes:
            self._volumes = read_volumes(expanded(self.volume_folder))

    def measure(self, indices: list[int], device: torch.device, turn: int | None) -> Measurement:
        if self.volumes and chance(self.volumes):
            return self._volume(device, None if turn is None else indices[0])
        size = choose(self.sizes, turn)
        count = len(indices)
        while count > 1 and count * size**2 > self.pixels:
            count //= 2
        scanner, is_drawn = random_geometry(size), chance(self.sources.get(DRAWN, 0) / sum(self.sources.values()))
        if is_drawn:
            images = torch.stack([random_drawing(size) for _ in range(count)])
        else:
            images = torch.stack([self._image(size, None if turn is None else index) for index in indices[:count]])
        with full_precision(images := images.to(device)):
            geometry, scan = (ideal_scan if is_drawn else random_scan)(scanner, images)
            measurement = Measurement(Projector(geometry), **scan, asked_shape=_seen(geometry))  # type: ignore[arg-type]
            return measurement if self.blind else _with_error(measurement)

    def describe(self) -> dict[str, Any]:
        return {
            "data": self.credit or "generated objects and folders of images",
            "training_images": sum(len(folder.training_indices) for folder in self._folders.values()),
            "sizes": self.sizes,
            "fair": True,
        }

    def _volume(self, device: torch.device, held_out: int | None) -> Measurement:
        size = min(one_of(*VOLUME_SIZES), max(self.sizes), max(math.isqrt(self.pixels // 4), min(VOLUME_SIZES)))
        slices = min(max(round(VOXELS_A_PIXEL * self.pixels / size**2), FEWEST_SLICES), size)
        # The networks work on multiples of 16.
        slices = 16 * round(slices / 16) if slices > 12 else slices
        solid: Callable[[Tensor], Tensor] = made_solid
        if self._volumes and chance(REAL_SHARE):
            scale = log_uniform(1, 2.6) / FINENESS
            solid = partial(cut_solid, one_of(*self._volumes).to(device), scale=scale)
        elif chance(0.7):
            solid = partial(swept_solid, torch.stack([self._image(size, held_out) for _ in range(2)]).to(device))
        # The work grows with the square of the cells a pixel, so fine cells are made rarer.
        circle = min((random_geometry(size, VOLUME_SPARSENESS) for _ in range(2)), key=lambda each: each.cells_a_pixel)
        with full_precision(torch.empty(0, device=device)):
            projector, scan = random_volume_scan(circle, solid, slices, device)
        return Measurement(projector, **scan)  # type: ignore[arg-type]

    def _image(self, size: int, held_out: int | None) -> Tensor:
        """An object on the fine grid, with a level of 1."""
        shares = [share * (name != DRAWN) + 1e-12 for name, share in self.sources.items()]
        name = list(self.sources)[int(torch.tensor(shares).multinomial(1))]
        side, folder = FINENESS * size, self._folders.get(name)
        if folder is None or size > 1.1 * RESOLUTIONS[1] * folder.images.shape[-1]:
            image = random_object(side, varied=True)
        else:
            drawn = folder.training_indices[int(torch.tensor(folder.sampling_weights()).multinomial(1))]
            image = _fitted(folder.images[drawn if held_out is None else folder.validation_index(held_out)], size)
            image = self._augment(image[None])[0]
            # Air is seldom exactly 0 in a scan that has been rescaled, and a sample may sit in a holder.
            image = image + chance(0.25) * uniform(0, 0.5) * image_level(image)
        return image / image_level(image).clamp(min=1e-12) if image.any() else random_object(side, varied=True)


def _fitted(image: Tensor, size: int) -> Tensor:
    """The image on the fine grid; only a part of it, if the whole would lose most of its detail."""
    side = min(len(image), round(size / uniform(RESOLUTIONS[0], 0.6)))
    top, left = (round((len(image) - side) * uniform(0.2, 0.8)) for _ in range(2))
    image = image[top : top + side, left : left + side]
    if chance(0.5):
        image = image.mT
    return interpolate(image[None, None], FINENESS * size, mode="bicubic", antialias=True)[0, 0].clamp(min=0)


def _seen(geometry: Geometry) -> tuple[int, int]:
    """The middle that the detector spans. Nothing can be learnt of what lies beyond an interior scan."""
    size = geometry.image_shape[0]
    side = size - 2 * max(int(size / 2 - np.abs(axis_distances(geometry)).max() - 2), 0)
    return side, side


def _with_error(measurement: Measurement) -> Measurement:
    """Held-out views judge the first slice. The others are judged by their true misfit, in the same proportion."""
    projector, sinogram, weights = measurement.projector, measurement.sinogram, measurement.ray_weights
    residual = (projector(measurement.reference) - sinogram) * (1 if weights is None else weights.sqrt())
    misfit, scales = residual.square().mean((-2, -1)).sqrt(), measurement.scales
    white = scales.noise.clamp(min=LEAST_NOISE) * scales.noise_unit
    first = quick_error(projector, sinogram[:1], None if weights is None else weights[:1])
    felt = torch.hypot(first, white[:1]) * misfit / misfit[0].clamp(min=1e-30)
    return measurement.with_error((felt**2 - white**2).clamp(min=0).sqrt())
