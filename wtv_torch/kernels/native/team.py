"""Threads for kernels that were built without OpenMP."""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

LEAST_WORK = 2**19
"""Samples of the image along all rays. Less is done sooner than another thread wakes."""
_kept = threading.local()


class Team(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_int32) for name in ("size", "arrived", "round", "is_abandoned"))


class Teamwork:
    """A library whose kernels each run on as many threads as their plan says, which is their first argument."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library, self.register_lanes = library, library.register_lanes

    def __getattr__(self, name: str) -> Callable[..., None]:
        kernel = getattr(self._library, name)

        def run(pointer: Any, *arguments: Any) -> None:
            plan = pointer._obj
            if plan.threads == 1 or plan.work < LEAST_WORK:
                kernel(pointer, *arguments)
            else:
                self._together(lambda: kernel(pointer, *arguments), plan.threads)

        return run

    def _together(self, call: Callable[[], None], size: int) -> None:
        team, futures = Team(size), []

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


def _helpers(count: int) -> list[ThreadPoolExecutor]:
    """Each calling thread has its own, and so has a forked process."""
    helpers = vars(_kept).setdefault(f"of {os.getpid()}", [])
    helpers += [ThreadPoolExecutor(1) for _ in range(count - len(helpers))]
    return helpers[:count]
