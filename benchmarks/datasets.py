"""The benchmark images, found through WTV_DATA. Choices are made on validation images alone."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import lightning_modules
from lightning_modules.cli import main
from wtv_torch import (
    METHODS,
    FanBeamGeometry,
    Faults,
    Measurement,
    Projector,
    Reconstruction,
    add_noise,
    random_phantoms,
    reconstruct,
    relative_error,
    simulate,
    tune,
)
from wtv_torch.core.devices import choose_device
from wtv_torch.geometry.coverage import has_wedge
from wtv_torch.io.images import open_images
from wtv_torch.reconstruction.pipeline import Pipeline


def data_folder() -> Path:
    if "WTV_DATA" not in os.environ:
        raise SystemExit("Set WTV_DATA to the folder that holds the public data; see docs/data.md")
    return Path(os.environ["WTV_DATA"])


@cache
def test_images(name: str, size: int = 256) -> Tensor:
    """All 30 of "coule", all 33 of "mayo", or all 92 of "unseen"."""
    folder = data_folder() / name
    return torch.from_numpy(open_images(folder if name == "unseen" else folder / "test", (size, size))[:])


@cache
def validation_images(name: str, count: int, size: int = 256) -> Tensor:
    """Images of "coule", "chest" or "phantom" that the training configs hold out, augmented as they are there.

    Those of "body" and "walnut" are any of their slices, so they are only for methods with no network.
    """
    if name == "phantom":
        return random_phantoms(count, size)
    if name in ("body", "walnut"):
        stack = open_images(data_folder() / name, (size, size))
        return torch.stack([torch.from_numpy(stack.one(index * len(stack) // count)) for index in range(count)])
    folder, augmentation = ("coule/train", "flips") if name == "coule" else ("chest", "anatomy")
    data = lightning_modules.ImageDataModule(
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
    """The paper's protocol, on the best device there is."""
    images = images.to("cuda" if torch.cuda.is_available() else "cpu")
    projector = projector_for(images.shape[-1], views)
    sinogram = add_noise(projector(images), noise, torch.Generator().manual_seed(seed))
    return Measurement(projector, sinogram, reference=images)


def fair_scan(images: Tensor, views: int, noise: float, faults: Faults | None = None) -> Measurement:
    """The paper's scanner through the fair simulator, for images of twice the size; with its error found."""
    projector, generator = projector_for(images.shape[-1] // 2, views), torch.Generator().manual_seed(0)
    made = simulate(
        projector.geometry, images.to(choose_device()), noise, fair=True, faults=faults, generator=generator
    )
    return Measurement(projector, made["sinogram"], reference=made["reference"]).with_error()


def run(measurement: Measurement, *arguments: Any, **options: Any) -> Reconstruction:
    """`reconstruct`, on a scan made here. Under the paper's protocol, a scan has no error but its noise."""
    known: dict[str, Any] = {
        "reference": measurement.reference,
        "error": 0.0 if measurement.error is None else measurement.error,
    }
    return reconstruct(measurement.projector, measurement.sinogram, *arguments, check=False, **known | options)


run_as_proven = partial(run, steps="preconditioned")
"""With plain Chambolle-Pock steps, for experiments that count or limit iterations."""


def errors(measurement: Measurement, image: Tensor) -> Tensor:
    assert measurement.reference is not None
    return relative_error(image, measurement.reference)


def tuned(measurement: Measurement, *arguments: Any) -> dict[str, float]:
    """The lam and eta that `tune` finds with the truth in hand. Every method gets this same effort."""
    options: dict[str, Any] = {
        "reference": measurement.reference,
        "error": 0.0,
        "tolerance": 2e-3,
        "max_iterations": 100,
        "steps": "preconditioned",
    }
    best = tune(measurement.projector, measurement.sinogram, *arguments, **options).best
    return {"lam": best.lam} | ({"eta": best.eta} if best.eta else {})


def best_tv_and_lam(
    projector: Projector, sinogram: Tensor, judge: Callable[[Tensor], Tensor], centre: float = 2.0
) -> tuple[Tensor, Tensor]:
    """Converged global TV, with each slice at the lam that `judge` likes best for it.

    The search starts at `centre` times the lam for white noise, and walks downhill in steps of 2, and then of 1.41.
    """
    lam = centre * Pipeline(Measurement(projector, sinogram), METHODS["tv"]).parameters()[0]
    tolerance = 3e-5 if has_wedge(projector.geometry) else 3e-4
    options: dict[str, Any] = {"error": 0.0, "check": False, "tolerance": tolerance}
    best = reconstruct(projector, sinogram, "tv", lam=lam, **options).image
    for factor in 2, 1 / 2, 2**0.5, 2**-0.5:
        moving = torch.ones_like(lam, dtype=torch.bool)
        while moving.any():
            trial = best.clone()
            trial[moving] = reconstruct(projector, sinogram[moving], "tv", lam=factor * lam[moving], **options).image
            moving = judge(trial) < 0.999 * judge(best)
            best[moving], lam[moving] = trial[moving], factor * lam[moving]
    return best, lam


def best_tv(projector: Projector, sinogram: Tensor, judge: Callable[[Tensor], Tensor], centre: float = 2.0) -> Tensor:
    return best_tv_and_lam(projector, sinogram, judge, centre)[0]


def fit(*arguments: str, folder: Path) -> Path:
    """The model that `wtv fit` makes in `folder`, trained or resumed only if it is not there yet."""
    model, checkpoint = folder / "model.safetensors", folder / "last.ckpt"
    resume = [f"--ckpt_path={checkpoint}"] if checkpoint.exists() else []
    if not model.exists() and main(["fit", *arguments, f"--trainer.default_root_dir={folder}", *resume]):
        raise SystemExit(f"training {folder.name} failed")
    return model
