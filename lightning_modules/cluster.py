"""How many processes a run has, and who starts them."""

import os
from dataclasses import dataclass, replace

import torch

from wtv_torch import InputError
from wtv_torch.core.launcher import World, launched_world


@dataclass(frozen=True)
class Cluster:
    devices: int
    """On each node."""
    nodes: int
    world: World

    @classmethod
    def of(cls, devices: int | None, nodes: int | None, device: torch.device) -> "Cluster":
        """What a launcher has started, which the flags must not contradict; or else what the flags ask for."""
        world = launched_world()
        if world.launcher is None:
            cluster = cls(devices or max(world.size // (nodes or 1), 1), nodes or 1, world)
        else:
            nodes = nodes or (world.nodes if devices is None else max(world.size // devices, 1))
            cluster = cls(devices or max(world.size // nodes, 1), nodes, world)
            if cluster.size != world.size or world.local_rank >= cluster.devices:
                raise InputError(
                    f"{world.launcher} started {world.size} processes on {world.nodes} node{'s' * (world.nodes > 1)}, "
                    f"which does not fit --devices {cluster.devices} and --num-nodes {cluster.nodes}; start one "
                    "process for each device, and leave both flags out"
                )
        if world.launcher and device.type == "cuda" and torch.cuda.device_count() == 1:
            # Each task has been given a GPU of its own, so to Lightning each is a node.
            return cls(1, world.size, replace(world, local_rank=0))
        if device.type == "cuda" and cluster.devices > torch.cuda.device_count():
            raise InputError(
                f"--devices is {cluster.devices}, but this process sees {torch.cuda.device_count()} GPUs; "
                "each must see all those of its node, or one alone"
            )
        if cluster.nodes > 1 and world.launcher != "srun" and not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
            raise InputError(
                "--num-nodes needs srun or torchrun, or MASTER_ADDR, MASTER_PORT and NODE_RANK on each node"
            )
        return cluster

    @property
    def size(self) -> int:
        return self.devices * self.nodes
