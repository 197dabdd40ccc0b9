"""The command's time and memory on large volumes, with its address space capped at 4 GiB. It needs Linux."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.results import Results, parser_for
from wtv_torch import ConeBeamGeometry, add_noise
from wtv_torch.geometry import even_angles
from wtv_torch.geometry.rays import cell_positions
from wtv_torch.io import write_scan

CAP = 4 * 2**30
CASES = [(128, 45, "auto"), (276, 45, "auto"), (512, 60, "tv")]
"""The second has ten times the voxels of the first."""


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


def measure(size: int, views: int, method: str) -> dict[str, float]:
    geometry = ConeBeamGeometry((size, size), even_angles(views, 360), size, 1.5, 7 * size, 3.5 * size, slices=size)
    projections = add_noise(chords(geometry, size).flatten(0, 1), 0.005, torch.Generator().manual_seed(0))
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.h5"), Path(folder, "out.npy")
        write_scan(scan, geometry, [{"sinogram": projections.view(geometry.projection_shape)}])
        command = [
            sys.executable,
            "-m",
            "lightning_modules.cli",
            "reconstruct",
            scan,
            "-o",
            output,
            f"--method={method}",
        ]
        started = time.perf_counter()
        child = subprocess.Popen([*map(str, command), "--device=cpu"], preexec_fn=_cap)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise SystemExit(f"{size}^3 failed")
        seconds = {"wall": time.perf_counter() - started, "processor": usage.ru_utime + usage.ru_stime}
        return seconds | {"MiB": usage.ru_maxrss / 1024, "error": error_of(np.load(output, mmap_mode="r"))}


def _cap() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))


def main() -> None:
    results, rows = Results.from_options("cone-large", parser_for(__doc__).parse_args()), []
    for size, views, method in CASES:
        found = results.get(f"{size}/{method}", measure, size, views, method)
        rows.append(
            [
                f"{size}³",
                views,
                f"`{method}`",
                f"{found['processor']:.0f}",
                f"{found['MiB']:.0f}",
                f"{found['error']:.4f}",
            ]
        )
    results.table("cone large", ["voxels", "views", "method", "processor time, s", "peak memory, MiB", "RE"], rows)


if __name__ == "__main__":
    main()
