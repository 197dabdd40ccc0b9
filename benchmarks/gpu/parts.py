"""One part of the report, in this process: `python -m benchmarks.gpu.parts PART FOLDER DEVICE`."""

import importlib
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from torch import Tensor

from benchmarks.gpu import operators
from benchmarks.gpu.bench import Bench, Figures
from benchmarks.gpu.cases import cases
from benchmarks.gpu.libraries import LIBRARIES
from wtv_torch import BackendWarning, InputError
from wtv_torch.core.devices import choose_device

NETWORKS = {
    "U-Net": "--model.channels=[16,32] --data.size={side}",
    "unrolled": '--model.widths=[16,32] --data.sources={{"generated":1}} --data.sizes=[{side}] --data.blind=true',
}


def run_tests(bench: Bench, *selection: str) -> Figures:
    """Jobs and commands take the GPU by themselves. Each verdict is in tests.txt as soon as it is known."""
    workers = 0 if bench.is_rehearsal else min(os.cpu_count() or 1, 12)
    command = [sys.executable, "-m", "pytest", "-v", "--tb=short", "--continue-on-collection-errors", f"-n={workers}"]
    with (log := bench.folder / "tests.txt").open("a", encoding="utf-8") as file:
        status = subprocess.run([*command, *selection], stdout=file, stderr=file, check=False).returncode
    bench.has_failed |= bool(status)
    return {"status": status, "summary": log.read_text("utf-8").splitlines()[-1].strip("= ")}


def run_library(bench: Bench, library: str) -> None:
    try:
        importlib.import_module(LIBRARIES[library][0])
    except (ImportError, OSError) as error:
        bench.record(library, "all", dict, {"skipped": f"it does not import: {error}"})
        return
    for name, case in cases(tiny=bench.is_rehearsal).items():
        bench.record(library, name, operators.timed_operators, bench, library, case)
        if library == "wtv":
            bench.record("floor", name, operators.floor, bench, case)


def run(part: str, bench: Bench, scratch: Path) -> None:
    scanners = cases(tiny=bench.is_rehearsal)
    if part in LIBRARIES:
        run_library(bench, part)
    elif part == "tests":
        bench.record(part, "those that need CUDA", run_tests, bench, "tests/kernels", "-m", "cuda")
        others = ["tests/core/test_memory.py"] if bench.is_rehearsal else ["-m", "not cuda", "--dist=worksteal"]
        bench.record(part, "the others", run_tests, bench, *others)
    elif part == "first-use":
        os.environ |= {"TRITON_CACHE_DIR": str(scratch), "WTV_CACHE": str(scratch)}
        for name in "fan, 32 of 256 from 45", "cone, 256 from 90", "helix, 256 from 180":
            bench.record(part, name, operators.first_use, bench, scanners[name], scratch)
    elif part == "solver":
        for name, case in scanners.items():
            bench.record(part, name, operators.timed_solver, bench, case)
    else:
        from benchmarks.gpu import jobs  # Lightning takes seconds to import.

        shown: list[dict[str, Tensor]] = []
        for name, scan, settings in jobs.scans(bench, scratch) if part == "default" else ():
            bench.record(part, name, jobs.compared_job, bench, name, scan, settings, shown)
        for name, flags in NETWORKS.items() if part == "training" else ():
            bench.record(part, name, jobs.trained_and_predicted, bench, flags)


def main(part: str, folder: str, device: str) -> None:
    # A figure from a slower backend would pass for that of the fast one.
    warnings.simplefilter("error", BackendWarning)
    try:
        bench = Bench(Path(folder), choose_device(device))
    except InputError as error:
        raise SystemExit(str(error)) from None
    with tempfile.TemporaryDirectory() as scratch:
        run(part, bench, Path(scratch))
    raise SystemExit(bench.has_failed)


if __name__ == "__main__":
    main(*sys.argv[1:])
