"""Time wtv beside its peers: 256 x 256 pixels, 45 views, 512 cells, float32. Keep the machine otherwise idle."""

import itertools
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

from benchmarks.results import Results, parser_for
from benchmarks.speed import peers
from benchmarks.speed.convergence import LAM, Race
from benchmarks.speed.timing import race, repeated
from wtv_torch import BackendError, FanBeamGeometry, Projector, add_noise, random_phantoms
from wtv_torch.evaluation.plots import curves
from wtv_torch.io import write_scan
from wtv_torch.kernels.layout import pack

SIZES = {"base": (16, 128, 45), "slices": (160, 128, 45), "views": (16, 128, 450), "pixels": (16, 405, 45)}
WTV = [sys.executable, "-m", "lightning_modules.cli"]


def projections(problem: Race, device: str) -> dict[str, float]:
    """Seconds a slice for one projection and one adjoint."""
    geometry, images = problem.geometry, problem.truth
    forward, back = peers.astra_pair(geometry, device)
    tomo, plain = peers.torchtomo_projector(geometry, device), images[0].cpu().numpy()
    entries: dict[str, tuple[Callable[[], object], int]] = {"ASTRA/1": (lambda: back(forward(plain)), 1)}

    def both(project: Callable[[Any], Any], adjoint: Callable[[Any], Any], batch: torch.Tensor) -> Any:
        return adjoint(project(batch))

    for backend, count in itertools.product(("auto", "sparse", "torch-radon"), (1, 16)):
        projector = Projector(geometry, backend)
        try:
            projector.backend_for(images)
        except BackendError as error:
            print(error)
            continue
        entries[f"{backend}/{count}"] = (
            repeated(partial(both, projector, projector.adjoint, images[:count]), 5),
            5 * count,
        )
    for count in 1, 16:
        entries[f"torchtomo/{count}"] = partial(both, tomo, tomo.adjoint, images[:count, None]), count
    seconds = race({name: call for name, (call, _) in entries.items()}, 9)
    return {name: seconds[name] / slices for name, (_, slices) in entries.items()}


def iteration(problem: Race) -> dict[str, float]:
    """Seconds for a batch of 16: an iteration, and its projections with and without the change of layout."""
    projector, backend = problem.projector, problem.projector.backend_for(problem.truth)
    image, sinogram = (pack(tensor, 16, copy=True) for tensor in (problem.truth, problem.sinogram))
    spare = image.clone()

    def kernels() -> None:
        backend.project(image, sinogram)
        backend.backproject(sinogram, spare)

    public = repeated(lambda: projector.adjoint(projector(problem.truth)), 50)
    seconds = race(
        {
            "long": lambda: problem.solve(60),
            "short": lambda: problem.solve(10),
            "public": public,
            "kernels": repeated(kernels, 50),
        },
        7,
    )
    return {
        "iteration": (seconds["long"] - seconds["short"]) / 50,
        "public": seconds["public"] / 50,
        "kernels": seconds["kernels"] / 50,
    }


def solvers(problem: Race, device: str, needed: int) -> dict[str, float]:
    """wtv's seconds a slice for its whole solve, and the others' for one iteration."""
    geometry, pair = problem.geometry, peers.astra_pair(problem.geometry, device)
    odl = peers.odl_pdhg(geometry, problem.sinogram[0].cpu().numpy(), LAM, problem.norm, device)
    entries: dict[str, tuple[Callable[[], object], int]] = {
        "wtv": (lambda: problem.solve(needed), 16),
        "astra": (lambda: list(itertools.islice(problem.numpy_loop(pair, 0, 1.0), 8)), 8),
        "odl": (lambda: odl(8), 8),
        "textbook": (lambda: problem.solve(50, steps="textbook"), 50 * 16),
    }
    seconds = race({name: call for name, (call, _) in entries.items()}, 5)
    return {name: seconds[name] / share for name, (_, share) in entries.items()}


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
    counts = results.get("iterations needed", lambda: problem().histories())
    pairs = results.get("projections", lambda: projections(problem(), device))
    step = results.get("iteration", lambda: iteration(problem()))
    rates = results.get("solvers", lambda: solvers(problem(), device, counts["wtv"]["worst"]))

    def cell(name: str) -> str:
        return f"{1000 * pairs[name]:.3g} ms, {pairs['ASTRA/1'] / pairs[name]:.1f}×" if name in pairs else "–"

    labels = {
        "auto": "wtv",
        "sparse": "wtv, `sparse` backend",
        "torch-radon": "torch-radon",
        "torchtomo": "torchtomo",
        "ASTRA": "ASTRA",
    }
    rows = [[label, cell(f"{key}/1"), cell(f"{key}/16")] for key, label in labels.items() if f"{key}/1" in pairs]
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


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()
    results = Results.from_options(f"speed-{options.device}", options)
    report_speed(results, options.device)
    report_memory(results, options.device)


if __name__ == "__main__":
    main()
