"""Training the network that makes the guess."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import lightning
import torch
from torch import Tensor

from lightning_modules.batches import Batch, measurements_of
from lightning_modules.metrics import SliceMetrics
from lightning_modules.muon import Muon
from lightning_modules.pairs import training_pairs
from lightning_modules.replay import ReplayPool, random_crop
from lightning_modules.seeding import reseed
from wtv_torch import (
    Geometry,
    InputError,
    Measurement,
    Projector,
    gradient_magnitude,
    load_model,
    relative_error,
)
from wtv_torch.core.errors import unknown_name
from wtv_torch.core.validation import finite_number, whole_number
from wtv_torch.networks import Model, ModelInfo, ResidualUNet
from wtv_torch.networks.losses import LOSSES

RATE, FINE_TUNING_RATE = 1e-3, 1e-4


class TrainingModule(lightning.LightningModule):
    """Trains a Net, a GNet, or a network on any loss.

    It takes the batches of `ReconstructionModule`, with references. Of loss, inputs, channels, batch_norm and passes,
    those that are left out are the initial model's; or else those of the paper's Net, at a quarter of its width.

    Args:
        loss: "image" (Net), "gradient" (GNet) or "combined". Or a function of the output and the truth, each of shape
            (batch, 1, rows, columns) with the object's level at about 1.
        inputs: "fbp", as in the paper, or "tv": an early-stopped TV image and the FBP of what it leaves unexplained.
            "tv+error" also tells the network the scan's error, and how sparse its views are; "tv+error+blur"
            also the detector's blur, as far as the noise shows it.
        channels: The width of each level of the U-Net.
        batch_norm: Whether each convolution has batch normalisation.
        optimizer: "adam" at a constant rate, as in the paper, or "muon" with warm-up and decay. Or a function from
            the parameters to what `configure_optimizers` returns.
        learning_rate: The rate, or its peak: 0.001, or 0.0001 from an initial model.
        crop_size: Train on random crops of this side; left out, on whole images.
        reuse: Simulate a new batch every this many steps, and draw from a pool of recent scans in between.
        initial_model: A model whose weights, settings and method to start from. It may be narrower.
        passes: How often the network runs, with the data correcting its guess in between. It needs inputs "tv".
        pool_size: How many recent scans `reuse` draws from.
        network: Your own, in place of the U-Net: from (batch, inputs, rows, columns) to (batch, 1, rows, columns).
        geometry: The scanner, for batches that bring none.
    """

    def __init__(
        self,
        loss: Literal["image", "gradient", "combined"] | Callable[[Tensor, Tensor], Tensor] | None = None,
        inputs: Literal["fbp", "tv", "tv+error", "tv+error+blur"] | None = None,
        channels: Sequence[int] | None = None,
        batch_norm: bool | None = None,
        optimizer: Literal["adam", "muon"] | Callable[[Iterable], torch.optim.Optimizer] = "adam",
        learning_rate: float | None = None,
        crop_size: int | None = None,
        reuse: int = 1,
        initial_model: str | None = None,
        passes: int | None = None,
        pool_size: int = 256,
        network: torch.nn.Module | None = None,
        geometry: Geometry | None = None,
    ) -> None:
        super().__init__()
        if not (loss is None or callable(loss) or loss in LOSSES):
            raise unknown_name("loss", loss, LOSSES)
        if not (callable(optimizer) or optimizer in ("adam", "muon")):
            raise unknown_name("optimizer", optimizer, ("adam", "muon"))
        if learning_rate is not None and (finite_number("learning_rate", learning_rate) <= 0 or callable(optimizer)):
            raise InputError(f"learning_rate must be positive, and is for adam and muon alone; got {learning_rate}")
        stated: dict[str, Any] = {"loss": "own" if callable(loss) else loss, "inputs": inputs, "batch_norm": batch_norm}
        stated |= {"channels": None if channels is None else tuple(channels), "passes": passes}
        self.model = _model({name: each for name, each in stated.items() if each is not None}, initial_model, network)
        info = self.model.info
        self.loss = loss if callable(loss) else LOSSES.get(info.loss, LOSSES["image"])
        self.optimizer, self.learning_rate = optimizer, learning_rate or (FINE_TUNING_RATE if initial_model else RATE)
        # Checkpoints load with weights_only, so these must be plain values.
        self.save_hyperparameters(ignore=["initial_model", "network", "geometry", "loss", "optimizer"], logger=False)
        self.hparams.update(channels=list(info.channels), inputs=info.inputs, batch_norm=info.batch_norm)
        self.hparams.update(passes=info.passes, loss=info.loss if info.loss in LOSSES else None)
        if not callable(optimizer):
            self.hparams.update(optimizer=optimizer, learning_rate=self.learning_rate)
        self.crop_size = None if crop_size is None else whole_number("crop_size", crop_size)
        self.reuse = whole_number("reuse", reuse)
        self.projector = None if geometry is None else Projector(geometry).fixed()
        self.metrics = SliceMetrics()
        self.pool_size = whole_number("pool_size", pool_size)
        self._pool = ReplayPool(self.pool_size * info.passes)
        self._batch_size = 0

    def forward(self, *scan: Any) -> Tensor:
        """The model's guess, from a projector and a sinogram."""
        return self.model(*scan)

    def measurements(self, batch: Batch) -> list[Measurement]:
        return measurements_of(batch, self.projector, needs_error="error" in self.model.info.inputs)

    def on_train_start(self) -> None:
        reseed(self.trainer)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        stacks, weights = self._drawn(batch)
        output = self.model.network(stacks[:, :-1], level=1.0)
        # The weights are for the built-in losses, which are quadratic.
        weights = weights if self.loss in LOSSES.values() else 1
        loss = self.loss(weights * output, weights * stacks[:, -1:])
        self._log_loss(loss, len(stacks))
        return loss

    @torch.compiler.disable
    def validation_step(self, batch: Batch, batch_index: int) -> None:
        scans = self.measurements(batch)
        guess = torch.cat([self.model.guess(scan) for scan in scans])
        truth = torch.cat([scan.reference for scan in scans if scan.reference is not None])
        edges = relative_error(gradient_magnitude(guess), gradient_magnitude(truth)).mean()
        self.log("val_gradient_re", edges, prog_bar=True, batch_size=len(truth), sync_dist=True)
        self.log_dict(self.metrics(guess, truth, "val"), prog_bar=True, batch_size=len(truth))

    @torch.compiler.disable
    def _log_loss(self, loss: Tensor, batch_size: int) -> None:
        self.log("train_loss", loss, prog_bar=True, batch_size=batch_size)

    def _pairs(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        for scan in self.measurements(batch):
            yield from training_pairs(self.model, scan)

    @torch.compiler.disable
    def _drawn(self, batch: Batch) -> tuple[Tensor, Any]:
        """The network's inputs with the truth as a last channel, and each one's weight in the loss."""
        if self.reuse == 1:
            stacks, weights = (torch.cat(each) for each in zip(*self._pairs(batch), strict=True))
            return torch.stack([random_crop(stack, self.crop_size) for stack in stacks]), weights
        # The pool fills faster at first, so that early steps do not see one protocol alone.
        scans = len(self._pool) // self.model.info.passes
        if self.global_step % self.reuse == 0 or scans < min(4 * self._batch_size + 1, self.pool_size):
            for stacks, weights in self._pairs(batch):
                self._pool.add(stacks, weights)
                self._batch_size = max(self._batch_size, len(stacks))
        return self._pool.draw(self._batch_size, self.crop_size)

    def configure_optimizers(self) -> Any:
        if callable(self.optimizer):
            return self.optimizer(self.parameters())
        if self.optimizer == "adam":
            return torch.optim.Adam(self.parameters(), self.learning_rate)
        optimizer = Muon(self.parameters(), self.learning_rate)
        total = self.trainer.estimated_stepping_batches
        warm_up = min(50, total / 10)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / warm_up, 1, max(1.25 * (1 - step / total), 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _model(stated: dict[str, Any], initial_model: str | None, network: torch.nn.Module | None) -> Model:
    if initial_model is None:
        return Model(ModelInfo(**stated), network)
    initial = load_model(initial_model, network)
    if not isinstance(initial, Model):
        raise InputError(f"{initial_model}: it is an unrolled model, which configs/unrolled.yaml trains")
    theirs = initial.info
    model = Model(own := replace(theirs, **stated, training={}), network)
    if isinstance(model.network, ResidualUNet) and isinstance(initial.network, ResidualUNet):
        fits = len(theirs.channels) == len(own.channels) and all(map(operator.le, theirs.channels, own.channels))
        if not (fits and theirs.batch_norm == own.batch_norm and own.inputs.startswith(theirs.inputs)):
            settings = theirs.channels, theirs.batch_norm, theirs.inputs
            raise InputError(f"{initial_model}: leave out channels, batch_norm and inputs, or set its own, {settings}")
        model.network.start_from(initial.network)
    return model.train()
