"""One measurement in a process of its own, so that its peak memory and its start-up are its own."""

import json
import resource
import sys
import time
from pathlib import Path

import torch

from benchmarks.speed.timing import race
from wtv_torch import FanBeamGeometry, Projector, add_noise, random_phantoms, solve


def peak_mib(device: str) -> float:
    if device == "cuda":
        return torch.cuda.max_memory_allocated() / 2**20
    status = Path("/proc/self/status")
    # On Linux, getrusage would report the parent's peak if that was higher.
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(task: str, device: str, *arguments: str) -> dict[str, float]:
    before, started = peak_mib(device), time.perf_counter()
    if task == "command":
        from lightning_modules.cli import main as wtv

        assert wtv(arguments) == 0
        return {"seconds": time.perf_counter() - started, "peak": peak_mib(device)}
    if task == "contests":
        from benchmarks.speed.contests import Race, projections, solvers

        problem = Race(device)
        pairs = projections(problem, device, all_peers=False)
        return pairs | solvers(problem, device, int(arguments[0]), all_peers=False)
    slices, size, views = map(int, arguments[:3])
    projector = Projector(FanBeamGeometry.standard(size, views), *arguments[3:])
    images = random_phantoms(slices, size).to(device)
    if task == "project":
        projector.adjoint(projector(images)).sum().item()
        seconds = time.perf_counter() - started
    else:
        sinogram = add_noise(projector(images), 0.01)
        seconds = race({task: lambda: solve(projector, sinogram, max_iterations=20, tolerance=0)}, 3)[task]
    return {"seconds": seconds, "peak": peak_mib(device), "added": peak_mib(device) - before}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
