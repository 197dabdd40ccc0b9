"""Training with no ground truth: all of a scan's views make the target for a few of them."""

import os
from typing import Any

import torch
from torch import Tensor

from lightning_modules.data.base import ScanDataModule, as_list, choose
from wtv_torch import InputError, Measurement, Projector, reconstruct
from wtv_torch.devices import choose_device, fitting_batch_size
from wtv_torch.io.scan import Scan
from wtv_torch.io.sinograms import open_scan
from wtv_torch.projector import full_precision
from wtv_torch.validation import whole_number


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
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        training, validation = (scans, validation_scans) if validation_scans else (scans[:-1], scans[-1:])
        if not training:
            raise InputError("training needs two scans or more: one is kept for validation")
        self.scans = [open_scan(os.path.expandvars(path), geometry) for path in (*training, *validation)]
        self.geometry = self.scans[0].geometry
        for scan in self.scans:
            if scan.geometry != self.geometry:
                raise InputError(f"{scan.path}: its geometry differs from that of {self.scans[0].path}")
        self.every = [whole_number("every", step, 2) for step in as_list(every)]
        if not self.every or 2 * max(self.every) > self.geometry.views:
            raise InputError(f"every must leave at least two of the {self.geometry.views} views, got {every}")
        self.target_method, self.credit = target_method, credit
        count = sum(map(len, self.scans[: len(training)]))
        self.training_indices = list(range(count))
        self.validation_indices = list(range(count, sum(map(len, self.scans))))
        self._slices: list[dict[str, Tensor]] = []

    def setup(self, stage: str | None = None) -> None:
        if not self._slices:
            device = self.trainer.strategy.root_device if self.trainer else choose_device()
            projector = Projector(self.geometry)
            self._slices = [found for scan in self.scans for found in self._with_targets(scan, projector, device)]

    def measure(self, indices: list[int], device: torch.device, turn: int | None) -> Measurement:
        step = choose(self.every, turn)
        views = slice(int(torch.randint(step, ())), None, step)
        batch = {name: torch.stack([self._slices[i][name] for i in indices]).to(device) for name in self._slices[0]}
        weights = batch["ray_weights"][:, views] if any(scan.ray_weights for scan in self.scans) else None
        projector = Projector(self.geometry.select_views(views))
        return Measurement(projector, batch["sinogram"][:, views].contiguous(), weights, batch["reference"])

    def describe(self) -> dict[str, Any]:
        return {
            "data": self.credit or "measured scans",
            "training_images": len(self.training_indices),
            "image_shape": self.geometry.image_shape,
            "views": [-(-self.geometry.views // step) for step in self.every],
            "targets": f"{self.target_method} from {self.geometry.views} views",
        }

    def _with_targets(self, scan: Scan, projector: Projector, device: torch.device) -> list[dict[str, Tensor]]:
        slices = []
        step = fitting_batch_size(self.geometry, device)
        for first in range(0, len(scan), step):
            batch = scan.read(slice(first, first + step), device)
            sinogram, weights = batch["sinogram"], batch.get("ray_weights")
            with full_precision(sinogram):
                target = reconstruct(projector, sinogram, self.target_method, ray_weights=weights).image
            arrays = sinogram, torch.ones_like(sinogram) if weights is None else weights, target
            names = "sinogram", "ray_weights", "reference"
            slices += [dict(zip(names, row, strict=True)) for row in zip(*(a.cpu() for a in arrays), strict=True)]
        return slices
