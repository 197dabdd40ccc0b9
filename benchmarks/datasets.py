"""The benchmark images, found through WTV_DATA. Choices are made on validation images alone."""

import os
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from lightning_modules import ImageDataModule
from wtv_torch import FanBeamGeometry, Measurement, Projector, add_noise, random_phantoms
from wtv_torch.io.images import open_images


def data_folder() -> Path:
    if "WTV_DATA" not in os.environ:
        raise SystemExit("Set WTV_DATA to the folder that holds coule, mayo, chest and htc2022; see docs/data.md")
    return Path(os.environ["WTV_DATA"])


@cache
def test_images(name: str, size: int = 256) -> Tensor:
    """All 30 of "coule", or all 33 of "mayo"."""
    return torch.from_numpy(open_images(data_folder() / name / "test", (size, size))[:])


@cache
def validation_images(name: str, count: int, size: int = 256) -> Tensor:
    """Images of "coule", "chest" or "phantom" that the training configs hold out, augmented as they are there."""
    if name == "phantom":
        return random_phantoms(count, size)
    folder, augmentation = ("coule/train", "flips") if name == "coule" else ("chest", "anatomy")
    data = ImageDataModule(
        str(data_folder() / folder),
        size=size,
        augmentation=augmentation,  # type: ignore[arg-type]
        validation_images=count,
        batch_size=count,
    )
    data.setup()
    images = data.validation_batch(0, torch.device("cpu")).reference
    assert images is not None
    return images


@cache
def projector_for(size: int, views: int) -> Projector:
    return Projector(FanBeamGeometry.standard(size, views))


def scan(images: Tensor, views: int, noise: float | Tensor, seed: int = 0) -> Measurement:
    """The paper's scanner, on the best device there is."""
    images = images.to("cuda" if torch.cuda.is_available() else "cpu")
    projector = projector_for(images.shape[-1], views)
    sinogram = add_noise(projector(images), noise, torch.Generator().manual_seed(seed))
    return Measurement(projector, sinogram, reference=images)
