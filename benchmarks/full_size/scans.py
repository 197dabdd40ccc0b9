"""The default on measured scans that are not binned: against best TV on the same grid."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.full_size.baseline import best_tv
from benchmarks.full_size.clock import astra_iteration, clocked, job
from benchmarks.measured_scans import DENSER, SET_ASIDE, UNBINNED, by_hand, clamped_fbp
from benchmarks.results import Results, parser_for
from wtv_torch import Geometry, ScanResult
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.evaluation.plots import image_grid

SHOWN = "tooth", "neutron", "dendrite"
"""The scans whose licences allow pictures."""


@cache
def expert(name: str) -> tuple[Geometry, Tensor, Tensor]:
    """All views as an expert would prepare them, and the reference that they give."""
    with tempfile.TemporaryDirectory() as folder:
        geometry, sinogram = by_hand(UNBINNED[name], Path(folder))
    return geometry, sinogram, clamped_fbp(geometry, sinogram, "hann")


def error_of(name: str, images: Tensor) -> float:
    return float(scan_error(images, expert(name)[2]).mean())


def by_default(name: str, every: int, **settings: Any) -> ScanResult:
    with tempfile.TemporaryDirectory() as folder:
        path, arguments = UNBINNED[name].files(Path(folder))
        return job(path, **arguments, every=every, slices=UNBINNED[name].slices, **settings)


def measure_default(name: str, every: int, kept: Path | None) -> dict[str, Any]:
    result, seconds = clocked(lambda: by_default(name, every))
    assert result.image is not None
    if kept:
        torch.save(result.image, kept / f"{name}-{every}.pt")
    seconds /= len(result.image)
    found = {"error": error_of(name, result.image), "resolution": result.resolution, "views": result.geometry.views}
    cost = {"seconds": seconds, "cost": seconds / astra_iteration(result.geometry)}
    return found | cost | {"warnings": result.warnings}


def measure_on_tvs_data(name: str, every: int) -> float:
    geometry, sinogram, _ = expert(name)
    few = slice(None, None, every)
    image = job(sinogram[:, few], geometry=geometry.select_views(few), no_corrections=True).image
    assert image is not None
    return error_of(name, image)


def measure_tv(name: str, every: int) -> dict[str, float]:
    geometry, sinogram, _ = expert(name)
    few = slice(None, None, every)
    image, lam = best_tv(geometry.select_views(few), sinogram[:, few], lambda images: error_of(name, images))
    return {"error": error_of(name, image), "lam": lam}


def picture() -> Figure:
    rows = []
    for name in SHOWN:
        (geometry, sinogram, reference), few = expert(name), slice(None, None, DENSER[name])
        geometry, result = geometry.select_views(few), by_default(name, DENSER[name])
        assert result.image is not None
        panels = {
            f"{name}: FBP of {geometry.views} views": clamped_fbp(geometry, sinogram[:, few], "hann"),
            f"wtv, resolution {result.resolution:g}": result.image,
            "FBP of all views": reference,
        }
        side, white = geometry.image_shape[0], 1.1 * reference.quantile(0.995)
        part = slice(3 * side // 10, 7 * side // 10)
        rows.append({title: images[0, part, part] / white for title, images in panels.items()})
    return image_grid(rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the default's images there")
    options = parser.parse_args()
    results, rows = Results.from_options("full-size-scans", options), []
    cases = [(name, every) for name, scan in UNBINNED.items() for every in (scan.every, DENSER[name])]
    defaults = [
        results.get(f"{name}/{every}/default", measure_default, name, every, options.keep) for name, every in cases
    ]
    for (name, every), own in zip(cases, defaults, strict=True):
        tv = results.get(f"{name}/{every}/best TV", measure_tv, name, every)["error"]
        alike = results.get(f"{name}/{every}/on TV's data", measure_on_tvs_data, name, every)
        errors = f"{tv:.4f}", f"{own['error']:.4f} ({own['error'] / tv:.2f})", f"{alike:.4f} ({alike / tv:.2f})"
        cost = f"{own['seconds']:.1f}", f"{own['cost']:.1f}"
        rows.append(
            [
                name + " *" * (name in SET_ASIDE),
                UNBINNED[name].cells,
                own["views"],
                f"{own['resolution']:g}",
                *errors,
                *cost,
            ]
        )
    header = ["scan", "pixels", "views", "resolution", "best TV", "default", "default, on TV's data"]
    results.table("full size scans", [*header, "seconds a slice", "ASTRA iterations"], rows)
    results.figure("full-size", picture)


if __name__ == "__main__":
    main()
