"""Fair simulations of test images, with no parameter given, against TV at each slice's best lam."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import datasets
from benchmarks.results import Results, parser_for
from wtv_torch import FanBeamGeometry, Projector, add_noise, reconstruct, relative_error, simulate
from wtv_torch.core.devices import choose_device
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.io import open_images
from wtv_torch.operators.smoothing import blurred

GEOMETRY = FanBeamGeometry.standard(256, 45)
CASES = {
    "Mayo, noise 0.005": ("mayo", 0.005, 0.0),
    "Mayo, no noise": ("mayo", 0.0, 0.0),
    "Mayo, noise 0.01 blurred by 0.8 cells": ("mayo", 0.01, 0.8),
    "other objects, noise 0.005": ("unseen", 0.005, 0.0),
}
METHODS: dict[str, dict[str, Any]] = {"default": {}, "`tv`": {"method": "tv"}, "`--model chest`": {"model": "chest"}}
A_KIND = 3


def images_of(name: str) -> tuple[Tensor, list[str]]:
    """Every other Mayo slice, or up to three of each kind of the unseen; at twice the size, with their kinds."""
    if name == "mayo":
        return datasets.test_images(name, 512)[1::2], [name] * 16
    stacks = {path.name: open_images(path, (512, 512)) for path in sorted((datasets.data_folder() / name).iterdir())}
    chosen = [
        (kind, index)
        for kind, stack in stacks.items()
        for index in sorted({(2 * part + 1) * len(stack) // (2 * A_KIND) for part in range(A_KIND)})
    ]
    images = torch.stack([torch.from_numpy(stacks[kind].one(index)) for kind, index in chosen])
    return images, [kind for kind, _ in chosen]


def scan_of(images: Tensor, noise: float, blur: float) -> tuple[Tensor, Tensor]:
    scan = simulate(GEOMETRY, images.to(choose_device()), fair=True)
    clean = scan["sinogram"]
    return clean + blurred(add_noise(clean, noise, torch.Generator().manual_seed(0)) - clean, blur), scan["reference"]


def reconstructions(sinogram: Tensor, truth: Tensor) -> dict[str, Tensor]:
    projector = Projector(GEOMETRY)
    found = {"best TV": datasets.best_tv(projector, sinogram, lambda images: relative_error(images, truth))}
    return found | {label: reconstruct(projector, sinogram, **options).image for label, options in METHODS.items()}


def measure(name: str, noise: float, blur: float) -> dict[str, Any]:
    images, kinds = images_of(name)
    sinogram, truth = scan_of(images, noise, blur)
    found = reconstructions(sinogram, truth)
    return {label: relative_error(image, truth).tolist() for label, image in found.items()} | {"kinds": kinds}


def picture() -> Figure:
    sinogram, truth = scan_of(datasets.test_images("mayo", 512)[16:17], 0.005, 0.0)
    found = {"FBP, 45 views": reconstruct(Projector(GEOMETRY), sinogram, "fbp").image} | reconstructions(
        sinogram, truth
    )
    del found["`tv`"]
    panels = {
        f"{label.strip('`')}, RE {relative_error(image, truth)[0]:.3f}": image[0] for label, image in found.items()
    }
    return image_grid([panels | {"truth": truth[0]}], (0, 0.7), [(120, 40, 90)])


def main() -> None:
    results = Results.from_options("fair", parser_for(__doc__).parse_args())
    rows = []
    for title, case in CASES.items():
        found = results.get(title, measure, *case)
        means = {label: sum(found[label]) / len(found[label]) for label in ("best TV", *METHODS)}
        ratios = (f"{means[label] / means['best TV']:.3f}" for label in METHODS)
        rows.append([title, len(found["kinds"]), f"{means['best TV']:.4f}", *ratios])
    results.table("fair", ["images", "slices", "best TV's RE", *METHODS], rows)
    results.figure("chest", picture)


if __name__ == "__main__":
    main()
