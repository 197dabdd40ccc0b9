"""From a finished training run to a model file."""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.utilities import move_data_to_device, rank_zero_info

from lightning_modules.data.base import ScanDataModule
from wtv_torch import Measurement
from wtv_torch.core.outputs import check_output
from wtv_torch.core.validation import whole_number
from wtv_torch.networks import Model, save_model
from wtv_torch.networks.unrolled_model import AnyModel
from wtv_torch.reconstruction.reconstruct import resolve_method
from wtv_torch.reconstruction.rule_fit import grid_search


class ExportModel(lightning.Callback):
    """When training ends, tunes lam and eta on validation images and writes the model file.

    Args:
        path: The file to write; left out, model.safetensors in the trainer's default_root_dir.
        method: The method that the model runs by default: net-wl1, or that of its initial model. net-wl1 is always
            tuned; net-directional is if it is that method, or if the model has several passes.
        tuning_batches: How many validation batches to tune on; with 0 each method keeps its general rule.
        mirrors: Have the model average over four mirror images: a little better, and four times the network's cost.
        overwrite: Replace a model file that exists.
    """

    def __init__(
        self,
        path: str | None = None,
        method: Literal["net-wl1", "net-anchored", "net-directional", "net-robust"] | None = None,
        tuning_batches: int = 2,
        mirrors: bool | None = None,
        overwrite: bool = False,
    ) -> None:
        self.path = path
        self.method = method
        self.tuning_batches = whole_number("tuning_batches", tuning_batches, 0)
        self.mirrors = mirrors
        self.overwrite = overwrite

    def path_for(self, trainer: lightning.Trainer) -> Path:
        return Path(self.path or Path(trainer.default_root_dir) / "model.safetensors")

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        if stage == "fit":
            check_output(self.path_for(trainer), overwrite=self.overwrite)

    def on_fit_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
            return
        model, data = pl_module.model, getattr(trainer, "datamodule", None)
        assert isinstance(model, AnyModel)
        path, training = self.path_for(trainer), {"steps": trainer.global_step}
        if isinstance(data, ScanDataModule):
            training = data.describe() | training | {"batch_size": data.batch_size}
        model.info = replace(model.info, training=training)
        if isinstance(model, Model):
            mirrors = model.info.mirrors if self.mirrors is None else self.mirrors
            model.info = replace(model.info, mirrors=mirrors, method=self.method or model.info.method)
        # Saved before tuning too, so that an interruption loses no training.
        save_model(model, path, overwrite=self.overwrite)
        if isinstance(model, Model) and (batches := self._tuning_scans(trainer, pl_module)):
            rank_zero_info("Tuning lam and eta on validation images")
            calibrate_model(model, batches)
            if model.info.method == "net-directional" or model.info.passes > 1:
                calibrate_model(model, batches, "net-directional")
            save_model(model, path, overwrite=True)
        rank_zero_info(f"Wrote {path}")

    def _tuning_scans(self, trainer: lightning.Trainer, module: Any) -> list[Measurement]:
        data, device = getattr(trainer, "datamodule", None), trainer.strategy.root_device
        if isinstance(data, ScanDataModule):
            return [data.validation_batch(turn, device) for turn in range(self.tuning_batches)]
        batches = islice(trainer.val_dataloaders or (), self.tuning_batches)
        return [scan for batch in batches for scan in module.measurements(move_data_to_device(batch, device))]


@torch.no_grad()
def calibrate_model(model: Model, measurements: list[Measurement], method: str = "net-wl1") -> None:
    # A wide grid on one batch finds the region, and a narrow one on all of them settles the slopes.
    for batches, lams, etas in (measurements[:1], 5, 3), (measurements, 3, 3):
        found = grid_search(batches, resolve_method(method, model), lams, etas)
        model.info = replace(model.info, rules=model.info.rules | {method: found.best_rule()})
    rank_zero_info(f"Validation RE of {method}: {found.errors_of(model.info.rules[method]).mean():.4f}")
