"""The processes that torchrun, SLURM or MPI has started, as the environment tells them."""

import os
from dataclasses import dataclass

VARIABLES = {
    "the launcher": ("WORLD_SIZE", "RANK", "LOCAL_RANK"),
    "srun": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
    "mpirun": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
}
"""Each launcher's names for the number of processes, this one's rank, and its rank on its node. The first one wins."""


@dataclass(frozen=True)
class World:
    launcher: str | None = None
    """None if no launcher has given this process its rank, and Lightning is to work that out."""
    size: int = 1
    rank: int = 0
    local_rank: int = 0
    nodes: int = 1


def launched_world() -> World:
    for launcher, names in VARIABLES.items():
        size, rank, local_rank = map(_number, names)
        # In a batch script itself, SLURM_NTASKS counts tasks that nobody has started.
        if launcher == "srun" and size is None and os.environ.get("ENVIRONMENT") != "BATCH":
            size = _number("SLURM_NTASKS")
        # Lightning's own way, in which the first process of each node starts the others. RANK may be inherited there.
        if launcher == "the launcher" and "NODE_RANK" in os.environ and "TORCHELASTIC_RUN_ID" not in os.environ:
            continue
        if size is not None and size > 1 and rank is not None:
            return World(launcher, size, rank, local_rank or 0, _nodes(launcher, size))
    local_rank = _number("LOCAL_RANK")
    return World() if local_rank is None else World(size=_number("WORLD_SIZE") or 1, local_rank=local_rank)


def is_first_process() -> bool:
    world = launched_world()
    return not (world.rank or world.local_rank or _number("NODE_RANK"))


def _nodes(launcher: str, size: int) -> int:
    if launcher == "srun":
        return _number("SLURM_STEP_NUM_NODES") or _number("SLURM_NNODES") or 1
    return size // (_number("LOCAL_WORLD_SIZE") or _number("OMPI_COMM_WORLD_LOCAL_SIZE") or size)


def _number(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else None
