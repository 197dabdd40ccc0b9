"""Fair simulations of test images, with no parameter given, against TV at each slice's best lam."""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import datasets
from benchmarks.results import Results, parser_for
from wtv_torch import FanBeamGeometry, Faults, Measurement, Projector, simulate
from wtv_torch.core.devices import choose_device
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.io import open_images
from wtv_torch.operators.smoothing import blurred

CASES: dict[str, tuple[Any, ...]] = {
    "Mayo, noise 0.005": ("mayo", 0.005, 0.0, 45),
    "Mayo from 90 views": ("mayo", 0.005, 0.0, 90),
    "Mayo from 120 views, noise 0.001": ("mayo", 0.001, 0.0, 120),
    "Mayo over 120 degrees": ("mayo", 0.005, 0.0, 45, 120),
    "Mayo, blurred by a cell": ("mayo", 0.005, 1.0, 45),
    "Mayo, with the noise alone blurred": ("mayo", 0.005, 0.0, 45, 180, 0.8),
    "other objects, noise 0.005": ("unseen", 0.005, 0.0, 45),
    "the same from 90 views": ("unseen", 0.005, 0.0, 90),
}
DENSER = {"Mayo, noise 0.005": "Mayo from 90 views", "other objects, noise 0.005": "the same from 90 views"}
BEST = "best TV"
METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "`tv-contours`": {"method": "tv-contours"},
}
A_KIND = 3


@cache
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


def scan_of(
    images: Tensor, noise: float, blur: float, views: int = 45, arc_deg: float = 180, spread: float = 0.0
) -> Measurement:
    """`blur` is that of the data with their noise, and `spread` that of the noise alone, in cells."""
    geometry, generator = FanBeamGeometry.standard(256, views, arc_deg), torch.Generator().manual_seed(0)
    fair = partial(simulate, geometry, images.to(choose_device()), fair=True)
    scan = fair(noise, faults=Faults(blur=blur), generator=generator)
    if spread:
        white = scan["sinogram"] - (clean := fair()["sinogram"])
        grain = blurred(white, spread)
        scan["sinogram"] = clean + grain * (white.norm() / grain.norm())
    return Measurement(Projector(geometry), scan["sinogram"], reference=scan["reference"])


@cache
def informed(title: str) -> Measurement:
    """With the error that `reconstruct` would find, found once for all methods."""
    name, *protocol = CASES[title]
    return scan_of(images_of(name)[0], *protocol).with_error()


def image_by(label: str, scan: Measurement) -> Tensor:
    if label == BEST:
        return datasets.best_tv(scan.projector, scan.sinogram, partial(datasets.errors, scan))
    return datasets.run(scan, **METHODS[label]).image


def measure(title: str, label: str) -> list[float]:
    return datasets.errors(informed(title), image_by(label, informed(title))).tolist()


def drawn(noise: float) -> list[str]:
    """Under the paper's protocol its own weights are far better than TV, so they are the measure."""
    scan = datasets.scan(datasets.test_images("coule")[::4], 45, noise)
    sharp = datasets.run(scan, "tv-wl1", **datasets.tuned(scan, "tv-wl1")).image
    images = sharp, image_by(BEST, scan), image_by("default", scan)
    own, *others = (float(datasets.errors(scan, image).mean()) for image in images)
    return [f"{own:.4f}", *(f"{error:.4f} ({error / own:.2f})" for error in others)]


def picture() -> Figure:
    scan = scan_of(datasets.test_images("mayo", 512)[16:17], 0.005, 0.0).with_error()
    assert scan.reference is not None
    found = {"FBP, 45 views": scan.fbp()} | {label: image_by(label, scan) for label in (BEST, "default")}
    panels = {
        f"{label.strip('`')}, RE {datasets.errors(scan, image)[0]:.3f}": image[0] for label, image in found.items()
    }
    return image_grid([panels | {"truth": scan.reference[0]}], (0, 0.7), [(120, 40, 90)])


def main() -> None:
    results = Results("fair", parser_for(__doc__).parse_args())
    rows = []
    for title in CASES:
        found = {label: np.array(results.get(f"{title}/{label}", measure, title, label)) for label in (BEST, *METHODS)}
        ratios = [f"{found[label].sum() / found[BEST].sum():.2f}" for label in METHODS]
        needed = ""
        if denser := DENSER.get(title):
            fall = np.mean(results.get(f"{denser}/{BEST}", measure, denser, BEST)) / found[BEST].mean()
            needed = f"{45 * 2 ** (np.log(found['default'].sum() / found[BEST].sum()) / np.log(fall)):.0f}"
        rows.append([title, len(found[BEST]), f"{found[BEST].mean():.4f}", *ratios, needed])
    results.table(
        "fair",
        ["images", "slices", "best TV's RE", *METHODS, "views for best TV to match it"],
        rows,
    )
    rows = [[noise, *results.get(f"COULE/{noise}", drawn, noise)] for noise in (0.005, 0.01, 0.02)]
    results.table("drawn", ["noise", "tuned `tv-wl1`", "best TV", "default"], rows)
    results.figure("chest", picture)


if __name__ == "__main__":
    main()
