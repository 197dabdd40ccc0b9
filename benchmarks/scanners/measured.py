"""The fit on measured scans: shifts that are planted in them, the offset beside algotom's, few counts, and its time."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from scipy import ndimage

from benchmarks.datasets import data_folder
from benchmarks.full_size import objects
from benchmarks.measured_scans import IMAT, SCANS, Measured
from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.judging import missed_by, quiet_job, without_offset
from wtv_torch import Projector, estimate_detector_offset, line_integrals
from wtv_torch.io import open_scan
from wtv_torch.jobs.scanner import planned
from wtv_torch.jobs.settings import Settings
from wtv_torch.operators.gaps import bridged

JITTER = 2.0
"""The planted shifts' standard deviation, in cells."""


def planted(measured: Measured) -> list[float]:
    """The root mean square, in cells, of what is not found again; and of its part that changes with the shifts."""
    first, second = (missed_shifts(measured, seed) for seed in range(2))
    return [float(first.std()), float((first - second).std() / 2**0.5)]


def missed_shifts(measured: Measured, seed: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path, arguments = measured.files(Path(folder))
        scan = open_scan(path, **arguments).every(measured.every // 2).select(measured.slices)
    values, geometry = scan.read_raw()["sinogram"], scan.geometry
    values = bridged(values.nan_to_num(posinf=0), values.isfinite()).numpy()
    shifts = np.random.default_rng(seed).normal(0, JITTER, geometry.views)
    moved = [ndimage.shift(values[:, view], (0, shift), mode="nearest") for view, shift in enumerate(shifts)]
    settings = {"axes": "slices,views,cells", "line_integrals": True, "method": "fbp", "dry_run": True}
    return missed_by(quiet_job(np.stack(moved, 1), geometry=without_offset(geometry), **settings), shifts)


def offsets(views: int) -> dict[str, list[float]]:
    """The median and the largest error, in cells, on 30 parallel half turns of whole objects."""
    from algotom.prep.calculation import find_center_vo

    errors: dict[str, list[float]] = {"wtv": [], "algotom": []}
    for seed in range(2000, 2030):
        offset, kind = np.random.default_rng(seed).uniform(-6, 6), draws.OBJECTS[seed % 5]
        draw = replace(draws.clean(seed), beam="parallel", arc="short scan", kind=kind, views=views)
        sinogram = line_integrals(torch.from_numpy(replace(draw, flaws=draws.Flaws(offset)).counts()), draw.photons)[0]
        errors["wtv"].append(estimate_detector_offset(objects.scanner(draw.cells, views), sinogram) - offset)
        centre = find_center_vo(sinogram[0].numpy(), step=0.05, ncore=1)
        errors["algotom"].append((draw.cells - 1) / 2 - centre - offset)
    return {name: [float(np.median(np.abs(each))), float(np.abs(each).max())] for name, each in errors.items()}


def thorax() -> dict[str, list[float]]:
    """The means of tissue and lung: by default, and at the maximum of Poisson's likelihood."""
    folder = data_folder() / "scans/thorax"
    counts, blank = (scipy.io.loadmat(folder / f"phan_{name}.mat")["test"].T.copy() for name in ("trans", "blank"))
    settings = {"geometry": {"beam": "parallel", "arc_deg": 180}, "axes": "cells,views"}
    result = quiet_job(folder / "phan_trans.mat", flat=folder / "phan_blank.mat", **settings)
    projector, counts, blank = Projector(result.geometry), torch.from_numpy(counts), torch.from_numpy(blank)
    image = ahead = torch.full(result.geometry.image_shape, 0.005)
    curvature = projector.adjoint(projector(torch.ones_like(image)) * counts.clamp(min=1))
    for step in range(150):
        slope = projector.adjoint(counts - blank * projector(ahead).neg().exp())
        image, last = (ahead - slope / curvature).clamp(min=0), image
        ahead = image + step / (step + 3) * (image - last)
    assert result.image is not None
    images = {"default": result.image[0].numpy(), "likelihood": image.numpy()}
    # Regions that were drawn on either image alone would follow its noise.
    both = ndimage.gaussian_filter(sum(images.values()), 2.5)
    both /= np.median(both[both > 0.3 * both.max()])
    regions = both > 0.75, ndimage.binary_fill_holes(both > 0.7) & (both < 0.7)
    return {
        name: [float(each[ndimage.binary_erosion(region, iterations=3)].mean()) for region in regions]
        for name, each in images.items()
    }


def share_of_time(cells: int, views: int, offset: float) -> dict[str, float]:
    """Of a job of 16 slices: all its planning, most of which is the fit."""
    geometry = replace(objects.scanner(cells, views), detector_offset=offset)
    shapes = objects.ellipses() * [0.9, 0.9, 0.9, 0.9, 1, 1]
    counts = objects.counted(objects.chords(shapes, geometry).expand(16, -1, -1), 5000)[0].numpy()
    settings: dict[str, Any] = {"geometry": {"beam": "parallel", "arc_deg": 180}, "flat": 5000}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scan.npy"), counts)
        quiet_job(path, slices=0, **settings)
        started = time.process_time()
        planned(open_scan(path, **settings), Settings(), torch.device("cpu"))
        between = time.process_time()
        quiet_job(path, **settings)
    return {"fit": between - started, "job": time.process_time() - between}


def main() -> None:
    results = Results.from_options("scanners-measured", parser_for(__doc__).parse_args())
    scans = SCANS | {"imat": IMAT}
    missed = [results.get(f"planted/{name}", planted, scan) for name, scan in scans.items()]
    titles = "cells missed", "less the scan's own"
    rows: list[list[Any]] = [[title, *(f"{each[at]:.2f}" for each in missed)] for at, title in enumerate(titles)]
    results.table("planted shifts", ["scan", *scans], rows)
    rows = [
        [views, *(f"{each[0]:.2f}; {each[1]:.2f}" for each in results.get(f"offsets/{views}", offsets, views).values())]
        for views in (45, 180)
    ]
    results.table("offsets", ["views", "wtv", "algotom"], rows)
    found = results.get("thorax", thorax)
    rows = [[name, *(f"{mean:.4f}" for mean in means)] for name, means in found.items()]
    results.table("thorax", ["image", "tissue", "lung"], rows)
    rows = []
    for cells, views, offset in (256, 45, 0), (256, 45, 7.3), (512, 180, 7.3):
        each = results.get(f"time/{cells}/{offset}", share_of_time, cells, views, offset)
        rows.append(
            [cells, views, f"{offset}", f"{each['fit']:.1f}", f"{each['fit'] / (each['job'] - each['fit']):.0%}"]
        )
    results.table("fit time", ["cells", "views", "offset", "seconds", "added to the rest"], rows)


if __name__ == "__main__":
    main()
