"""How close the parameters chosen from the data come to the best ones, under the paper's protocol."""

from typing import Any

from benchmarks import datasets
from benchmarks.results import Results, parser_for

PROTOCOLS = [(30, 0.002), (30, 0.05), (60, 0.01), (120, 0.002), (120, 0.05)]


def measure(name: str, views: int, noise: float) -> dict[str, Any]:
    images = datasets.test_images(name)
    scan = datasets.scan(images[::4][:8], views, noise)
    results = {
        "default": datasets.run(scan, error=None),
        "best": datasets.run(scan, **datasets.tuned(scan, "tv-wl1")),
        "tv": datasets.run(scan, "tv", error=None),
    }
    return {label: float(datasets.errors(scan, result.image).mean()) for label, result in results.items()}


def main() -> None:
    results = Results.from_options("defaults", parser_for(__doc__).parse_args())
    rows = []
    for name, title in ("coule", "COULE"), ("mayo", "Mayo"):
        for views, noise in PROTOCOLS:
            found = results.get(f"{name}-{views}-{noise}", measure, name, views, noise)
            ratios = (f"{found['default'] / found[other]:.3f}" for other in ("best", "tv"))
            rows.append([title, views, noise, f"{found['default']:.4f}", *ratios])
    header = ["images", "views", "noise", "default's RE", "over the best", "over `tv`"]
    results.table("defaults", header, rows)


if __name__ == "__main__":
    main()
