"""How much memory this process may still take."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

ROOT = Path("/")
OUT_OF_MEMORY = re.compile(r"DefaultCPUAllocator|out of memory|CU(FFT|BLAS|DNN)_\w*ALLOC(ATION)?_FAILED")


def free_memory(device: torch.device) -> int:
    """In bytes. A job's or a container's limit, or that of `ulimit -v`, may be far below the machine's memory."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    own = psutil.Process()
    used = own.memory_info()
    rooms = [psutil.virtual_memory().available, *_rooms_in_groups(used.rss)]
    if granted := _granted_by_slurm():
        rooms.append(granted - used.rss)
    if hasattr(own, "rlimit") and (addresses := own.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(addresses - used.vms)
    return max(min(rooms), 0)


def resident_memory(device: torch.device) -> int:
    """What this process holds there now."""
    return torch.cuda.memory_allocated(device) if device.type == "cuda" else psutil.Process().memory_info().rss


def is_out_of_memory(error: BaseException) -> bool:
    """Only torch's CUDA allocator has an exception of its own. Its CPU's, Triton and CUDA's libraries have words."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or bool(OUT_OF_MEMORY.search(str(error)))


def _rooms_in_groups(own: int) -> Iterator[int]:
    """What is left under the limit of this process's control group, and of each one above it."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), name)
    for mount, limit, held in ("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"):
        inner = Path(groups[mount].lstrip("/"))
        for folder in (ROOT / "sys/fs/cgroup" / mount / name for name in (inner, *inner.parents)):
            # The group's own count of what it uses includes cached files, which would make way.
            used = own
            with contextlib.suppress(OSError, ValueError, KeyError):
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                used = max(int(counts[held]), own)
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()) - used


def _granted_by_slurm() -> int:
    """For a cluster that polls a job's memory and kills it, with no control group. 0 stands for no limit."""
    whole, each, processors = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (whole or each * processors) * 2**20
