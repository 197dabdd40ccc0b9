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
from benchmarks.measured_scans import BINNED, by_hand, clamped_fbp
from benchmarks.results import Results, parser_for
from lightning_modules.cli import main as wtv
from wtv_torch import Geometry, Projector, reconstruct
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.evaluation.plots import image_grid

SHOWN = "tooth", "neutron", "dendrite"
"""The scans whose licences allow pictures."""
FLAGS = {"default": [], "`tv-contours`": ["--method=tv-contours"]}


@cache
def command(name: str, *flags: str) -> tuple[Tensor, dict[str, Any]]:
    """What `wtv reconstruct` writes: the images, and what it found."""
    with tempfile.TemporaryDirectory() as folder:
        path, arguments = BINNED[name].files(Path(folder))
        slices = BINNED[name].slices
        arguments["slices"] = f"{slices.start}:{slices.stop}:{slices.step}"
        given = [f"--{flag}={value}" for flag, value in (arguments | {"every": BINNED[name].every}).items()]
        if wtv(["reconstruct", str(path), *given, *flags, "-o", f"{folder}/out.h5"]):
            raise SystemExit(f"{name} failed")
        with h5py.File(f"{folder}/out.h5") as file:
            found = {key: file.attrs[key].splitlines() for key in ("findings", "warnings", "method")}
            offset = file["geometry/detector_offset"][()] / file["geometry/detector_spacing"][()]
            return torch.from_numpy(file["image"][:]), found | {"offset": float(offset)}


@cache
def dense(name: str) -> tuple[Geometry, Tensor]:
    with tempfile.TemporaryDirectory() as folder:
        return by_hand(BINNED[name], Path(folder))


@cache
def expert(name: str) -> tuple[Geometry, Tensor, Tensor]:
    """The few views as an expert would prepare them, and the reference from all of them."""
    (geometry, sinogram), views = dense(name), slice(None, None, BINNED[name].every)
    return geometry.select_views(views), sinogram[:, views], clamped_fbp(geometry, sinogram)


@cache
def images_by(name: str, label: str) -> Tensor:
    geometry, sinogram, reference = expert(name)
    if label == "FBP":
        return clamped_fbp(geometry, sinogram)
    if label == "best TV":
        return best_tv(Projector(geometry), sinogram, lambda images: scan_error(images, reference), centre=8)
    return command(name, *FLAGS[label])[0]


def error(name: str, label: str) -> float:
    return float(scan_error(images_by(name, label), expert(name)[2]).mean())


def measure(name: str, label: str) -> dict[str, Any]:
    return {"error": error(name, label)} | (command(name, *FLAGS[label])[1] if label in FLAGS else {})


def over_experts(name: str, every: int) -> float:
    """The job's error over that of `reconstruct` on the expert's data: what its own preparation costs."""
    (geometry, sinogram), reference = dense(name), expert(name)[2]
    projector = Projector(geometry.select_views(slice(None, None, every)))
    images = command(name, f"--every={every}")[0], reconstruct(projector, sinogram[:, ::every], check=False).image
    own, experts = (scan_error(each, reference).mean() for each in images)
    return float(own / experts)


def picture(names: tuple[str, ...] = SHOWN) -> Figure:
    rows = []
    for name in names:
        reference = expert(name)[2][0]
        titles = {"FBP": f"{name}: FBP", "best TV": "best TV", "default": "wtv"}
        panels = {f"{title}, {error(name, label):.3f}": images_by(name, label)[0] for label, title in titles.items()}
        white = 1.1 * reference.quantile(0.995)
        rows.append({title: image / white for title, image in (panels | {"FBP of all views": reference}).items()})
    return image_grid(rows)


def main() -> None:
    results = Results("scans", parser_for(__doc__).parse_args())
    rows = []
    for name in BINNED:
        found = {label: results.get(f"{name}/{label}", measure, name, label) for label in ("FBP", "best TV", *FLAGS)}
        fbp, tv, *others = (each["error"] for each in found.values())
        ratios = (f"{value:.3f} ({value / tv:.2f})" for value in others)
        steps = BINNED[name].every, max(round(dense(name)[0].views / 120), 1)
        costs = (results.get(f"{name}/over the expert's/{every}", over_experts, name, every) for every in steps)
        rows.append([name, f"{fbp:.3f}", f"{tv:.3f}", *ratios, ", ".join(f"{cost:.2f}" for cost in costs)])
    results.table("scans", ["scan", "FBP", "best TV", *FLAGS, "job over expert"], rows)
    results.figure("scans", picture)


if __name__ == "__main__":
    main()
