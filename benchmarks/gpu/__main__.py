"""Tests and timings on a GPU. Each part is a process of its own, and writes each result as soon as it has it."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parent.parent.parent
SHARES = {
    "first-use": 2.0,
    "tests": 6.0,
    "wtv": 2.0,
    "torch-radon": 1.0,
    "leap": 1.5,
    "astra": 1.5,
    "solver": 2.0,
    "default": 4.0,
    "training": 2.0,
}
"""Of the time. What one part leaves goes to those after it."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(SHARES)} (default: all)")
    parser.add_argument("--output", type=Path, default=Path("gpu-report"), help="a folder, whose files are added to")
    parser.add_argument("--minutes", type=float, default=8.0, help="for all parts together (default: 8)")
    parser.add_argument("--rehearse", action="store_true", help="run on the CPU, at tiny sizes")
    options = parser.parse_args()
    if unknown := set(options.parts) - SHARES.keys():
        parser.error(f"unknown part {unknown.pop()}")
    options.output.mkdir(parents=True, exist_ok=True)
    left, end, failed = list(options.parts or SHARES), time.monotonic() + 60 * options.minutes, []
    while left:
        seconds = (end - time.monotonic()) * SHARES[left[0]] / sum(SHARES[part] for part in left)
        began, part = time.monotonic(), left.pop(0)
        outcome = _run(part, options.output.resolve(), seconds, rehearses=options.rehearse)
        line = f"{part}: {outcome} after {time.monotonic() - began:.0f} s"
        print(line, flush=True)
        with (options.output / "log.txt").open("a", encoding="utf-8") as log:
            print(line, file=log)
        failed += [part] * (outcome != "done")
    raise SystemExit(f"not done: {', '.join(failed)}; see {options.output}" if failed else 0)


def _run(part: str, folder: Path, seconds: float, *, rehearses: bool) -> str:
    """A peer may end its process on an error of CUDA's, and a kernel may hang."""
    command = [sys.executable, "-m", "benchmarks.gpu.parts", part, str(folder), "cpu" if rehearses else "cuda"]
    with (folder / "log.txt").open("a", encoding="utf-8") as log:
        process = subprocess.Popen(command, cwd=ROOT, stderr=log, env=os.environ | {"PYTHONUNBUFFERED": "1"})
        try:
            return f"failed with status {status}" if (status := process.wait(max(seconds, 0))) else "done"
        except subprocess.TimeoutExpired:
            for each in *psutil.Process(process.pid).children(recursive=True), process:
                each.kill()
            process.wait()
            return "out of time"


if __name__ == "__main__":
    main()
