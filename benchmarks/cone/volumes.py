"""Two volumes in fair simulations: the default against three-dimensional TV, slabs, and slices that are coupled."""

import tempfile
from functools import cache

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.cone.scans import NOISE, VOLUMES, best_tv, error, fair_scan, fine_volume
from benchmarks.results import Results, parser_for
from lightning_modules.cli import main as wtv
from wtv_torch import FanBeamGeometry, Projector, fbp, reconstruct, simulate
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.io import write_scan

STACK = slice(80, 112)
SLAB = 43


@cache
def default(name: str) -> Tensor:
    projector, projections, _ = fair_scan(name)
    return reconstruct(projector, projections).image


def of_cone(name: str, label: str) -> float:
    projector, projections, truth = fair_scan(name)
    if label == "best TV":
        return best_tv(projector, projections, truth)
    return error(fbp(projector, projections) if label == "FDK" else default(name), truth)


def of_slabs(name: str) -> dict[str, float]:
    """How far the command's slabs lie from the whole: over the volume, and in the worst slice that holds the object."""
    projector, projections, truth = fair_scan(name)
    with tempfile.TemporaryDirectory() as folder:
        write_scan(f"{folder}/scan.h5", projector.geometry, [{"sinogram": projections}])
        wtv(["reconstruct", f"{folder}/scan.h5", "-o", f"{folder}/out.npy", f"--batch-size={SLAB}"])
        slabs, whole = torch.from_numpy(np.load(f"{folder}/out.npy")), default(name).cpu()
    sizes = truth.norm(dim=(1, 2)).cpu()
    by_slice = ((slabs - whole).norm(dim=(1, 2)) / sizes)[sizes > 0.3 * sizes.max()]
    return {"whole": error(slabs, whole), "worst slice": float(by_slice.max())}


@cache
def stack(name: str) -> tuple[Projector, Tensor, Tensor]:
    geometry, fine = FanBeamGeometry.standard(192, 32), fine_volume(name, 192)
    slices = fine.unflatten(0, (-1, 2)).mean(1)[STACK]
    scan = simulate(geometry, slices, NOISE, fair=True, generator=torch.Generator().manual_seed(0))
    return Projector(geometry), scan["sinogram"], scan["reference"]


def of_stack(name: str, method: str) -> list[float]:
    projector, sinogram, truth = stack(name)
    return [error(reconstruct(projector, sinogram, method, couple_slices=each).image, truth) for each in (False, True)]


def picture() -> Figure:
    projector, projections, truth = fair_scan("head")
    volumes = {"FDK, 45 views": fbp(projector, projections), "default": default("head"), "truth": truth}
    panels = {title: volume[len(truth) // 2] for title, volume in volumes.items()}
    sections = {f"{title}, from the side": volume[:, :, len(truth) // 2] for title, volume in volumes.items()}
    return image_grid([panels, sections], (0, 2))


def main() -> None:
    results = Results.from_options("cone-volumes", parser_for(__doc__).parse_args())
    rows = []
    for name in VOLUMES:
        fdk, tv, own = (results.get(f"{name}/{label}", of_cone, name, label) for label in ("FDK", "best TV", "default"))
        rows.append([name, f"{fdk:.4f}", f"{tv:.4f}", f"{own:.4f} ({own / tv:.2f})"])
    results.table("cone volumes", ["volume", "FDK", "best 3D TV", "default"], rows)
    slabs = results.get("head/slabs", of_slabs, "head")
    results.table(
        "cone slabs",
        ["from the whole, over the volume", "in the worst slice"],
        [[f"{each:.2%}" for each in slabs.values()]],
    )
    rows = []
    for name in VOLUMES:
        for method in "tv", "auto":
            alone, coupled = results.get(f"{name}/stack/{method}", of_stack, name, method)
            rows.append([name, f"`{method}`", f"{alone:.4f}", f"{coupled:.4f} ({coupled / alone:.2f})"])
    results.table("coupled", ["volume", "method", "slice by slice", "`--couple-slices`"], rows)
    results.figure("cone", picture)


if __name__ == "__main__":
    main()
