"""Random draws that differ between the processes and the stretches of one training."""

import lightning
import torch


def reseed(trainer: lightning.Trainer) -> None:
    """At the start of training. Or every process, and a run that is resumed, would draw the same scans."""
    if turn := trainer.global_step * trainer.world_size + trainer.global_rank:
        torch.manual_seed(hash((torch.initial_seed(), turn)))
