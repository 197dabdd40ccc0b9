"""Training the unrolled network through the projector, and its trust network through the solver."""

from collections.abc import Sequence
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from lightning_modules.batches import ScanBatch
from lightning_modules.muon import Muon
from lightning_modules.planting import error_of, planted_loss
from lightning_modules.seeding import reseed
from wtv_torch import InputError, load_model, relative_error
from wtv_torch.core.errors import unknown_name
from wtv_torch.networks import ModelInfo
from wtv_torch.networks.unrolled import UnrolledNetwork
from wtv_torch.networks.unrolled_model import INPUTS, UnrolledModel, first_image
from wtv_torch.preprocessing.grid import middle
from wtv_torch.simulation.draws import chance, one_of

WARM_UP_STEPS, DECAY_SHARE = 100, 0.7
EARLIER_PASSES = 0.15
"""What each counts in the loss, beside the last."""
LATE_STARTS = 0.4
"""The share of the volumes that train the later passes. Tracking all at once would take twice as long."""


class UnrolledTrainingModule(lightning.LightningModule):
    """Trains one of the two networks of an unrolled model, on whole images.

    Args:
        widths: The channels on each level of the guess's U-Net.
        trust_widths: Likewise for the trust network.
        learns: "guess", or "trust" with the guess held fixed.
        learning_rate: The peak. It falls to 0 by the last step or by `max_time`, whichever comes first.
        weight_decay: As a share of the rate.
        initial_model: An unrolled model of these widths, whose weights to start from.
    """

    def __init__(
        self,
        widths: Sequence[int] = (32, 64, 96, 128),
        trust_widths: Sequence[int] = (16, 32, 48),
        learns: Literal["guess", "trust"] = "guess",
        learning_rate: float = 1.2e-3,
        weight_decay: float = 0.05,
        initial_model: str | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["initial_model"], logger=False)
        # Checkpoints load with weights_only, so these must be plain values.
        self.hparams.update(widths=list(widths), trust_widths=list(trust_widths))
        sizes: dict[str, Any] = {"channels": tuple(widths), "trust_channels": tuple(trust_widths)}
        self.model = UnrolledModel(ModelInfo(inputs=INPUTS, loss="combined", method="net-robust", passes=4, **sizes))
        if learns not in self.model.network:
            raise unknown_name("network to learn", learns, self.model.network)
        if initial_model is not None:
            initial = load_model(initial_model)
            if any(getattr(initial.info, name) != own for name, own in sizes.items()):
                raise InputError(f"{initial_model}: it is no unrolled model of these widths and trust_widths")
            self.model.load_state_dict(initial.state_dict())
        self.model.requires_grad_(False).network[learns].requires_grad_(True)

    def on_train_start(self) -> None:
        reseed(self.trainer)

    def on_train_batch_start(self, batch: ScanBatch, batch_index: int) -> None:
        done = self.global_step / self.trainer.estimated_stepping_batches
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                done = max(done, timer.time_elapsed() / (timer.time_elapsed() + left))
        share = min((self.global_step + 1) / WARM_UP_STEPS, 1 - min(max(1 - (1 - done) / DECAY_SHARE, 0), 1) ** 0.5)
        for group in self.trainer.optimizers[0].param_groups:
            # Each process has a clock of its own.
            group["lr"] = self.trainer.strategy.broadcast(share) * self.hparams["learning_rate"]

    def training_step(self, batch: ScanBatch, batch_index: int) -> Tensor:
        scan, network = batch.measurement.on_wider_cells(), self.model.network["guess"]
        if self.hparams["learns"] == "trust":
            loss, figures = planted_loss(self.model, scan)
        else:
            assert isinstance(network, UnrolledNetwork)
            data, start = (scan.projector, scan.sinogram, scan.ray_weights), first_image(scan)
            if scan.projector.depth and chance(LATE_STARTS):
                with torch.no_grad():
                    start = network(*data, 3, start)
            images = network.passes(*data, one_of(3, 4) if scan.projector.depth else one_of(2, 3, 3), start)
            *earlier, last = (error_of(image, scan) for image in images)
            loss, figures = last + EARLIER_PASSES * sum(earlier), {"loss": last}
        self.log_dict({f"train_{name}": each for name, each in figures.items()}, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: ScanBatch, batch_index: int) -> None:
        scan = batch.measurement.on_wider_cells()
        assert scan.reference is not None
        if self.hparams["learns"] == "trust":
            figures = planted_loss(self.model, scan)[1]
        else:
            image = self.model.guess(scan)
            pair = (
                middle(each, scan.asked_shape or scan.projector.geometry.image_shape)
                for each in (image, scan.reference)
            )
            figures = {"loss": error_of(image, scan)}
            # A volume's slices may be air.
            figures |= (
                {"volume_loss": figures["loss"]} if scan.projector.depth else {"re": relative_error(*pair).mean()}
            )
        self.log_dict({f"val_{name}": each for name, each in figures.items()}, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        learning = self.model.network[self.hparams["learns"]].parameters()
        return Muon(learning, self.hparams["learning_rate"], self.hparams["weight_decay"])
