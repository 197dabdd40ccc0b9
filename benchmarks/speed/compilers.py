"""The default's time with the system's compiler and OpenMP, and with no compiler on the PATH."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.full_size import objects
from benchmarks.results import Results, parser_for
from benchmarks.scanners.draws import Draw
from benchmarks.scanners.judging import quiet_job


def timed_jobs() -> None:
    """Print each job's best time of three, and how much longer the first took, which compiles."""
    sinogram, cone = (
        objects.chords(objects.ellipses(), objects.scanner(384, 90)),
        Draw(0, "cone", "full turn", "round", 60, 10**4, 4),
    )
    counts, projections = objects.counted(sinogram.expand(8, -1, -1), 10**4)[0], cone.counts()
    parallel = {"beam": "parallel", "arc_deg": 180}
    for scan, geometry in (counts[:1], parallel), (counts, parallel), (projections, cone.description()):
        seconds = []
        for _ in range(3):
            started = time.perf_counter()
            quiet_job(scan, geometry=geometry, flat=10**4)
            seconds.append(time.perf_counter() - started)
        print(min(seconds), seconds[0] - min(seconds))


def measure(path: str) -> list[list[float]]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PATH": path, "WTV_CACHE": cache, "CC": "", "OMP_NUM_THREADS": "2"}
        words = [sys.executable, "-c", "from benchmarks.speed.compilers import timed_jobs; timed_jobs()"]
        lines = subprocess.run(words, env=environment, check=True, capture_output=True, text=True).stdout
    return [[float(word) for word in line.split()] for line in lines.splitlines()]


def main() -> None:
    results = Results.from_options("speed-compilers", parser_for(__doc__).parse_args())
    system, packaged = results.get("system", measure, os.environ["PATH"]), results.get("packaged", measure, "")
    names = "one slice of 384 pixels, 90 views", "eight such slices", "a cone of 40 × 56 × 56, 60 views"
    rows = [
        [name, f"{own[0]:.2f}", f"{other[0]:.2f} ({other[0] / own[0]:.2f})", f"{own[1]:.0f}; {other[1]:.0f}"]
        for name, own, other in zip(names, system, packaged, strict=True)
    ]
    results.table("speed: compilers", ["job", "gcc, s", "ziglang, s", "more on first use, s"], rows)


if __name__ == "__main__":
    main()
