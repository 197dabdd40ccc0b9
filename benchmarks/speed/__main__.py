"""Time wtv beside its peers: 256 x 256 pixels, 45 views, 512 cells, float32. Keep the machine otherwise idle."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import htc
from benchmarks.results import Results, parser_for
from benchmarks.speed.contests import iteration, projections, solvers
from benchmarks.speed.convergence import Race
from benchmarks.speed.rival import report_rival
from benchmarks.speed.timing import race
from wtv_torch import FanBeamGeometry, Projector, add_noise, prepare, random_phantoms, reconstruct
from wtv_torch.core.devices import choose_device
from wtv_torch.evaluation.plots import curves
from wtv_torch.io import write_scan

SIZES = {"base": (16, 128, 45), "slices": (160, 128, 45), "views": (16, 128, 450), "pixels": (16, 405, 45)}
WITHOUT_AVX512 = {"WTV_CFLAGS": "-mno-avx512f", "ATEN_CPU_CAPABILITY": "avx2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}
WTV = [sys.executable, "-m", "lightning_modules.cli"]


def probe(*arguments: object, **environment: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.speed.probe", *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)
    return json.loads(run.stdout.splitlines()[-1])


def with_scan(slices: int, size: int, measure: Callable[[list[str]], Any]) -> Any:
    """Apply `measure` to the arguments that reconstruct a new scan file."""
    projector = Projector(FanBeamGeometry.standard(size))
    sinograms = add_noise(projector(random_phantoms(slices, size)), 0.01)
    with tempfile.TemporaryDirectory() as folder:
        write_scan(Path(folder) / "scan.h5", projector.geometry, [{"sinogram": sinograms}])
        return measure(["reconstruct", f"{folder}/scan.h5", "-o", f"{folder}/out.h5"])


def cold_start(device: str, arguments: list[str]) -> dict[str, float]:
    def run(*words: str, **environment: str) -> None:
        subprocess.run([*WTV, *words], capture_output=True, check=True, env=os.environ | environment)

    def first_ever() -> None:
        with tempfile.TemporaryDirectory() as empty:
            run(*arguments, "--device", device, WTV_CACHE=empty, TRITON_CACHE_DIR=empty)

    contenders = {
        "`wtv --help`": lambda: run("--help"),
        "`python -c 'import torch'`": lambda: subprocess.run([sys.executable, "-c", "import torch"], check=True),
        "`wtv reconstruct`, one slice": lambda: run(*arguments, "--device", device),
        "the same, compiling its kernels first": first_ever,
    }
    return race(contenders, 3)


def report_speed(results: Results, device: str) -> None:
    problem = cache(lambda: Race(device))
    counts = results.get("iterations needed", lambda: problem().other_histories())
    counts = counts | {"wtv": results.get("iterations of wtv", lambda: problem().history(16, 300))}
    pairs = results.get("projections", lambda: projections(problem(), device))
    step = results.get("iteration", lambda: iteration(problem()))
    rates = results.get("solvers", lambda: solvers(problem(), device, counts["wtv"]["worst"]))
    narrow = {}
    if device == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512":
        narrow = results.get(
            "without AVX-512", partial(probe, **WITHOUT_AVX512), "contests", device, counts["wtv"]["worst"]
        )

    def cell(name: str, times: dict[str, float] = pairs) -> str:
        return f"{1000 * times[name]:.3g} ms, {times['ASTRA/1'] / times[name]:.1f}×" if name in times else "–"

    labels = {
        "auto": "wtv",
        "sparse": "wtv, `sparse` backend",
        "torch-radon": "torch-radon",
        "torchtomo": "torchtomo",
        "ASTRA": "ASTRA",
    }
    rows = [[label, cell(f"{key}/1"), cell(f"{key}/16")] for key, label in labels.items() if f"{key}/1" in pairs]
    if narrow:
        rows.insert(1, ["wtv, with AVX-512 off", cell("auto/1", narrow), cell("auto/16", narrow)])
    results.table(f"speed: projections on {device}", ["projector", "one slice", "a slice in a batch of 16"], rows)
    rows = [
        [label, f"{1000 * step[key]:.3g} ms", f"{step['iteration'] / step[key]:.2f}"]
        for key, label in (
            ("iteration", "an iteration of `solve`"),
            ("public", "`K.adjoint(K(x))`"),
            ("kernels", "the two projection kernels alone"),
        )
    ]
    results.table(f"speed: iteration on {device}", ["batch of 16", "time", "an iteration over it"], rows)

    contenders = {
        "wtv": ("wtv", rates["wtv"] / counts["wtv"]["worst"]),
        "ASTRA + NumPy, D scaled to the norm of K": ("scaled", rates["astra"]),
        f"the same, best step ratio (tau / sigma = {counts['balance'] ** 2:g})": ("tuned", rates["astra"]),
        "ODL's PDHG on ASTRA, best step ratio": ("tuned", rates["odl"]),
        "wtv, textbook steps": ("textbook", rates["textbook"]),
    }
    rows, lines = [], {}
    for label, (key, rate) in contenders.items():
        needed, over = counts[key]["worst"], "" if counts[key]["reached"] else "over "
        rows.append(
            [label, f"{over}{needed:.0f}", f"{over}{needed * rate:.3g} s", f"{over}{needed * rate / rates['wtv']:.0f}"]
        )
        lines[label] = (rate * np.array(counts[key]["iterations"])).tolist(), counts[key]["distances"]
    if narrow:
        needed = counts["scaled"]["worst"]
        cells = needed, f"{needed * narrow['astra']:.3g} s", f"{needed * narrow['astra'] / narrow['wtv']:.0f}"
        rows.insert(2, [f"the same, against wtv with AVX-512 off ({narrow['wtv']:.3g} s)", *map(str, cells)])
    results.table(f"speed: solvers on {device}", ["solver", "iterations", "time a slice", "over wtv's"], rows)
    results.figure(f"speed-{device}", curves, lines, "seconds a slice", "distance to the minimiser", "xy")


def report_memory(results: Results, device: str) -> None:
    rows = []
    for backend in "auto", "streaming":
        found = results.get(f"large/{backend}", probe, "project", device, 1, 512, 720, backend)
        rows.append(
            [f"forward + adjoint, 512 × 512, 720 views, 1024 cells, `{backend}` backend", f"{found['peak']:.0f} MiB"]
        )
    for slices in 100, 1000:
        found = results.get(
            f"volume/{slices}",
            with_scan,
            slices,
            128,
            lambda words: probe("command", device, *words, "--device", device),
        )
        rows.append([f"`wtv reconstruct` to HDF5, {slices} slices of 128 × 128", f"{found['peak']:.0f} MiB"])
    results.table(f"speed: memory on {device}", ["run", "peak of the whole process"], rows)

    grown = {name: results.get(f"growth/{name}", probe, "solve", device, *sizes) for name, sizes in SIZES.items()}
    rows = [
        [
            " × ".join(map(str, (slices, f"{size}²", views))),
            *(
                f"{grown[name][key]:{form}} {unit} ({grown[name][key] / grown['base'][key]:.1f}×)"
                for key, form, unit in (("seconds", ".2f", "s"), ("added", ".0f", "MiB"))
            ),
        ]
        for name, (slices, size, views) in SIZES.items()
    ]
    results.table(f"speed: growth on {device}", ["slices × pixels × views", "20 iterations", "memory added"], rows)
    starts = results.get("cold start", with_scan, 1, 256, partial(cold_start, device))
    results.table(
        f"speed: start on {device}", ["command", "time"], [[name, f"{time:.2f} s"] for name, time in starts.items()]
    )


def dense_scan() -> dict[str, float]:
    scan = htc.full_scan("ta")
    ready = prepare(scan.geometry, scan.read(device=choose_device())["sinogram"])
    result = reconstruct(Projector(ready.geometry), ready.sinogram, ray_weights=ready.ray_weights)
    return {"iterations": int(result.iterations), "converged": bool(result.converged)}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()
    results = Results.from_options(f"speed-{options.device}", options)
    report_speed(results, options.device)
    report_memory(results, options.device)
    if "WTV_DATA" in os.environ:
        found = results.get("dense scan", dense_scan)
        row = ["HTC 2022 ta, all 721 views", found["iterations"], "yes" if found["converged"] else "no"]
        results.table("speed: dense", ["scan", "iterations of the default", "converged"], [row])
        report_rival(Results.from_options("speed-svmbir", options))


if __name__ == "__main__":
    main()
