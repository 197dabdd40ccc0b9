"""The default against svmbir, the model-based library that a CPU user would pick: in time and in error.

Its system matrices take a minute each. They are kept in the folder that SVMBIR_CACHE names, if it is set.
"""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import svmbir
import torch
from torch import Tensor

from benchmarks import fair
from benchmarks.measured_scans import SCANS, by_hand, clamped_fbp
from benchmarks.results import Results, parser_for
from benchmarks.speed.timing import race
from wtv_torch import FanBeamGeometry, Geometry, Projector, prepare, reconstruct, relative_error
from wtv_torch.evaluation.metrics import scan_error

FIRST_TRY = {"sharpness": 4.0, "T": 0.016, "p": 1.1}
MOVES: dict[str, list[Callable[[float], float]]] = {
    "sharpness": [lambda value: value + 1, lambda value: value - 1],
    "T": [lambda value: value / 4, lambda value: value * 4],
    "p": [lambda value: max(value - 0.1, 1.0)],
}


@dataclass(frozen=True)
class Case:
    geometry: Geometry
    sinogram: Tensor
    reference: Tensor
    judge: Callable[[Tensor, Tensor], Tensor]

    def error(self, images: Tensor) -> float:
        return float(self.judge(images, self.reference[: len(images)]).mean())


@cache
def case(name: str) -> Case:
    if name == "Mayo":
        scan = fair.scan_of(fair.images_of("mayo")[0][1::2], 0.005, 0.0)
        assert scan.reference is not None
        return Case(scan.projector.geometry, scan.sinogram.cpu(), scan.reference.cpu(), relative_error)
    with tempfile.TemporaryDirectory() as folder:
        geometry, sinogram = by_hand(SCANS[name], Path(folder))
    views = slice(None, None, SCANS[name].every)
    return Case(geometry.select_views(views), sinogram[:, views], clamped_fbp(geometry, sinogram), scan_error)


def by_svmbir(scan: Case, folder: str, settings: dict[str, float], count: int | None = None) -> Tensor:
    geometry = scan.geometry
    # svmbir turns the other way, and its two beams start half a turn apart.
    beam: dict[str, Any] = {"center_offset": -geometry.detector_offset / geometry.detector_spacing}
    first = np.pi / 2 if isinstance(geometry, FanBeamGeometry) else -np.pi / 2
    if isinstance(geometry, FanBeamGeometry):
        distance = geometry.source_distance + geometry.detector_distance
        beam = {"geometry": "fan-flat", "dist_source_detector": distance, "magnification": geometry.magnification}
    images = svmbir.recon(
        scan.sinogram[:count].permute(1, 0, 2).contiguous().numpy(),
        first - np.array(geometry.angles),
        num_rows=geometry.image_shape[0],
        num_cols=geometry.image_shape[1],
        delta_channel=geometry.detector_spacing,
        delta_pixel=geometry.pixel_size,
        roi_radius=geometry.image_radius,
        b_interslice=0.0,
        num_threads=torch.get_num_threads(),
        svmbir_lib_path=folder,
        verbose=0,
        **beam | settings,
    )
    return torch.from_numpy(images.astype(np.float32))


def by_wtv(scan: Case) -> Tensor:
    ready = prepare(scan.geometry, scan.sinogram)
    options: dict[str, Any] = {"ray_weights": ready.ray_weights, "error": ready.error}
    return reconstruct(Projector(ready.geometry), ready.sinogram, **options).image


def best_settings(name: str, folder: str) -> dict[str, float]:
    """Each setting in turn walks downhill on the first slice, with its reference in hand, until none gains."""

    @cache
    def error(*values: float) -> float:
        return case(name).error(by_svmbir(case(name), folder, dict(zip(FIRST_TRY, values, strict=True)), 1))

    best, before = FIRST_TRY, None
    while best != before:
        before = best
        for key, moves in MOVES.items():
            for move in moves:
                while error(*(trial := best | {key: round(move(best[key]), 4)}).values()) < 0.995 * error(
                    *best.values()
                ):
                    best = trial
    return best


def measure(name: str, folder: str, best: dict[str, float]) -> dict[str, list[float]]:
    """Seconds a slice, and the error. svmbir's system matrix is on the disk before the clock starts."""
    scan, errors = case(name), {}
    runs = {
        "wtv, default": partial(by_wtv, scan),
        "svmbir, default": partial(by_svmbir, scan, folder, {}),
        "svmbir, best": partial(by_svmbir, scan, folder, best),
    }

    def judged(label: str) -> None:
        errors[label] = scan.error(runs[label]())

    by_svmbir(scan, folder, {"max_iterations": 1}, 1)
    by_wtv(scan)
    seconds = race({label: partial(judged, label) for label in runs}, 1, warm_up=False)
    return {label: [seconds[label] / len(scan.sinogram), errors[label]] for label in runs}


def report_rival(results: Results) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = os.environ.get("SVMBIR_CACHE", scratch)
        for name in "Mayo", "tooth":
            best = results.get(f"svmbir/settings/{name}", best_settings, name, folder)
            found = results.get(f"svmbir/{name}", measure, name, folder, best)
            for label, (seconds, error) in found.items():
                shown = ", ".join(f"{key} {value:g}" for key, value in best.items())
                ratio = found["svmbir, best"][0] / seconds
                rows.append(
                    [
                        name,
                        label.replace("best", f"best ({shown})"),
                        f"{error:.4f}",
                        f"{seconds:.2f} s",
                        f"{ratio:.1f}×",
                    ]
                )
    results.table("speed: svmbir", ["scan", "by", "error", "time a slice", "speed over svmbir's best"], rows)


if __name__ == "__main__":
    report_rival(Results("speed-svmbir", parser_for(__doc__).parse_args()))
