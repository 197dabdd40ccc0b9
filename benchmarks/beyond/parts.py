"""What each hand-set part of the default earns, on images and scans that are not held back for a test."""

import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks import datasets, scans
from benchmarks.measured_scans import BINNED, SET_ASIDE
from benchmarks.results import Results, parser_for
from benchmarks.scanners.judging import quiet_job
from wtv_torch import Faults, Measurement
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.methods import pipeline
from wtv_torch.methods.table import METHODS
from wtv_torch.parameters.smooth_error import LEAST_SMOOTH_ERROR, shown_smooth_error
from wtv_torch.simulation.objects import random_object

COUNT = 6


def _default_with(**changes: Any) -> AbstractContextManager[Any]:
    return patch.dict(METHODS, auto=replace(METHODS["auto"], **changes))


def _only_shown() -> AbstractContextManager[Any]:
    return patch.object(
        pipeline, "allowed_smooth_error", lambda found, _: shown_smooth_error(found).clamp(min=LEAST_SMOOTH_ERROR)
    )


WITHOUT: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "nothing": nullcontext,
    "settling": partial(_default_with, settles_guess=False),
    "softening": partial(_default_with, softens_data=False),
    "the smooth error": partial(_default_with, knows_smooth_error=False),
    "its hidden part": _only_shown,
}


@cache
def simulation(name: str, *, is_faulty: bool) -> Measurement:
    torch.manual_seed(0)
    if name == "generated":
        images = torch.stack([random_object(512) for _ in range(COUNT)])
    else:
        images = datasets.validation_images(name, COUNT, 512)
    return datasets.fair_scan(images, 45, 0.005, Faults(hardening=0.15) if is_faulty else None).with_error()


def simulated(name: str, *, is_faulty: bool = False) -> list[float]:
    scan = simulation(name, is_faulty=is_faulty)
    return datasets.errors(scan, datasets.run(scan).image).tolist()


def measured() -> list[float]:
    errors = []
    for name in (name for name in BINNED if name not in SET_ASIDE):
        with tempfile.TemporaryDirectory() as folder:
            path, arguments = BINNED[name].files(Path(folder))
            image = quiet_job(path, **arguments, every=BINNED[name].every, slices=BINNED[name].slices).image
        assert image is not None
        errors.append(float(scan_error(image, scans.expert(name)[2]).mean()))
    return errors


SETS: dict[str, Callable[[], list[float]]] = {
    "chest": partial(simulated, "chest"),
    "generated objects": partial(simulated, "generated"),
    "the same, hardened": partial(simulated, "generated", is_faulty=True),
    "measured scans": measured,
}


def errors(part: str, title: str) -> list[float]:
    with WITHOUT[part]():
        return SETS[title]()


def main() -> None:
    results = Results.from_options("parts", parser_for(__doc__).parse_args())
    whole, *others = (
        np.array([results.get(f"{part}/{title}", errors, part, title) for title in SETS]) for part in WITHOUT
    )
    rows = [
        [part, *(f"{each.mean():.3f} ({each.max():.2f})" for each in found / whole)]
        for part, found in zip(list(WITHOUT)[1:], others, strict=True)
    ]
    results.table("parts", ["without", *SETS], rows)


if __name__ == "__main__":
    main()
