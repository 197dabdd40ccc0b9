"""What each automatic step gains where its fault is present, and what it does to measured scans."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import ndimage

from benchmarks import scans
from benchmarks.full_size import scans as full_size
from benchmarks.measured_scans import BINNED, UNBINNED
from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.draws import Draw
from benchmarks.scanners.judging import outcome
from wtv_torch.calibration import alignment, calibrate, descent, empty_views, floor, seam, search, strays
from wtv_torch.calibration.unknowns import restored
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.preprocessing import (
    air,
    cells,
    corrections,
    gains,
    grid,
    margins,
    mirror,
    motion,
    photons,
    rings,
    scatter,
    zingers,
)
from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.reconstruction import running, slices

SEEDS = [seed for seed in range(40000, 40060) if (each := draws.clean(seed)).beam != "cone" and each.kind != "wide"][:8]
METAL = 0.1
"""An attenuation that only the pins reach."""


@dataclass(frozen=True)
class Spoiled(Draw):
    """With what `Flaws` and `BLEMISHES` lack."""

    pins: int = 0
    scatter: float = 0.0
    shaded: int = 0
    stuck: int = 0
    """Cells side by side. The rings' correction would mend a lone one too."""
    dark: int = 0
    """Views in a row that got no beam. A lone one would be found as a stray too."""
    fading: float = 0.0
    repeats: bool = False
    bubble: bool = False
    """Whether the middle attenuates less than the medium through which the flat fields were taken."""

    def angles(self) -> np.ndarray:
        return super().angles() * self.views / (self.views - self.repeats)

    def ellipsoids(self) -> np.ndarray:
        random, others = np.random.default_rng(self.seed), super().ellipsoids()
        if self.bubble:
            others = np.r_[others, [[*others[0, :3], *0.3 * others[0, 3:6], 0, -2 * others[0, 7]]]]
        places = others[0, :2] + random.uniform(-0.5, 0.5, (self.pins, 2)) * others[0, 3:5].min()
        return np.r_[others, np.reshape([[*place, 0, 3, 3, 3, 0, 1.5] for place in places], (-1, 8))]

    def counts(self) -> np.ndarray:
        random = np.random.default_rng(self.seed)
        counts = super().counts() * np.linspace(1, 1 - self.fading, self.views, dtype=np.float32)[:, None]
        counts[..., self.cells // 3 :][..., : self.stuck] = self.photons
        counts[:, self.views // 3 :][:, : self.dark] = 1
        if not (self.shaded or self.scatter):
            return counts
        shares = np.where(np.arange(self.cells) < self.cells - self.shaded, 1 - self.scatter, 0.05)
        passed = random.binomial(counts.astype(int), shares) + random.poisson(self.scatter * self.photons, counts.shape)
        return passed.astype(np.float32)


@dataclass(frozen=True)
class Step:
    fault: dict[str, Any]
    """The fields of a draw that has it."""
    off: Callable[[], AbstractContextManager[Any]]
    finding: str
    """Words by which a job says that the step acted."""
    code: tuple[Any, ...]


def without_correction(name: str, idle: Callable[..., Any]) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: mock.patch.object(corrections, name, idle)


def no_rays(rays: Sinogram, *_: Any) -> torch.Tensor:
    return torch.zeros_like(rays.used)


def unchanged(rays: Sinogram, *_: Any) -> tuple[Sinogram, torch.Tensor]:
    return rays, no_rays(rays)


def without_air(*names: str) -> Callable[[], AbstractContextManager[Any]]:
    def idle(*arguments: Any) -> air.Air:
        found = air.find_air(*arguments)
        return replace(found, **{name: 0 * getattr(found, name) for name in names})

    return without_correction("find_air", idle)


def without_unknowns(*names: str) -> Callable[[], AbstractContextManager[Any]]:
    whole = alignment.unknowns_of
    return lambda: mock.patch.object(
        alignment, "unknowns_of", lambda rows: [each for each in whole(rows) if each not in names]
    )


def unapplied(name: str) -> Callable[[], AbstractContextManager[Any]]:
    """Fitted, but then left as it was given. Were it not fitted, other unknowns would stand in for it."""
    whole = alignment._obeying
    return lambda: mock.patch.object(
        alignment, "_obeying", lambda fit, given, free: restored(whole(fit, given, free), given, name)
    )


def on_own_grid() -> AbstractContextManager[Any]:
    return mock.patch.object(slices, "holding_geometries", lambda geometry, rays, _: [geometry] * len(rays))


def giving(name: str, nothing: Any) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: mock.patch.object(alignment, name, return_value=nothing)


def flawed(**sizes: Any) -> dict[str, Any]:
    return {"flaws": draws.Flaws(**sizes)}


STEPS = {
    "the axis": Step(flawed(offset=2.0), unapplied("offset"), "detector_offset", (descent, search)),
    "a panel's roll": Step(flawed(roll_deg=2.0) | {"beam": "cone"}, unapplied("roll"), "tilted", ()),
    "negative attenuation": Step({"bubble": True}, unapplied("lower_bound"), "negative", (running._with_layer,)),
    "a wide object": Step({"kind": "wide"}, on_own_grid, "is solved on", (grid,)),
    "shifted views": Step(flawed(jitter=1.0), without_unknowns("creep", "jitter"), "view_shifts", (motion,)),
    "a repeated last view": Step({"repeats": True}, giving("lost_views", 0), "arc_deg", (seam,)),
    "stray views": Step({"blemish": "torn views"}, giving("stray_views", []), "contradict all others", (strays,)),
    "empty views": Step(
        {"dark": 5},
        lambda: mock.patch.object(calibrate, "empty_views", return_value=[]),
        "show nothing",
        (empty_views,),
    ),
    "dead cells": Step(
        {"stuck": 3},
        without_correction("dead_cells", no_rays),
        "dead",
        (cells.dead_cells, cells._stuck, cells._falling_short),
    ),
    "shaded ends": Step({"shaded": 4}, without_correction("shaded_ends", no_rays), "collimator", (cells.shaded_ends,)),
    "few counts": Step(
        {"photons": 40}, without_correction("with_few_counts", unchanged), "few photons", (photons.with_few_counts,)
    ),
    "scatter": Step({"pins": 3, "scatter": 0.01}, giving("confirmed_floor", 0), "scatter", (scatter, floor)),
    "air": Step(flawed(air=0.1), without_air("level", "slope", "bow"), "air read", (air, margins)),
    "drift, of a flickering beam": Step(flawed(flicker=0.03), without_air("drift"), "beam drifted", ()),
    "drift, of a fading beam": Step({"fading": 0.2}, without_air("drift"), "beam drifted", ()),
    "rings": Step(
        {"blemish": "stripes"}, without_correction("without_rings", unchanged), "ring artefacts", (rings, gains, mirror)
    ),
    "zingers": Step({"blemish": "zingers"}, without_correction("zingers", no_rays), "zingers", (zingers,)),
}


def gain(step: Step) -> list[float]:
    """For each draw, the error without the step over that with it. Metal is left out of both."""
    ratios = []
    for seed in SEEDS:
        draw = Spoiled(**vars(draws.clean(seed)) | step.fault)
        judged = ~ndimage.binary_dilation(draw.truth() > METAL, iterations=3) if "pins" in step.fault else True
        error = outcome(draw, judged)["error"]
        with step.off():
            ratios.append(outcome(draw, judged)["error"] / error)
    return ratios


def measured(name: str, is_binned: bool) -> tuple[float, str]:
    """A job's error from about 45 views, and its findings."""
    if is_binned:
        image, found = scans.command.__wrapped__(name)
        return float(scan_error(image, scans.expert(name)[2]).mean()), " ".join(found["findings"])
    result = full_size.by_default(name, UNBINNED[name].every)
    assert result.image is not None
    return full_size.error_of(name, result.image), " ".join(result.findings)


by_default = cache(measured)


def effects(step: Step) -> dict[str, float]:
    """On each measured scan where the step acts, the error with it over that without."""
    ratios = {}
    for name, is_binned in [(name, True) for name in BINNED] + [(name, False) for name in UNBINNED]:
        error, findings = by_default(name, is_binned)
        if step.finding in findings:
            with step.off():
                ratios[name if is_binned else f"{name}, unbinned"] = error / measured(name, is_binned)[0]
    return ratios


def main() -> None:
    results, rows = Results("steps", parser_for(__doc__).parse_args()), []
    for name, step in STEPS.items():
        found, ratios = results.get(f"{name}/gain", gain, step), results.get(f"{name}/measured", effects, step)
        worst = max(ratios, key=ratios.get, default=None)
        acted = f"{min(ratios.values()):.2f} to {ratios[worst]:.2f} ({worst})" if worst else "never acts"
        lines = sum(len(inspect.getsourcelines(each)[0]) for each in step.code)
        rows.append([name, f"{np.median(found):.2f} ({min(found):.2f} to {max(found):.2f})", acted, lines or "shared"])
    results.table("steps", ["step", "gain", "on measured scans", "lines"], rows)


if __name__ == "__main__":
    main()
