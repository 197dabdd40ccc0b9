"""Timing on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch


def race(contenders: Mapping[str, Callable[[], object]], rounds: int, *, warm_up: bool = True) -> dict[str, float]:
    """Each contender's median seconds. They take turns, so that a slow spell of the machine hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + warm_up):
        for name, contender in contenders.items():
            started = _now()
            contender()
            seconds[name].append(_now() - started)
    return {name: statistics.median(times[warm_up:]) for name, times in seconds.items()}


def repeated(function: Callable[[], object], times: int) -> Callable[[], None]:
    """A short call many times over, so that it does not only ever run on the caches that its rival left."""

    def run() -> None:
        for _ in range(times):
            function()

    return run


def _now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()
