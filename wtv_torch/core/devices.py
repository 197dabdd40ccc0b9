"""Where to compute, and how many slices fit there."""

import contextlib
import math
from pathlib import Path
from typing import Protocol

import psutil
import torch

from wtv_torch.core.errors import InputError

LARGEST_BATCH = {"cpu": 16, "cuda": 128}
"""A CPU gains nothing past one tile of slices."""


class Shapes(Protocol):
    @property
    def image_shape(self) -> tuple[int, ...]: ...
    @property
    def sinogram_shape(self) -> tuple[int, ...]: ...


def choose_device(name: str = "auto") -> torch.device:
    """CUDA wherever it exists, unless `name` says otherwise."""
    if name == "cuda" and not torch.cuda.is_available():
        reason = "torch finds no GPU" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"cannot use cuda: {reason}; leave out --device")
    return torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)


def fitting_batch_size(geometry: Shapes, device: torch.device, processes: int = 1) -> int:
    """How many slices to reconstruct at once, in half of the memory that is free."""
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else _free_host_memory() / processes
    # The solver's state, its temporaries and the method's images, in float32.
    slice_bytes = 4 * (40 * math.prod(geometry.image_shape) + 40 * math.prod(geometry.sinogram_shape))
    if slice_bytes > 2 * free:
        raise InputError(
            f"one slice needs about {slice_bytes / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB are free; "
            "use a smaller --size, or fewer views with --every"
        )
    # A power of two, so that no tile is padded.
    return min(2 ** int(math.log2(max(free / 2 / slice_bytes, 1))), LARGEST_BATCH[device.type])


def _free_host_memory() -> int:
    free = psutil.virtual_memory().available
    # A container's limit may be far below the machine's memory.
    with contextlib.suppress(OSError, ValueError):
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free
