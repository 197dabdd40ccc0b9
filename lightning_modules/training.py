"""Training the network that makes the guess."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import lightning
import torch
from torch import Tensor

from lightning_modules.data.base import LazyBatch
from lightning_modules.metrics import SliceMetrics
from lightning_modules.muon import Muon
from lightning_modules.pairs import training_pairs
from lightning_modules.replay import ReplayPool, random_crop
from lightning_modules.seeding import reseed
from wtv_torch import InputError, Measurement, gradient_magnitude, load_model, relative_error
from wtv_torch.core.errors import unknown_name
from wtv_torch.core.validation import finite_number, whole_number
from wtv_torch.networks import Model, ModelInfo, ResidualUNet
from wtv_torch.networks.losses import LOSSES


class TrainingModule(lightning.LightningModule):
    """Trains a Net, a GNet, or a network on both losses.

    Args:
        loss: "image" (Net), "gradient" (GNet) or "combined".
        inputs: "fbp", as in the paper, or "tv": an early-stopped TV image and the FBP of what it leaves unexplained.
            "tv+error" also tells the network the scan's error, and how sparse its views are; "tv+error+blur"
            also the detector's blur, as far as the noise shows it.
        channels: The width of each level of the U-Net.
        batch_norm: Whether each convolution has batch normalisation.
        optimizer: "adam" at a constant rate, as in the paper, or "muon" with warm-up and decay.
        learning_rate: The rate, or its peak.
        crop_size: Train on random crops of this side; left out, on whole images.
        reuse: Simulate a new batch every this many steps, and draw from a pool of recent scans in between.
        initial_model: A model whose weights to start from. It may be narrower.
        passes: How often the network runs, with the data correcting its guess in between. It needs inputs "tv".
        pool_size: How many recent scans `reuse` draws from.
        climbs: Meet large grids from coarse to fine, as a job does.
        network: Your own, in place of the U-Net: from (batch, inputs, rows, columns) to (batch, 1, rows, columns).
    """

    def __init__(
        self,
        loss: Literal["image", "gradient", "combined"] = "image",
        inputs: Literal["fbp", "tv", "tv+error", "tv+error+blur"] = "fbp",
        channels: Sequence[int] = (16, 32, 64, 64),
        batch_norm: bool = False,
        optimizer: Literal["adam", "muon"] = "adam",
        learning_rate: float = 1e-3,
        crop_size: int | None = None,
        reuse: int = 1,
        initial_model: str | None = None,
        passes: int = 1,
        pool_size: int = 256,
        climbs: bool = False,
        network: torch.nn.Module | None = None,
    ) -> None:
        super().__init__()
        if loss not in LOSSES:
            raise unknown_name("loss", loss, LOSSES)
        if optimizer not in ("adam", "muon"):
            raise unknown_name("optimizer", optimizer, ("adam", "muon"))
        if finite_number("learning_rate", learning_rate) <= 0:
            raise InputError(f"learning_rate must be positive, got {learning_rate}")
        # Checkpoints load with weights_only, so these must be plain values.
        self.save_hyperparameters(ignore=["initial_model", "network"], logger=False)
        self.hparams["channels"] = list(channels)
        self.crop_size = None if crop_size is None else whole_number("crop_size", crop_size)
        if climbs and (passes == 1 or crop_size is None):
            raise InputError("climbs needs a crop_size, and more than one pass")
        self.climbs = climbs
        self.reuse = whole_number("reuse", reuse)
        if initial_model is not None and network is not None:
            load_model(initial_model, network)
        self.model = Model(ModelInfo(tuple(channels), batch_norm, inputs, loss, passes=passes), network)
        if initial_model is not None and isinstance(self.model.network, ResidualUNet):
            self.model.network.start_from(_initial(initial_model, self.model.info))
        self.metrics = SliceMetrics()
        self.pool_size = whole_number("pool_size", pool_size)
        self._pool = ReplayPool(self.pool_size * passes)
        self._batch_size = 0

    def forward(self, measurement: Measurement) -> Tensor:
        return self.model(measurement)

    def on_train_start(self) -> None:
        reseed(self.trainer)

    def _pairs(self, batch: LazyBatch) -> Iterator[tuple[Tensor, Tensor]]:
        return training_pairs(self.model, batch(), climbs=self.climbs)

    def training_step(self, batch: LazyBatch, batch_index: int) -> Tensor:
        if self.reuse == 1 and not self.climbs:
            stacks, weights = (torch.cat(each) for each in zip(*self._pairs(batch), strict=True))
            stacks = torch.stack([random_crop(stack, self.crop_size) for stack in stacks])
        else:
            # The pool fills faster at first, so that early steps do not see one protocol alone.
            scans = len(self._pool) // self.model.info.passes
            if self.global_step % self.reuse == 0 or scans < min(4 * self._batch_size + 1, self.pool_size):
                for stacks, weights in self._pairs(batch):
                    self._pool.add(stacks, weights)
                    self._batch_size = max(self._batch_size, len(stacks))
            stacks, weights = self._pool.draw(self._batch_size, self.crop_size)
        output = self.model.network(stacks[:, :-1], level=1.0)
        loss = LOSSES[self.model.info.loss](weights * output, weights * stacks[:, -1:])
        self.log("train_loss", loss, prog_bar=True, batch_size=len(stacks))
        return loss

    def validation_step(self, batch: LazyBatch, batch_index: int) -> None:
        measurement = batch()
        guess, truth = self.model.guess(measurement), measurement.reference
        assert truth is not None
        edges = relative_error(gradient_magnitude(guess), gradient_magnitude(truth)).mean()
        self.log("val_gradient_re", edges, prog_bar=True, batch_size=len(truth), sync_dist=True)
        self.log_dict(self.metrics(guess, truth, "val"), prog_bar=True, batch_size=len(truth))

    def configure_optimizers(self) -> Any:
        rate = self.hparams["learning_rate"]
        if self.hparams["optimizer"] == "adam":
            return torch.optim.Adam(self.parameters(), rate)
        optimizer = Muon(self.parameters(), rate)
        total = self.trainer.estimated_stepping_batches
        warm_up = min(50, total / 10)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / warm_up, 1, max(1.25 * (1 - step / total), 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _initial(name: str, own: ModelInfo) -> ResidualUNet:
    model = load_model(name)
    if not isinstance(model.network, ResidualUNet):
        raise InputError(f"{name}: it is an unrolled model, which configs/unrolled.yaml trains")
    info = model.info
    fits = len(info.channels) == len(own.channels) and all(map(operator.le, info.channels, own.channels))
    if not (fits and info.batch_norm == own.batch_norm and own.inputs.startswith(info.inputs)):
        theirs = info.channels, info.batch_norm, info.inputs
        raise InputError(f"{name}: set channels, batch_norm and inputs to its own, {theirs}")
    return model.network
