"""The command's time and memory on large scans, on one thread and in 4 GiB of address space. It needs Linux."""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from benchmarks.full_size import objects
from benchmarks.results import Results, parser_for
from wtv_torch import ConeBeamGeometry, add_noise, relative_error
from wtv_torch.geometry import even_angles
from wtv_torch.geometry.rays import cell_positions
from wtv_torch.io import write_scan

CAP = 4 * 2**30
CONES = [(512, 90)]
STACKS = [(512, 180, 16), (512, 180, 160), (2048, 900, 64)]
"""Cells, views and rows."""
PHOTONS = 2000
SECONDS = {"s": 1, "min": 60, "h": 3600}


def balls(size: int) -> Tensor:
    """Each one's centre (x, y, height), radius and density. The first holds the others."""
    drawn = torch.rand(12, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    inner = drawn * torch.tensor([0.4, 0.4, 0.4, 0.08, 0.8]) + torch.tensor([-0.2, -0.2, -0.2, 0.03, -0.3])
    return torch.cat([torch.tensor([[0, 0, 0, 0.48, 1.0]]), inner]) * torch.tensor([size] * 4 + [1])


def chords(geometry: ConeBeamGeometry, size: int) -> Tensor:
    """The balls' exact projections."""
    along, ahead = torch.tensor(cell_positions(geometry)), geometry.source_distance + geometry.detector_distance
    up, views = torch.tensor(geometry.row_slopes)[:, None] * ahead, []
    length = (along**2 + up**2 + ahead**2).sqrt()
    for angle in geometry.angles:
        view = torch.zeros_like(length)
        for x, y, height, radius, density in balls(size).tolist():
            across = x * np.cos(angle) + y * np.sin(angle)
            depth = geometry.source_distance + y * np.cos(angle) - x * np.sin(angle)
            miss = across**2 + depth**2 + height**2 - ((across * along + height * up + depth * ahead) / length) ** 2
            view += 2 * density * (radius**2 - miss).clamp(min=0).sqrt()
        views.append(view.float())
    return torch.stack(views, dim=1)


def error_of(volume: np.ndarray) -> float:
    """RE over every eighth slice."""
    size = len(volume)
    line, squares = np.arange(size) - (size - 1) / 2, np.zeros(2)
    for index in range(4, size, 8):
        truth = sum(
            density
            * (radius + 0.5 - np.sqrt((line - x) ** 2 + (line[:, None] + y) ** 2 + (line[index] - z) ** 2)).clip(0, 1)
            for x, y, z, radius, density in balls(size).tolist()
        )
        squares += np.sum((volume[index] - truth) ** 2), np.sum(truth**2)
    return float(np.sqrt(squares[0] / squares[1]))


def cone(size: int, views: int) -> dict[str, float]:
    geometry = ConeBeamGeometry((size, size), even_angles(views, 360), size, 1.5, 7 * size, 3.5 * size, slices=size)
    projections = add_noise(chords(geometry, size).flatten(0, 1), 0.005, torch.Generator().manual_seed(0))
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.h5"), Path(folder, "out.npy")
        write_scan(scan, geometry, [{"sinogram": projections.view(geometry.projection_shape)}])
        return command(scan, output) | {"error": error_of(np.load(output, mmap_mode="r"))}


def stack(cells: int, views: int, rows: int) -> dict[str, float]:
    """A Data Exchange file of counts, compressed by projection as a beamline's is."""
    geometry, shapes = objects.scanner(cells, views), objects.ellipses()
    sinogram = objects.chords(shapes, geometry)
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.h5"), Path(folder, "out.npy")
        counts, attenuation = objects.counted(sinogram[:, None].expand(-1, rows, -1), PHOTONS)
        with h5py.File(scan, "w") as file:
            stored = {"dtype": "u2", "chunks": (1, rows, cells), "compression": "gzip", "compression_opts": 1}
            file.create_dataset("exchange/data", data=counts.numpy(), **stored)
            file["exchange/data_white"] = np.full((1, rows, cells), PHOTONS, "u2")
            file["exchange/theta"] = np.rad2deg(geometry.angles)
        del counts
        found = command(scan, output)
        image = torch.from_numpy(np.load(output, mmap_mode="r")[rows // 2].copy()) / attenuation
    return found | {"error": float(relative_error(image, objects.picture(shapes, cells, 2)))}


def command(scan: Path, output: Path) -> dict[str, float]:
    words = [sys.executable, "-m", "lightning_modules.cli", "reconstruct", str(scan), "-o", str(output), "--device=cpu"]
    started, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    child = subprocess.Popen(words, preexec_fn=_cap, stdout=subprocess.PIPE, text=True, env=environment)
    assert child.stdout is not None
    lines = []
    for line in child.stdout:
        lines.append((time.perf_counter() - started, line))
        print(line, end="", flush=True)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit("the job failed")
    wall = time.perf_counter() - started
    told, estimate = next((at, found) for at, line in lines if (found := re.search(r"take about (\S+) (\w+)", line)))
    factors = [float(found[1]) for _, line in lines if (found := re.search(r"pixels (\S+) times", line))]
    times = {"wall": wall, "first line": lines[0][0], "after the survey": wall - told}
    foreseen = {"foreseen": float(estimate[1]) * SECONDS[estimate[2]], "resolution": max(factors, default=1)}
    return times | foreseen | {"MiB": usage.ru_maxrss / 1024}


def _cap() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))


def main() -> None:
    results = Results.from_options("full-size-large", parser_for(__doc__).parse_args())
    found = {
        f"{rows} rows of {cells} cells, {views} views": results.get(f"stack/{cells}/{rows}", stack, cells, views, rows)
        for cells, views, rows in STACKS
    }
    found |= {
        f"a cone of {size}³, {views} views": results.get(f"cone/{size}", cone, size, views) for size, views in CONES
    }
    formats = {"resolution": "g", "first line": ".1f", "wall": ".0f", "after the survey": ".0f", "foreseen": ".0f"}
    formats |= {"MiB": ".0f", "error": ".4f"}
    rows = [[name, *(format(each[key], form) for key, form in formats.items())] for name, each in found.items()]
    header = ["scan", "resolution", "first line, s", "all, s", "after the survey, s", "foreseen, s", "peak MiB", "RE"]
    results.table("full size large", header, rows)


if __name__ == "__main__":
    main()
