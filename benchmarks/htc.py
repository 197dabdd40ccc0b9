"""The measured scans of HTC 2022, from a few of their views and with no parameter given."""

from functools import cache

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.datasets import best_tv, data_folder
from benchmarks.results import Results, parser_for
from wtv_torch import Projector, prepare, reconstruct, relative_error
from wtv_torch.core.devices import choose_device
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.io import Scan, open_scan, open_slices

SCANS = "ta", "tb", "tc", "td"
EVERY = 36, 16
BEST = "best"
METHODS = {"FBP": "fbp", "best TV": BEST, "default": "auto"}
SHOWN = "FBP", "best TV", "default"
UNUSED = slice(3, None, 22)
"""Odd views, which no even `every` keeps."""


@cache
def full_scan(name: str) -> Scan:
    return open_scan(data_folder() / f"htc2022/htc2022_{name}_full.mat")


@cache
def images_of(every: int, method: str) -> Tensor:
    scans = [full_scan(name).every(every) for name in SCANS]
    sinograms = torch.cat([scan.read(device=choose_device())["sinogram"] for scan in scans])
    if method == BEST:
        return best_tv(Projector(scans[0].geometry), sinograms, mislabelled, centre=4).cpu()
    prepared = [prepare(scans[0].geometry, sinogram) for sinogram in sinograms]
    return torch.stack(
        [
            reconstruct(Projector(each.geometry), each.sinogram, method, ray_weights=each.ray_weights).image.cpu()
            for each in prepared
        ]
    )


def mislabelled(images: Tensor) -> Tensor:
    shares = [judge(name, image.cpu())["mislabelled"] for name, image in zip(SCANS, images, strict=True)]
    return images.new_tensor(shares)


def judge(name: str, image: Tensor) -> dict[str, float]:
    """The share of mislabelled pixels, the error on unused views (whatever air reads), and the material's level."""
    scan = full_scan(name)
    material = torch.from_numpy(open_slices(data_folder() / f"htc2022/htc2022_{name}_full_recon_fbp_seg.mat")[:][0] > 0)
    level = image[material].median()
    predicted = Projector(scan.geometry.select_views(UNUSED))(image)
    measured = scan.read()["sinogram"][0, UNUSED]
    return {
        "mislabelled": float(((image > level / 2) != material).float().mean()),
        "unused": float(relative_error(predicted + (measured - predicted).mean(), measured)),
        "level": float(level),
    }


def measure(every: int, method: str) -> list[dict[str, float]]:
    return [judge(name, image) for name, image in zip(SCANS, images_of(every, method), strict=True)]


def picture() -> Figure:
    rows = [
        {f"{label}, {720 // every + 1} views": images_of(every, METHODS[label])[2] for label in SHOWN}
        for every in EVERY
    ]
    return image_grid(rows, (0, 0.045))


def main() -> None:
    results = Results.from_options("htc", parser_for(__doc__).parse_args())
    rows = []
    for every in EVERY:
        for label, method in METHODS.items():
            found = results.get(f"{every}/{method}", measure, every, method)
            cells = (" / ".join(f"{100 * scan[key]:.2f}" for scan in found) for key in ("mislabelled", "unused"))
            rows.append([every, 720 // every + 1, label, *cells])
    results.table(
        "htc", ["`--every`", "views", "method", "mislabelled, % (ta / tb / tc / td)", "error on unused views, %"], rows
    )
    results.figure("htc", picture)


if __name__ == "__main__":
    main()
