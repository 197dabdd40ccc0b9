"""Where to compute, and how many slices fit there."""

import functools
import math
import os
import re
import subprocess
import warnings
from typing import Protocol

import torch

from wtv_torch.core.errors import BackendWarning, InputError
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
    if name == "cpu":
        return torch.device("cpu")
    device = torch.device("cuda", launched_world().local_rank % max(torch.cuda.device_count(), 1))
    if (fault := _cuda_fault(device)) is None:
        torch.cuda.set_device(device)
        return device
    if name == "cuda":
        raise InputError(f"cannot use cuda: {fault}; or leave out --device")
    if _has_nvidia_gpu():
        warnings.warn(f"this machine has a GPU, but the CPU is used: {fault}", BackendWarning, stacklevel=2)
    return torch.device("cpu")


def _cuda_fault(device: torch.device) -> str | None:
    """Why torch cannot compute there, and the cure."""
    built_for, other = torch.version.cuda, "install a build of torch for an older CUDA from pytorch.org"
    if not torch.cuda.is_available():
        if not built_for:
            return "this build of torch has no CUDA; install one that has from pytorch.org"
        return f"torch finds no GPU whose driver runs CUDA {built_for}; update the driver, or {other}"
    architectures = torch.cuda.get_arch_list() if built_for else []
    supported = list(map(int, re.findall(r"\d+", " ".join(architectures))))
    if supported and (own := "{}{}".format(*torch.cuda.get_device_capability(device))) and int(own) < min(supported):
        return f"the GPU is sm_{own}, and this build of torch needs sm_{min(supported)}; {other}"
    return None


@functools.cache
def _has_nvidia_gpu() -> bool:
    """By the driver's own tool. One that has been hidden on purpose does not count."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    try:
        return b"GPU 0" in subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=10, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False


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
