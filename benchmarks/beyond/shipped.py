"""The shipped models with their default parameters, on all test images, against TV at its best lam."""

from typing import Any

from matplotlib.figure import Figure

from benchmarks import datasets
from benchmarks.results import Results, parser_for, plus_minus, spread
from wtv_torch import Measurement, load_model
from wtv_torch.evaluation.plots import image_grid

CASES = [
    ("mayo", "chest", 45, 0.005),
    ("mayo", "chest", 30, 0.005),
    ("mayo", "chest", 30, 0.03),
    ("mayo", "chest", 60, 0.015),
    ("mayo", "chest", 120, 0.0),
    ("mayo", "chest", 120, 0.001),
    ("mayo", "chest", 120, 0.005),
    ("mayo", "chest", 120, 0.03),
    ("coule", "phantom", 45, 0.01),
]
METHODS = "net", "net-wl1", "net-anchored", "net-directional"


def measure(name: str, model_name: str, views: int, noise: float) -> dict[str, Any]:
    scan, model = datasets.scan(datasets.test_images(name), views, noise), load_model(model_name)
    assert scan.reference is not None
    # The baseline alone may see test images: its lam is the best on every fourth.
    lam = datasets.tuned(Measurement(scan.projector, scan.sinogram[::4][:8], reference=scan.reference[::4][:8]), "tv")
    found = {"tv": datasets.run(scan, "tv", **lam).image}
    guess = model.guess(scan)
    for method in METHODS:
        found[method] = datasets.run(scan, datasets.with_guess(method, model, guess)).image
    return {method: spread(datasets.errors(scan, image)) for method, image in found.items()} | lam


def picture(lam: float) -> Figure:
    scan = datasets.scan(datasets.test_images("mayo")[16:17], 45, 0.005)
    assert scan.reference is not None
    images = {
        "FBP, 45 views": datasets.run(scan, "fbp").image,
        "tuned TV": datasets.run(scan, "tv", lam=lam).image,
        "Ψ-Wℓ1": datasets.run(scan, "net-wl1", "chest").image,
        "--model chest": datasets.run(scan, model="chest").image,
    }
    panels = {f"{label}, RE {datasets.errors(scan, image)[0]:.3f}": image[0] for label, image in images.items()}
    return image_grid([panels | {"truth": scan.reference[0]}], (0, 0.7), [(120, 40, 90)])


def main() -> None:
    results = Results.from_options("shipped", parser_for(__doc__).parse_args())
    rows = []
    for name, model, views, noise in CASES:
        found = results.get(f"{name}-{views}-{noise}", measure, name, model, views, noise)
        cells = [f"{found[method][0]:.4f} ({found[method][0] / found['tv'][0]:.3f})" for method in METHODS]
        rows.append(
            [{"mayo": "Mayo", "coule": "COULE"}[name], f"`{model}`", views, noise, plus_minus(found["tv"]), *cells]
        )
    results.table("shipped", ["images", "model", "views", "noise", "TV", *(f"`{method}`" for method in METHODS)], rows)
    results.figure("chest", picture, results.values["mayo-45-0.005"]["lam"])


if __name__ == "__main__":
    main()
