"""The tests that need a GPU, and timings of the main jobs, as one file to send back. It needs no data."""

import argparse
import platform
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import torch

from benchmarks.cone.scans import scanner
from benchmarks.results import ROOT
from wtv_torch import (
    FanBeamGeometry,
    Geometry,
    Projector,
    VectorGeometry,
    add_noise,
    random_phantoms,
    reconstruct,
    solve,
)
from wtv_torch.geometry.orbit import orbit_vectors
from wtv_torch.operators.projector import hardware


def scanners(size: int) -> dict[str, Geometry]:
    cone = scanner(size)
    helix = VectorGeometry.of(cone, orbit_vectors(cone.fan, cone.row_spacing, 0, size / 4, 0))
    return {"16 slices": FanBeamGeometry.standard(2 * size), "a cone": cone, "a helix": helix}


def measured(work: Callable[[], object], device: torch.device) -> str:
    """The second run, since the first compiles."""
    for _ in range(2):
        if device.type == "cuda":
            torch.cuda.synchronize(device)
            torch.cuda.reset_peak_memory_stats(device)
        began = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    peak = f", {torch.cuda.max_memory_allocated(device) / 2**20:.0f} MiB" if device.type == "cuda" else ""
    return f"{time.perf_counter() - began:.4g} s{peak}"


def timings(geometry: Geometry, device: torch.device) -> Iterator[str]:
    projector = Projector(geometry)
    count = projector.depth.slices if projector.depth else 16
    images = random_phantoms(1, geometry.image_shape[0]).repeat(count, 1, 1).to(device)
    rays = add_noise(projector(images), 0.01)
    yield f"{geometry}\n  on {hardware(projector, device)}"
    yield f"  a projection and an adjoint: {measured(lambda: projector.adjoint(projector(images)), device)}"
    yield f"  50 iterations: {measured(lambda: solve(projector, rays, max_iterations=50, tolerance=0), device)}"
    yield f"  the default: {measured(lambda: reconstruct(projector, rays), device)}"


def report(device: torch.device, size: int) -> Iterator[str]:
    yield f"wtv {version('wtv')}, torch {torch.__version__}, Python {platform.python_version()}, {platform.platform()}"
    for name, geometry in scanners(size).items():
        with warnings.catch_warnings(record=True) as said:
            try:
                yield from timings(geometry, device)
            except Exception:  # Whatever goes wrong is what the report is for.
                yield f"{name} failed:\n{traceback.format_exc()}"
        yield from (f"  warning: {each.message}" for each in said)
    if device.type == "cuda":
        command = [sys.executable, "-m", "pytest", "-m", "cuda", "-q", "--tb=short"]
        yield subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu-report.txt"))
    parser.add_argument("--device", default="cuda", help="cpu gives the same timings to compare with")
    parser.add_argument("--size", type=int, default=128, help="a volume's side")
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        raise SystemExit("torch sees no GPU; see docs/speed.md for the build that it needs")
    with options.output.open("w", encoding="utf-8") as file:
        for line in report(torch.device(options.device), options.size):
            print(line, flush=True)
            print(line, file=file, flush=True)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
