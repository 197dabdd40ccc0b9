"""Simulated scans of a folder of images, or of generated phantoms."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.data import Dataset

from lightning_modules.data.augmentation import AUGMENTATIONS
from lightning_modules.data.base import ScanDataModule, as_list, choose, expanded, of_slices
from lightning_modules.data.folder import ImageFolder
from lightning_modules.data.tensors import ImageTensors, image_of
from wtv_torch import FanBeamGeometry, Geometry, InputError, Measurement
from wtv_torch.core.errors import unknown_name
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry.beams import settings_of
from wtv_torch.io.geometry_file import read_geometry
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.simulation.phantoms import random_phantom
from wtv_torch.simulation.scanner import FINENESS, Faults, projector_for, simulate, source_shape


class ImageDataModule(ScanDataModule):
    """Augments true images, projects them and adds fresh noise, all on the training device.

    Args:
        images: A folder of PNG, TIFF, .npy or DICOM files; environment variables in it are expanded. Or a tensor
            of (images, rows, columns), or a dataset of images. Left out, phantoms are generated.
        phantoms: How many phantoms to train on.
        size: The side that images are resized to: 256, or for a tensor or a dataset its first image's shape.
        views: The number of views, or a list to draw from.
        arc_deg: The arc, or a list to draw from.
        noise: The noise level, or [lowest, highest] to draw from on a log scale.
        geometry: A geometry or its file, which takes the place of size, views and arc_deg.
        augmentation: "flips", "anatomy" (also poses, sharpness and grain) or "none".
        validation_fraction: The share of the patients that is kept for validation.
        validation_images: How many scans to validate on; the validation images are thinned or repeated to match.
        batch_size: Images a step.
        steps_per_epoch: Left out, an epoch is one pass. Otherwise images are drawn so that no patient dominates.
        seed: Fixes the split, the phantoms and the validation scans.
        credit: The source of the images, for the model file.
        fair: Project a grid twice as fine, so that the data are not made by the projector that reconstructs them.
        faults: The most of each of `Faults`' blur, hardening, gains and drift. Each scan draws its own from 0 up.
    """

    def __init__(
        self,
        images: str | Path | Tensor | Dataset | None = None,
        phantoms: int = 100_000,
        size: int | None = None,
        views: int | list[int] = 45,
        arc_deg: float | list[float] = 180.0,
        noise: float | list[float] = 0.01,
        geometry: str | Geometry | None = None,
        augmentation: Literal["none", "flips", "anatomy"] = "flips",
        validation_fraction: float = 0.15,
        validation_images: int = 32,
        batch_size: int = 16,
        steps_per_epoch: int | None = None,
        seed: int = 0,
        credit: str = "",
        fair: bool = False,
        faults: dict[str, float] | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.folder = expanded(str(images)) if isinstance(images, str | Path) else None
        self.phantoms = whole_number("phantoms", phantoms)
        self.views, self.arcs, self.noise = as_list(views), as_list(arc_deg), as_list(noise)
        if not (self.views and self.arcs):
            raise InputError("views and arc_deg need at least one value each")
        if len(self.noise) not in (1, 2) or min(self.noise) < 0 or (len(self.noise) == 2 and min(self.noise) == 0):
            raise InputError(f"noise must be a level of at least 0, or a positive [lowest, highest]; got {noise}")
        if not 0 < validation_fraction < 1:
            raise InputError(f"validation_fraction must lie between 0 and 1, got {validation_fraction}")
        if augmentation not in AUGMENTATIONS:
            raise unknown_name("augmentation", augmentation, AUGMENTATIONS)
        self.geometry = geometry if geometry is None or isinstance(geometry, Geometry) else read_geometry(geometry)
        self.shape = (256, 256) if size is None else (whole_number("size", size),) * 2
        if images is not None and self.folder is None:
            rows, columns = (side // (FINENESS if fair else 1) for side in image_of(images, 0).shape)
            self.shape = self.shape if size else (rows, columns)
        self.shape = self.geometry.image_shape if self.geometry else self.shape
        if images is None and self.shape[0] != self.shape[1]:
            raise InputError(f"phantoms are square, but the geometry's image_shape is {self.shape}")
        self.augmentation, self._augment = augmentation, AUGMENTATIONS[augmentation]()
        self.validation_fraction = validation_fraction
        self.validation_images = whole_number("validation_images", validation_images)
        self.credit, self.fair = credit, fair
        for name in faults or {}:
            if name not in asdict(Faults()):
                raise unknown_name("fault", name, asdict(Faults()))
        self.faults = Faults(**faults or {})
        rows, columns = source_shape(of_slices(self.geometry or FanBeamGeometry.standard(self.shape)), fair=fair)
        self._source_shape = rows, columns
        self.patients: list[str] = []
        self._loaded: ImageFolder | ImageTensors | None = None
        if images is not None and self.folder is None:
            self._loaded = ImageTensors(images, self._source_shape, validation_fraction)

    def setup(self, stage: str | None = None) -> None:
        if self.folder and self._loaded is None:
            self._loaded = ImageFolder(self.folder, self._source_shape, self.validation_fraction, self.seed)
            self.patients = self._loaded.patients
        if self._loaded is None:
            self.validation_indices = list(range(self.validation_images))
            self.training_indices = list(range(self.validation_images, self.validation_images + self.phantoms))
        else:
            self.training_indices = self._loaded.training_indices
            self.validation_indices = list(map(self._loaded.validation_index, range(self.validation_images)))

    def measure(self, indices: list[int], device: torch.device, turn: int | None) -> Measurement:
        if self._loaded is None:
            images = torch.stack([random_phantom(self._source_shape[0], self.seed, index) for index in indices])
        else:
            images = self._loaded.read(indices)
        images = images.to(device)
        geometry = self.geometry or FanBeamGeometry.standard(
            self.shape, choose(self.views, turn), choose(self.arcs, turn)
        )
        level: Any = self.noise[0]
        if len(self.noise) == 2:
            level = level * (self.noise[1] / level) ** torch.rand(len(images), device=device)
        with full_precision(images):
            images = self._augment(images)
            if self.faults == Faults():
                scan = simulate(geometry, images, level, fair=self.fair)
            else:
                levels = torch.as_tensor(level).expand(len(images))
                scans = [
                    simulate(geometry, *each, fair=self.fair, faults=self._draw_faults())
                    for each in zip(images, levels, strict=True)
                ]
                scan = {name: torch.stack([each[name] for each in scans]) for name in scans[0]}
            measurement = Measurement(projector_for(geometry), scan["sinogram"], reference=scan["reference"])
            # The network must meet the inputs that `reconstruct` will give it.
            return measurement.with_error() if self.fair or self.faults != Faults() else measurement

    def sampling_weights(self) -> list[float]:
        return super().sampling_weights() if self._loaded is None else self._loaded.sampling_weights()

    def describe(self) -> dict[str, Any]:
        protocol = (
            {"geometry": settings_of(self.geometry)} if self.geometry else {"views": self.views, "arc_deg": self.arcs}
        )
        return protocol | {
            "data": self.credit or ("generated phantoms" if self._loaded is None else "a set of images"),
            "training_images": len(self.training_indices),
            "image_shape": self.shape,
            "noise": self.noise,
            "augmentation": self.augmentation,
            "fair": self.fair,
            "faults": asdict(self.faults),
        }

    def _draw_faults(self) -> Faults:
        return Faults(**{name: most * float(torch.rand(())) for name, most in asdict(self.faults).items()})
