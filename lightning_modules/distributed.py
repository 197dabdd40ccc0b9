"""A volume, shared out among devices and nodes through Lightning's DDP."""

import logging
from collections.abc import Iterator
from typing import Any

import lightning
import torch

from lightning_modules.reconstruction import ReconstructionModule
from wtv_torch import InputError, Reconstruction
from wtv_torch.io.volume import VolumeJob


class VolumeWriter(lightning.Callback):
    """Gives each process its own batches of a job, and saves each as soon as it is finished."""

    def __init__(self, job: VolumeJob) -> None:
        self.job = job

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        # Free memory differs between nodes, and all must cut the scan alike.
        self.job.batch_size = trainer.strategy.broadcast(self.job.begin() if trainer.is_global_zero else 0)
        self._share = trainer.strategy.root_device, trainer.global_rank, trainer.world_size

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (batch | {"first": first} for first, batch in self.job.batches(*self._share))

    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Reconstruction, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self.job.save(batch["first"], outputs)


def run_distributed(
    job: VolumeJob, module: ReconstructionModule, device: torch.device, devices: int, nodes: int
) -> bool:
    """Return once every process has done its share: True on the one that should finish the job."""
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise InputError(f"--devices is {devices}, but this machine has {torch.cuda.device_count()} GPUs")
    for logger in "lightning.pytorch", "lightning.fabric":
        logging.getLogger(logger).setLevel(logging.ERROR)
    writer = VolumeWriter(job)
    trainer = lightning.Trainer(
        accelerator=device.type,
        devices=devices,
        num_nodes=nodes,
        strategy="ddp",
        callbacks=[writer],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        use_distributed_sampler=False,
    )
    trainer.predict(module, writer, return_predictions=False)
    trainer.strategy.barrier()
    return trainer.is_global_zero
