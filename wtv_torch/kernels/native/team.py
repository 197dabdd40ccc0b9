"""Threads for kernels that were built without OpenMP: torch's own where they can be borrowed, and else Python's."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

LEAST_WORK = 2**19
"""Samples of the image along all rays. Less is done sooner than another thread wakes."""
_kept = threading.local()


class Runner(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_int32) for name in ("size", "arrived", "round", "is_abandoned"))


class Errand(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("kernel", "own_rank", "size")),
        ("arguments", ctypes.c_void_p * 6),
        ("team", Runner),
    )


@functools.cache
def torchs_openmp() -> ctypes.CDLL | None:
    """Its threads spin between torch's operations, so any others would have to fight them for the cores."""
    runtime = ctypes.CDLL(torch._C.__file__)
    return runtime if hasattr(runtime, "GOMP_parallel") else None


class Teamwork:
    """A library whose kernels each run on as many threads as their plan says, which is their first argument."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library, self.register_lanes = library, library.register_lanes

    def __getattr__(self, name: str) -> Callable[..., None]:
        kernel = getattr(self._library, name)

        def run(pointer: Any, *arguments: Any) -> None:
            plan = pointer._obj
            if plan.threads > 1 and (runtime := torchs_openmp()):
                functions = map(_address, (kernel, runtime.omp_get_thread_num, runtime.omp_get_num_threads))
                errand = Errand(*functions, tuple(map(_address, (pointer, *arguments))))
                runtime.GOMP_parallel(self._library.run_errand, ctypes.byref(errand), plan.threads, 0)
            elif plan.threads > 1 and plan.work >= LEAST_WORK:
                self._together(lambda: kernel(pointer, *arguments), plan.threads)
            else:
                kernel(pointer, *arguments)

        return run

    def _together(self, call: Callable[[], None], size: int) -> None:
        team, futures = Runner(size), []

        def take_part(rank: int) -> None:
            try:
                self._library.join(ctypes.byref(team), rank)
                call()
            finally:
                self._library.join(None, 0)

        try:
            for rank, helper in enumerate(_helpers(size - 1), 1):
                futures.append(helper.submit(take_part, rank))
            take_part(0)
        finally:
            # After a Ctrl-C the others would wait for this thread for ever.
            team.is_abandoned = 1
            wait(futures)


def _address(argument: Any) -> int | None:
    return argument.value if isinstance(argument, ctypes.c_int64) else ctypes.cast(argument, ctypes.c_void_p).value


def _helpers(count: int) -> list[ThreadPoolExecutor]:
    """Each calling thread has its own, and so has a forked process."""
    helpers = vars(_kept).setdefault(f"of {os.getpid()}", [])
    helpers += [ThreadPoolExecutor(1) for _ in range(count - len(helpers))]
    return helpers[:count]
