"""A volume, shared out among devices and nodes through Lightning's DDP."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import timedelta
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from lightning_modules.cluster import Cluster
from lightning_modules.reconstruction import ReconstructionModule
from wtv_torch import InputError
from wtv_torch.jobs.conveyor import Part
from wtv_torch.jobs.job import Job


class LaunchedEnvironment(LightningEnvironment):
    """Processes that are already there. Lightning's own guess would take a scheduler's word for some that are not."""

    def __init__(self, cluster: Cluster) -> None:
        super().__init__()
        self.cluster = cluster

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        # Not by a SLURMEnvironment, which refuses to be made under `srun -n N` with no tasks for each node.
        nodes = os.environ.get("SLURM_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        # Jobs that share a node need ports of their own.
        return int(os.environ.get("MASTER_PORT") or 15000 + int(os.environ.get("SLURM_JOB_ID", "0")[-4:]))

    def world_size(self) -> int:
        return self.cluster.size

    def global_rank(self) -> int:
        return self.cluster.world.rank

    def local_rank(self) -> int:
        return self.cluster.world.local_rank

    def node_rank(self) -> int:
        return self.global_rank() // self.cluster.devices

    def set_global_rank(self, rank: int) -> None:
        super().set_global_rank(self.global_rank())


def environment_of(cluster: Cluster) -> LightningEnvironment:
    return LaunchedEnvironment(cluster) if cluster.world.launcher else LightningEnvironment()


class JobShare(lightning.Callback):
    """Picks this process's parts of a job, and saves each as soon as it is finished.

    A launcher may also start runs that have nothing to do with each other, so only those with one output share.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.opened = job, ExitStack()

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        # Once all have met, one may finish days before another.
        self.group = torch.distributed.new_group(backend="gloo", timeout=timedelta(days=365))
        output, key = self.job.identity
        identities = self._from_all((output, key))
        peers = [rank for rank, (theirs, _) in enumerate(identities) if theirs == output]
        if any(identities[rank][1] != key for rank in peers):
            raise InputError(f"{output}: the processes that are to write it differ in their scan, flags or findings")
        self.place, self.peers = peers.index(trainer.global_rank), len(peers)
        # Free memory differs between nodes, and all must cut the scan alike.
        self.job.part_size = self._from_all(0 if self.place else self.job.begin())[peers[0]]

    def batches(self) -> Iterator[Part]:
        parts, self.keep = self.opened.enter_context(self.job.unfinished(self.place, self.peers))
        yield from parts

    def on_predict_batch_end(
        self,
        trainer: lightning.Trainer,
        pl_module: lightning.LightningModule,
        outputs: Any,
        batch: Part,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.keep(batch, outputs)

    def _from_all(self, value: Any) -> list[Any]:
        values = [None] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(values, value, self.group)
        return values


def run_distributed(job: Job, device: torch.device, cluster: Cluster) -> bool:
    """Return once every process has done its share: True on the one that should finish the job."""
    for logger in "lightning.pytorch", "lightning.fabric":
        logging.getLogger(logger).setLevel(logging.ERROR)
    share = JobShare(job)
    trainer = lightning.Trainer(
        accelerator=device.type,
        devices=cluster.devices,
        num_nodes=cluster.nodes,
        # Only a few small objects pass between them, and not every system has NCCL.
        strategy=DDPStrategy(process_group_backend="gloo"),
        plugins=[environment_of(cluster)],
        callbacks=[share],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        use_distributed_sampler=False,
    )
    with share.opened:
        trainer.predict(ReconstructionModule.of(job.reconstructor), share.batches(), return_predictions=False)
    torch.distributed.barrier(share.group)
    return share.place == 0
