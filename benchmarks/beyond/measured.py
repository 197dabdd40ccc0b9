"""Training with no ground truth: fit on HTC 2022 scans tb and tc, tune on td, and test on ta."""

from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import datasets, htc
from benchmarks.results import ROOT, Results, parser_for
from wtv_torch.plots import image_grid

EVERY = 36
METHODS = {"TV": "tv", "default": "tv-wl1", "trained, `net-anchored`": "net-anchored"}


def main() -> None:
    results = Results.from_options("measured", parser_for(__doc__).parse_args())

    def image(method: str) -> Tensor:
        model = datasets.fit(f"--config={ROOT}/configs/htc.yaml", folder=(results.folder or ROOT) / "runs/htc")
        return htc.images_of(("ta",), EVERY, method, model)[0]

    def picture() -> Figure:
        panels = {label.replace("`", ""): image(method) for label, method in METHODS.items()}
        return image_grid(
            [panels | {"FBP, all 721 views": htc.images_of(("ta",), 1, "fbp")[0]}], (0, 0.045), [(150, 150, 150)]
        )

    found = {
        label: results.get(method, lambda m: htc.judge("ta", image(m)), method) for label, method in METHODS.items()
    }
    rows = [[label, f"{100 * each['mislabelled']:.2f}", f"{100 * each['unused']:.2f}"] for label, each in found.items()]
    results.table("measured", ["scan ta, 21 views", "mislabelled, %", "error on unused views, %"], rows)
    results.figure("measured", picture)


if __name__ == "__main__":
    main()
