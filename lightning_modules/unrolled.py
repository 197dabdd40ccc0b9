"""Training the unrolled network end to end, on whole images."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from lightning_modules.data.base import LazyBatch
from lightning_modules.muon import Muon
from wtv_torch import Measurement, relative_error
from wtv_torch.networks.unrolled import UnrolledNetwork
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.preparation.grid import middle
from wtv_torch.simulation.draws import one_of

WARM_UP_STEPS, DECAY_SHARE = 100, 0.7
EARLIER_PASSES = 0.15
"""What each counts in the loss, beside the last."""


class UnrolledTrainingModule(lightning.LightningModule):
    def __init__(
        self, widths: Sequence[int] = (32, 64, 96, 128), learning_rate: float = 2.5e-3, weight_decay: float = 0.1
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.hparams["widths"] = list(widths)
        self.network = UnrolledNetwork(widths)

    def on_train_start(self) -> None:
        # Or every process, and a run that is resumed, would draw the same scans.
        if turn := self.global_step * self.trainer.world_size + self.global_rank:
            torch.manual_seed(hash((torch.initial_seed(), turn)))

    def on_train_batch_start(self, batch: LazyBatch, batch_index: int) -> None:
        """The rate falls to 0 by the last step or by `max_time`, whichever comes first."""
        done = self.global_step / self.trainer.estimated_stepping_batches
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                done = max(done, timer.time_elapsed() / (timer.time_elapsed() + left))
        share = min((self.global_step + 1) / WARM_UP_STEPS, max(1 - done, 0) / DECAY_SHARE, 1)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.trainer.strategy.broadcast(share) * self.hparams["learning_rate"]

    def training_step(self, batch: LazyBatch, batch_index: int) -> Tensor:
        scan = batch()
        images = self.network.passes(scan.projector, scan.sinogram, scan.ray_weights, one_of(2, 3, 3))
        *earlier, last = (_log_error(image, scan) for image in images)
        self.log("train_loss", last, prog_bar=True, batch_size=len(scan.sinogram))
        return last + EARLIER_PASSES * sum(earlier)

    def validation_step(self, batch: LazyBatch, batch_index: int) -> None:
        scan = batch()
        *_, image = self.network.passes(scan.projector, scan.sinogram, scan.ray_weights)
        pair = (middle(each, scan.asked_shape) for each in (image, scan.reference))
        scores = {"val_loss": _log_error(image, scan), "val_re": relative_error(*pair).mean()}
        self.log_dict(scores, prog_bar=True, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        return Muon(self.parameters(), self.hparams["learning_rate"], self.hparams["weight_decay"])


def _log_error(image: Tensor, scan: Measurement) -> Tensor:
    """Under the logarithm a tenth less error counts the same on an easy scan as on a hard one."""
    assert scan.reference is not None
    error = image - scan.reference
    squares = error.square() + squared_gradient(error) / 4
    # Little can be learnt of what lies beyond an interior scan.
    total = middle(squares, scan.asked_shape or image.shape[-2:]).sum((-2, -1)) + 0.02 * squares.sum((-2, -1))
    return (total / scan.reference.square().sum((-2, -1)).clamp(min=1e-12) + 0.004**2).log().mean() / 2
