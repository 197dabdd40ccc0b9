"""How many views an object needs: each method's error on fewer and fewer of a dense scan's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.io.sinograms import GeometryLike, Source, described, scan_of
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.reconstruct import run
from wtv_torch.jobs.request import Request
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.runner import Runner
from wtv_torch.jobs.scanner import reduced
from wtv_torch.jobs.settings import Settings
from wtv_torch.jobs.wording import as_keywords, errors_for_callers

LADDER = 15, 22, 30, 45, 60, 90, 120, 180, 240
METHODS = {"FBP": "fbp", "TV": "tv", "default": None}


@dataclass(frozen=True)
class ViewsCurve:
    """Errors against views.

    Attributes:
        views: How many were used, rising.
        errors: For "FBP", "TV" and "default", the relative error from each count, within the field of view.
        against: What the images were compared with.
        warnings: What is wrong with the scan.
    """

    views: list[int]
    errors: dict[str, list[float]]
    against: str
    warnings: list[str]

    def views_to_match(self, method: str) -> list[float | None]:
        """How many views this method needs for each of the default's errors; None beyond those that were tried."""
        best = np.minimum.accumulate(self.errors[method])
        found = np.exp(np.interp(-np.log(self.errors["default"]), -np.log(best), np.log(self.views), np.nan, np.nan))
        return [None if np.isnan(views) else float(views) for views in found]


def views_curve(
    scan: Source, *, geometry: GeometryLike | None = None, views: Sequence[int] | None = None, **settings: Any
) -> ViewsCurve:
    """What `wtv views` finds. The arguments are those of `reconstruct_scan`; `slices` is the middle one if left out.

    `views` is about how many to try, since every Nth view is kept. The images are compared with the scan's true ones if
    it has any, and else with the FBP of all views, whose own noise and faults are a floor under every error.
    """
    with errors_for_callers():
        return curve_of(scan, geometry, views, settings, Console(None, as_keywords))


def curve_of(
    source: Source, geometry: GeometryLike | None, views: Sequence[int] | None, given: dict[str, Any], console: Console
) -> ViewsCurve:
    if stated := [name for name in ("method", "model", "lam", "eta", "p", "dry_run") if given.get(name)]:
        raise InputError(f"the curve is of FBP, TV and the default, with nothing set; leave out {stated[0]}")
    settings = Settings.of(**given)
    dense = reduced(scan_of(source, described(geometry), settings.reading)[0], settings)
    total, numbers = dense.geometry.views, dense.numbers(settings.chosen)
    steps = {round(total / whole_number("--views", count)) for count in views or LADDER if 1.5 * count <= total}
    if not steps or (views and 1.5 * max(views) > total):
        raise InputError(f"{dense.path}: it has {total} views, and a curve needs about twice the most that it tries")
    if settings.chosen == slice(None):
        numbers = numbers[len(numbers) // 2 :][:1]
    given = given | {"slices": slice(numbers.start, numbers.stop, numbers.step)}

    def job(scanner: GeometryLike | None, told: Console, **changes: Any) -> tuple[ScanResult, Tensor]:
        result = run(Request.of(source, None, scanner, Settings.of(**given | changes), Runner(), told))
        assert result is not None
        assert result.image is not None
        return result, result.image

    whole, reference = job(geometry, console, method="fbp")
    is_true = dense.reference is not None and dense.reference.shape[1:] == reference.shape[1:]
    if dense.reference is not None and is_true:
        reference = torch.from_numpy(dense.reference.select(numbers)[:])
    # The scanner as all views show it, or each image would lie in a slightly different place.
    scanner, counts = yaml.safe_load(whole.geometry_file), []
    errors: dict[str, list[float]] = {name: [] for name in METHODS}
    for step in sorted(steps, reverse=True):
        counts.append(len(range(0, total, step)))
        console.say(f"From {counts[-1]} views")
        for name, method in METHODS.items():
            quiet = Console(None, as_keywords)
            quiet.warns = False
            image = job(scanner, quiet, method=method, every=settings.every * step, estimate_offset=False)[1]
            errors[name].append(float(scan_error(image.clamp(min=0), reference.clamp(min=0), whole=True)))
    return ViewsCurve(counts, errors, "the true images" if is_true else f"the FBP of all {total} views", whole.warnings)
