"""The default's cost on a stack and on a cone, in ASTRA iterations a slice; with its error, and its own estimate."""

import math
import tempfile
from pathlib import Path
from typing import Any

import torch

from benchmarks.cone import pepper
from benchmarks.datasets import data_folder
from benchmarks.full_size import objects
from benchmarks.full_size.clock import astra_iteration, clocked, job
from benchmarks.results import Results, parser_for
from wtv_torch import ScanResult, relative_error

PHOTONS = 1000


def figures(result: ScanResult, seconds: float) -> dict[str, Any]:
    cost = seconds / len(result.slices) / astra_iteration(result.geometry)
    foreseen = result.estimate.seconds if result.estimate else math.nan
    return {"resolution": result.resolution, "seconds": seconds, "cost": cost, "foreseen": foreseen}


def stack() -> dict[str, Any]:
    geometry, shapes = objects.scanner(512, 600), [objects.ellipses(seed) for seed in range(16)]
    counts, attenuation = objects.counted(torch.stack([objects.chords(each, geometry) for each in shapes]), PHOTONS)
    result, seconds = clocked(lambda: job(counts, geometry={"beam": "parallel", "arc_deg": 180}, flat=PHOTONS))
    assert result.image is not None
    truth = torch.stack([objects.picture(each, 512) for each in shapes])
    return figures(result, seconds) | {"error": float(relative_error(result.image / attenuation, truth).mean())}


def cone(slices: int | None) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        (geometry := Path(folder, "pepper.yaml")).write_text(pepper.GEOMETRY)
        settings = {"geometry": geometry, "flat": "auto", "every": pepper.EVERY, "slices": slices}
        return figures(*clocked(lambda: job(data_folder() / "scans/pepper/projections", **settings)))


def main() -> None:
    results = Results.from_options("full-size-cost", parser_for(__doc__).parse_args())
    found = {
        f"16 slices of 512 × 512, 600 views, {PHOTONS} photons": results.get("stack", stack),
        "the pepper, 296 × 280 × 280, 45 views": results.get("pepper", cone, None),
        "its middle slice alone": results.get("quick look", cone, 148),
    }
    rows = [
        [name, f"{each['resolution']:g}", f"{each['seconds']:.0f}", f"{each['cost']:.1f}"]
        for name, each in found.items()
    ]
    results.table("full size cost", ["job", "resolution", "seconds", "ASTRA iterations a slice"], rows)


if __name__ == "__main__":
    main()
