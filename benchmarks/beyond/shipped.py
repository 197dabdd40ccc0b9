"""The shipped models with their default parameters, in fair simulations, against TV at its best lam."""

from functools import partial
from typing import Any

from benchmarks import datasets
from benchmarks.results import Results, parser_for, plus_minus, spread
from wtv_torch import load_model, random_phantoms

CASES = [
    ("mayo", "chest", 45, 0.005),
    ("mayo", "chest", 30, 0.005),
    ("mayo", "chest", 30, 0.03),
    ("mayo", "chest", 120, 0.0),
    ("mayo", "chest", 120, 0.03),
    ("phantoms", "phantom", 45, 0.01),
]
METHODS = "net", "net-wl1", "net-anchored", "net-directional"


def measure(name: str, model_name: str, views: int, noise: float) -> dict[str, Any]:
    images = datasets.test_images(name, 512)[2::4] if name == "mayo" else random_phantoms(8, 512, seed=1)
    scan, model = datasets.fair_scan(images, views, noise), load_model(model_name)
    found = {"tv": datasets.best_tv(scan.projector, scan.sinogram, partial(datasets.errors, scan))}
    guess = model.guess(scan)
    for method in METHODS:
        found[method] = datasets.run(scan, datasets.with_guess(method, model, guess)).image
    return {method: spread(datasets.errors(scan, image)) for method, image in found.items()}


def main() -> None:
    results = Results.from_options("shipped", parser_for(__doc__).parse_args())
    rows = []
    for name, model, views, noise in CASES:
        found = results.get(f"{name}-{views}-{noise}", measure, name, model, views, noise)
        cells = [f"{found[method][0]:.4f} ({found[method][0] / found['tv'][0]:.3f})" for method in METHODS]
        rows.append([name.capitalize(), f"`{model}`", views, noise, plus_minus(found["tv"]), *cells])
    results.table(
        "shipped", ["images", "model", "views", "noise", "best TV", *(f"`{method}`" for method in METHODS)], rows
    )


if __name__ == "__main__":
    main()
