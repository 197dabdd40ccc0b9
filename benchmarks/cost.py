"""What preparing a scan and choosing its parameters cost, against the final solve."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from benchmarks.results import Results, parser_for
from wtv_torch import FanBeamGeometry, Faults, Projector, prepare, random_phantoms, reconstruct, simulate
from wtv_torch.methods.pipeline import Pipeline
from wtv_torch.methods.reconstruct import measure as checked
from wtv_torch.methods.reconstruct import resolve_method

BATCH = 16
Value = TypeVar("Value")


def timed(function: Callable[..., Value], *arguments: Any, **options: Any) -> tuple[Value, float]:
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def once(count: int) -> dict[str, float]:
    geometry, generator = FanBeamGeometry.standard(256, 45), torch.Generator().manual_seed(0)
    images, faults = random_phantoms(count, 512, seed=1), Faults(blur=0.6)
    sinogram = simulate(geometry, images, 0.005, fair=True, faults=faults, generator=generator)["sinogram"]
    ready, preparing = timed(prepare, geometry, sinogram)
    projector, seconds = Projector(ready.geometry), {"prepare": preparing, "error": 0.0, "pilot": 0.0, "solve": 0.0}
    for first in range(0, count, BATCH):
        measurement = checked(projector, ready.sinogram[first : first + BATCH])
        given = None if ready.error is None else ready.error[first : first + BATCH]
        informed, spent = timed(measurement.with_error, given)
        seconds["error"] += spent
        pipeline, spent = timed(Pipeline, informed, resolve_method(None, None))
        seconds["pilot"] += spent
        seconds["solve"] += timed(pipeline.run)[1]
    return seconds


def measure(count: int) -> dict[str, float]:
    reconstruct(Projector(FanBeamGeometry.standard(32, 20)), torch.zeros(20, 64))
    runs = [once(count) for _ in range(5 if count == 1 else 2)]
    return {name: min(run[name] for run in runs) for name in runs[0]}


def main() -> None:
    results = Results.from_options("cost", parser_for(__doc__).parse_args())
    rows = []
    for count in 1, 100:
        found = results.get(str(count), measure, count)
        choosing = found["prepare"] + found["error"]
        times = (f"{seconds:.2f}" for seconds in (choosing, found["pilot"], found["solve"]))
        rows.append([count, *times, f"{choosing / found['solve']:.2f}"])
    header = [
        "slices",
        "preparing and the error, s",
        "the pilot and the guess, s",
        "final solve, s",
        "the first over the last",
    ]
    results.table("cost", header, rows)


if __name__ == "__main__":
    main()
