"""Training with no ground truth: all of a scan's views make the target for a few of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_modules.data.base import ScanDataModule, as_list, choose, expanded, of_slices
from wtv_torch import InputError, Measurement, Projector, reconstruct
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.core.validation import whole_number
from wtv_torch.io.sinograms import open_scan
from wtv_torch.operators.projector import full_precision
from wtv_torch.parameters.error import estimate_error


class MeasuredDataModule(ScanDataModule):
    """Pairs subsets of measured views with the reconstruction from all views.

    Args:
        scans: Files of densely sampled scans, all of one geometry; environment variables in them are expanded.
        validation_scans: Further files to validate and tune on. Left out, the last of `scans` is kept for that.
        geometry: A geometry file, for scans that hold none.
        every: Keep one view in this many, from a random first one; or a list to draw from.
        target_method: How to reconstruct the targets.
        batch_size: Slices a step.
        steps_per_epoch: Left out, an epoch is one pass.
        seed: Fixes the validation scans.
        credit: The source of the scans, for the model file.
        target_iterations: The most that a target takes. The object settles long before the corners that few rays cross.
    """

    def __init__(
        self,
        scans: list[str],
        validation_scans: list[str] | None = None,
        geometry: str | None = None,
        every: int | list[int] = 16,
        target_method: str = "tv",
        batch_size: int = 4,
        steps_per_epoch: int | None = 200,
        seed: int = 0,
        credit: str = "",
        target_iterations: int = 100,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        training, validation = (scans, validation_scans) if validation_scans else (scans[:-1], scans[-1:])
        if not training:
            raise InputError("training needs two scans or more: one is kept for validation")
        self.scans = [open_scan(expanded(path), geometry) for path in (*training, *validation)]
        self.geometry = of_slices(self.scans[0].geometry)
        for scan in self.scans:
            if scan.geometry != self.geometry:
                raise InputError(f"{scan.path}: its geometry differs from that of {self.scans[0].path}")
        self.every = [whole_number("every", step, 2) for step in as_list(every)]
        if not self.every or 2 * max(self.every) > self.geometry.views:
            raise InputError(f"every must leave at least two of the {self.geometry.views} views, got {every}")
        self.target_method, self.credit = target_method, credit
        self.target_iterations = whole_number("target_iterations", target_iterations)
        count = sum(map(len, self.scans[: len(training)]))
        self.training_indices = list(range(count))
        self.validation_indices = list(range(count, sum(map(len, self.scans))))
        self._slices = [scan.read(slice(index, index + 1)) for scan in self.scans for index in range(len(scan))]
        self._targets: list[Tensor] = []
        self._errors: dict[tuple[int, int], Tensor] = {}

    def setup(self, stage: str | None = None) -> None:
        if not self._targets:
            self._add_targets(self.trainer.strategy.root_device if self.trainer else choose_device())

    def measure(self, indices: list[int], device: torch.device, turn: int | None) -> Measurement:
        step = choose(self.every, turn)
        views = slice(int(torch.randint(step, ())), None, step)
        batch = {name: values[:, views].contiguous() for name, values in self._stack(indices, device).items()}
        targets = torch.stack([self._targets[index] for index in indices]).to(device)
        projector = Projector(self.geometry.select_views(views))
        errors = torch.cat([self._error(index, step, device) for index in indices])
        return Measurement(projector, batch["sinogram"], batch.get("ray_weights"), targets).with_error(errors)

    def describe(self) -> dict[str, Any]:
        return {
            "data": self.credit or "measured scans",
            "training_images": len(self.training_indices),
            "image_shape": self.geometry.image_shape,
            "views": [-(-self.geometry.views // step) for step in self.every],
            "targets": f"{self.target_method} from {self.geometry.views} views",
        }

    def _error(self, index: int, step: int, device: torch.device) -> Tensor:
        """Found once for each slice and step, since it costs more than the rest of a batch."""
        if (index, step) not in self._errors:
            batch = {name: values[:, ::step] for name, values in self._stack([index], device).items()}
            with full_precision(batch["sinogram"]):
                projector = Projector(self.geometry.select_views(slice(None, None, step)))
                self._errors[index, step] = estimate_error(projector, **batch)
        return self._errors[index, step].to(device)

    def _add_targets(self, device: torch.device) -> None:
        projector, step = Projector(self.geometry), fitting_batch_size(self.geometry, device)
        for first in range(0, len(self._slices), step):
            batch = self._stack(range(len(self._slices))[first : first + step], device)
            with full_precision(batch["sinogram"]):
                result = reconstruct(
                    projector,
                    batch["sinogram"],
                    self.target_method,
                    ray_weights=batch.get("ray_weights"),
                    # So many views leave little to the penalty.
                    error=0.0,
                    check=False,
                    max_iterations=self.target_iterations,
                )
            self._targets.extend(result.image.cpu())

    def _stack(self, indices: Sequence[int], device: torch.device) -> dict[str, Tensor]:
        names = ["sinogram", *(["ray_weights"] if all(scan.ray_weights for scan in self.scans) else [])]
        return {name: torch.cat([self._slices[index][name] for index in indices]).to(device) for name in names}
