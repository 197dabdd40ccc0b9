"""Training with no ground truth: fitted on HTC 2022 scans tb and tc, tuned on td, and tested here on ta."""

from functools import cache
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import datasets, htc
from benchmarks.results import ROOT, Results, parser_for
from wtv_torch import Projector, reconstruct
from wtv_torch.core.devices import choose_device
from wtv_torch.evaluation.plots import image_grid

EVERY = 48, 36, 24
LAM_FACTORS = 1, 2, 4, 8, 16, 32


@cache
def images_of(every: int, folder: Path) -> dict[str, Tensor]:
    model = datasets.fit(f"--config={ROOT}/configs/htc.yaml", folder=folder)
    scan = htc.full_scan("ta").every(every)
    projector, (sinogram,) = Projector(scan.geometry), scan.read(device=choose_device())["sinogram"]
    lam = reconstruct(projector, sinogram, "tv", error=0.0, max_iterations=1).lam
    assert lam is not None
    # The baseline alone may see the test scan's segmentation.
    tv = reconstruct(projector, sinogram.expand(len(LAM_FACTORS), -1, -1), "tv", lam=lam * lam.new_tensor(LAM_FACTORS))
    contours = reconstruct(projector, sinogram, "tv-contours")
    return {
        "TV at its best lam": min(tv.image.cpu(), key=lambda image: htc.judge("ta", image)["mislabelled"]),
        "`tv-contours`": contours.image.cpu(),
        "`phantom`": reconstruct(projector, sinogram, model="phantom", error=contours.error).image.cpu(),
        "trained on tb and tc": reconstruct(projector, sinogram, model=model, error=contours.error).image.cpu(),
    }


def measure(every: int, folder: Path) -> dict[str, dict[str, float]]:
    return {label: htc.judge("ta", image) for label, image in images_of(every, folder).items()}


def picture(folder: Path) -> Figure:
    scan = htc.full_scan("ta")
    dense = reconstruct(Projector(scan.geometry), scan.read()["sinogram"][0], "fbp").image
    panels = {label.strip("`"): image for label, image in images_of(EVERY[0], folder).items()}
    return image_grid([panels | {"FBP of all 721 views": dense}], (0, 0.045), [(150, 150, 150)])


def main() -> None:
    results = Results.from_options("measured", parser_for(__doc__).parse_args())
    folder = (results.folder or ROOT) / "runs/htc"
    found = {every: results.get(str(every), measure, every, folder) for every in EVERY}
    rows = [
        [
            720 // every + 1,
            *(f"{100 * each['mislabelled']:.2f} / {100 * each['unused']:.2f}" for each in scores.values()),
        ]
        for every, scores in found.items()
    ]
    results.table("measured", ["views", *found[EVERY[0]]], rows)
    results.figure("measured", picture, folder)


if __name__ == "__main__":
    main()
