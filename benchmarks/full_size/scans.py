"""The default on measured scans that are not binned: against best TV on the same grid."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.full_size.baseline import best_tv
from benchmarks.full_size.clock import clocked, job
from benchmarks.measured_scans import DENSER, UNBINNED, by_hand, clamped_fbp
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


def measure_default(name: str, every: int) -> dict[str, Any]:
    result, seconds = clocked(lambda: by_default(name, every))
    assert result.image is not None
    seconds /= len(result.image)
    found = {"error": error_of(name, result.image), "views": result.geometry.views}
    return found | {"seconds": seconds, "warnings": result.warnings}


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
            "wtv": result.image,
            "FBP of all views": reference,
        }
        side, white = geometry.image_shape[0], 1.1 * reference.quantile(0.995)
        part = slice(3 * side // 10, 7 * side // 10)
        rows.append({title: images[0, part, part] / white for title, images in panels.items()})
    return image_grid(rows)


def main() -> None:
    results, rows = Results("full-size-scans", parser_for(__doc__).parse_args()), list[list[Any]]()
    for name, scan in UNBINNED.items():
        rows.append([name, scan.cells])
        for every in scan.every, DENSER[name]:
            own = results.get(f"{name}/{every}/default", measure_default, name, every)
            tv = results.get(f"{name}/{every}/best TV", measure_tv, name, every)["error"]
            rows[-1].append(f"{own['error'] / tv:.2f}, {own['seconds']:.0f} s")
    results.table("full size scans", ["scan", "pixels", "about 45 views", "about 120 views"], rows)
    results.figure("full-size", picture)


if __name__ == "__main__":
    main()
