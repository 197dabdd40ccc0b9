"""Training with no ground truth: all of a scan's views make the target for a few of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_modules.data.base import ScanDataModule, as_list, choose, expanded, of_slices
from wtv_torch import Geometry, InputError, Measurement, Projector, Scan, Settings, reconstruct
from wtv_torch.calibration.plan import stacked
from wtv_torch.core.devices import choose_device
from wtv_torch.core.validation import whole_number
from wtv_torch.io.sinograms import described, scan_of
from wtv_torch.jobs.scanner import ContradictionError, planned, reduced
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.parameters.error import estimate_error

VALIDATION_FRACTION = 0.15


@dataclass(frozen=True)
class Pair:
    """One prepared slice of all views, on the CPU, and its image."""

    geometry: Geometry
    rays: dict[str, Tensor]
    target: Tensor


class MeasuredDataModule(ScanDataModule):
    """Pairs subsets of measured views with the reconstruction from all views.

    Each scan is read, fitted and corrected as a job does it.

    Args:
        scans: Densely sampled scans: files, in whose names environment variables are expanded, or tensors.
        validation_scans: Further ones to validate and tune on. Left out, the last of `scans` is kept for that; or the
            last slices, if there is only one.
        geometry: For scans that hold none: a file, a `Geometry` or a dict of the file's keys.
        every: Keep one view in this many, from a random first one; or a list to draw from.
        target_method: How to reconstruct the targets.
        batch_size: Slices a step, at most: those that share the first one's scanner.
        steps_per_epoch: Left out, an epoch is one pass.
        seed: Fixes the validation scans.
        credit: The source of the scans, for the model file.
        target_iterations: The most that a target takes. The object settles long before the corners that few rays cross.
        settings: Keywords of `reconstruct_scan` on reading and preparing, such as flat, axes, bin and slices.
    """

    def __init__(
        self,
        scans: list[Any],
        validation_scans: list[Any] | None = None,
        geometry: Any = None,
        every: int | list[int] = 16,
        target_method: str = "tv",
        batch_size: int = 4,
        steps_per_epoch: int | None = 200,
        seed: int = 0,
        credit: str = "",
        target_iterations: int = 100,
        settings: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.settings = Settings.of(**settings or {})
        sources = [expanded(each) if isinstance(each, str) else each for each in (*scans, *(validation_scans or ()))]
        opened = (scan_of(source, described(geometry), self.settings.reading)[0] for source in sources)
        self.scans = [reduced(scan, self.settings) for scan in opened]
        counts = [len(scan.numbers(self.settings.chosen)) for scan in self.scans]
        training = sum(counts[: len(scans) - (not validation_scans)])
        if len(sources) == 1:
            training = counts[0] - max(round(VALIDATION_FRACTION * counts[0]), 1)
        if not training:
            raise InputError("training needs two scans or slices at least: one is kept for validation")
        self.training_indices, self.validation_indices = list(range(training)), list(range(training, sum(counts)))
        self.every = [whole_number("every", step, 2) for step in as_list(every)]
        views = min(of_slices(scan.geometry).views for scan in self.scans)
        if not self.every or 2 * max(self.every) > views:
            raise InputError(f"every must leave at least two of the {views} views, got {every}")
        self.target_method, self.credit = target_method, credit
        self.target_iterations = whole_number("target_iterations", target_iterations)
        self._pairs: list[Pair] = []
        self._errors: dict[tuple[int, int], Tensor] = {}

    def setup(self, stage: str | None = None) -> None:
        device = self.trainer.strategy.root_device if self.trainer else choose_device()
        self._pairs = self._pairs or [pair for scan in self.scans for pair in self._prepared(scan, device)]

    def measure(self, indices: list[int], device: torch.device, turn: int | None) -> Measurement:
        geometry, step = self._pairs[indices[0]].geometry, choose(self.every, turn)
        indices = [index for index in indices if self._pairs[index].geometry == geometry]
        views, pairs = slice(int(torch.randint(step, ())), None, step), [self._pairs[index] for index in indices]
        rays = stacked(
            {name: each[:, views].to(device).contiguous() for name, each in pair.rays.items()} for pair in pairs
        )
        targets = torch.cat([pair.target for pair in pairs]).to(device)
        errors = torch.cat([self._error(index, step, device) for index in indices])
        projector = Projector(geometry.select_views(views))
        return Measurement(projector, rays["sinogram"], rays.get("ray_weights"), targets).with_error(errors)

    def describe(self) -> dict[str, Any]:
        geometry = self.scans[0].geometry
        return {
            "data": self.credit or "measured scans",
            "training_images": len(self.training_indices),
            "image_shape": geometry.image_shape,
            "views": [-(-geometry.views // step) for step in self.every],
            "targets": f"{self.target_method} from {geometry.views} views",
        }

    def _prepared(self, scan: Scan, device: torch.device) -> list[Pair]:
        read, plan = planned(scan, self.settings, device)
        if plan.contradictions:
            raise InputError(f"{scan.path}: {ContradictionError(plan)}")
        pairs = []
        # So many views leave little to the penalty.
        options: dict[str, Any] = {"error": 0.0, "max_iterations": self.target_iterations, "check": False}
        for number in scan.numbers(self.settings.chosen):
            ready = plan.sample(read, [number], device)[0]
            rays: dict[str, Any] = {name: ready[name] for name in ("sinogram", "ray_weights") if name in ready}
            with full_precision(rays["sinogram"]):
                result = reconstruct(plan.projector, method=self.target_method, **options | rays)
            pairs.append(Pair(plan.geometry, {name: each.cpu() for name, each in rays.items()}, result.image.cpu()))
        return pairs

    def _error(self, index: int, step: int, device: torch.device) -> Tensor:
        """Found once for each slice and step, since it costs more than the rest of a batch."""
        if (index, step) not in self._errors:
            pair = self._pairs[index]
            rays = {name: each[:, ::step].to(device) for name, each in pair.rays.items()}
            with full_precision(rays["sinogram"]):
                projector = Projector(pair.geometry.select_views(slice(None, None, step)))
                self._errors[index, step] = estimate_error(projector, **rays)
        return self._errors[index, step].to(device)
