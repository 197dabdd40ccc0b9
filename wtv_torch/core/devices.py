"""Where to compute, and how many slices fit there."""

import math
from typing import Protocol

import torch

from wtv_torch.core.errors import InputError
from wtv_torch.core.launcher import launched_world
from wtv_torch.core.memory import free_memory

LARGEST_BATCH = {"cpu": 16, "cuda": 128}
"""A CPU gains nothing past one tile of slices."""


class Shapes(Protocol):
    @property
    def image_shape(self) -> tuple[int, ...]: ...
    @property
    def sinogram_shape(self) -> tuple[int, ...]: ...


def choose_device(name: str = "auto") -> torch.device:
    """CUDA wherever it exists, unless `name` says otherwise; and the CPU everywhere else, Apple's GPUs included.

    A process that a launcher started gets its own GPU, before anything has touched the first.
    """
    if name == "cuda" and not torch.cuda.is_available():
        reason = "torch finds no GPU" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"cannot use cuda: {reason}; leave out --device")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    device = torch.device("cuda", launched_world().local_rank % max(torch.cuda.device_count(), 1))
    torch.cuda.set_device(device)
    return device


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    threads = torch.get_num_threads()
    return f"{device.type} ({threads} thread{'s' * (threads > 1)})"


def fitting_batch_size(
    geometry: Shapes, device: torch.device, processes: int = 1, reserved: int = 0, arrays: int = 40
) -> int:
    """How many slices to reconstruct at once, in half of the memory that is free but for `reserved` bytes."""
    free = free_memory(device) / (1 if device.type == "cuda" else processes)
    # The solver's state, its temporaries and the method's images, in float32.
    slice_bytes = 4 * arrays * (math.prod(geometry.image_shape) + math.prod(geometry.sinogram_shape))
    if slice_bytes + reserved > 2 * free:
        raise InputError(
            f"one slice needs about {(slice_bytes + reserved) / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB are free; "
            "use a smaller --size, or fewer views with --every"
        )
    # A power of two, so that no tile is padded.
    return min(2 ** int(math.log2(max((free - reserved) / 2 / slice_bytes, 1))), LARGEST_BATCH.get(device.type, 16))
