"""The command, with nothing set, on measured scans: against FBP, and against TV at its best."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.datasets import best_tv
from benchmarks.measured_scans import SCANS, by_hand, clamped_fbp, scan_error
from benchmarks.results import Results, parser_for
from lightning_modules.cli import main as wtv
from wtv_torch import Projector
from wtv_torch.evaluation.plots import image_grid

SHOWN = "tooth", "neutron", "dendrite"
"""The scans whose licences allow pictures."""


@cache
def command(name: str, *flags: str) -> tuple[Tensor, dict[str, Any]]:
    """What `wtv reconstruct` writes: the images, and what it found."""
    with tempfile.TemporaryDirectory() as folder:
        path, arguments = SCANS[name].files(Path(folder))
        slices = SCANS[name].slices
        arguments["slices"] = f"{slices.start}:{slices.stop}:{slices.step}"
        given = [f"--{flag}={value}" for flag, value in (arguments | {"every": SCANS[name].every}).items()]
        if wtv(["reconstruct", str(path), *given, *flags, "-o", f"{folder}/out.h5"]):
            raise SystemExit(f"{name} failed")
        with h5py.File(f"{folder}/out.h5") as file:
            found = {key: file.attrs[key].splitlines() for key in ("findings", "warnings")}
            offset = file["geometry/detector_offset"][()] / file["geometry/detector_spacing"][()]
            return torch.from_numpy(file["image"][:]), found | {"offset": float(offset)}


@cache
def baselines(name: str) -> dict[str, Tensor]:
    with tempfile.TemporaryDirectory() as folder:
        geometry, sinogram = by_hand(SCANS[name], Path(folder))
    reference, views = clamped_fbp(geometry, sinogram), slice(None, None, SCANS[name].every)
    geometry, sinogram = geometry.select_views(views), sinogram[:, views]
    tv = best_tv(Projector(geometry), sinogram, lambda images: scan_error(images, reference), centre=8)
    return {"reference": reference, "fbp": clamped_fbp(geometry, sinogram), "tv": tv}


def errors(name: str, images: Tensor) -> float:
    return float(scan_error(images, baselines(name)["reference"]).mean())


def measure(name: str) -> dict[str, Any]:
    images = baselines(name) | {"default": command(name)[0], "chest": command(name, "--model=chest")[0]}
    return {label: errors(name, images[label]) for label in ("fbp", "tv", "default", "chest")} | command(name)[1]


def picture(names: tuple[str, ...] = SHOWN) -> Figure:
    rows = []
    for name in names:
        found = baselines(name)
        panels = {f"{name}: FBP": found["fbp"], "best TV": found["tv"], "default": command(name)[0]}
        white = 1.1 * found["reference"][0].quantile(0.995)
        row = {f"{label}, {errors(name, images):.3f}": images[0] / white for label, images in panels.items()}
        rows.append(row | {"FBP of all views": found["reference"][0] / white})
    return image_grid(rows)


def main() -> None:
    results = Results.from_options("scans", parser_for(__doc__).parse_args())
    rows = []
    for name in SCANS:
        found = results.get(name, measure, name)
        ratios = (f"{found[label]:.3f} ({found[label] / found['tv']:.2f})" for label in ("default", "chest"))
        rows.append([name, f"{found['fbp']:.3f}", f"{found['tv']:.3f}", *ratios, f"{found['offset']:.1f}"])
    results.table("scans", ["scan", "FBP", "best TV", "default", "`--model chest`", "offset found, in cells"], rows)
    results.figure("scans", picture)


if __name__ == "__main__":
    main()
