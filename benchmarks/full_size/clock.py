"""A job's processor time on one thread."""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch

from wtv_torch import FanBeamGeometry, ScanResult, ScanWarning, random_phantoms, reconstruct_scan
from wtv_torch.geometry import even_angles
from wtv_torch.operators.projector import Projector

Result = TypeVar("Result")


def clocked(work: Callable[[], Result]) -> tuple[Result, float]:
    torch.set_num_threads(1)
    _start_up()
    began = time.process_time()
    return work(), time.process_time() - began


def job(scan: Any, **settings: Any) -> ScanResult:
    """The default on the CPU. Its warnings are in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScanWarning)
        return reconstruct_scan(scan, device="cpu", progress=False, **settings)


@cache
def _start_up() -> None:
    """Imports, and kernels for each width of tile."""
    geometry = FanBeamGeometry((24, 24), even_angles(16, 360), 32, 1.0, 100.0, 0.0)
    for count, coupled in (1, False), (2, False), (4, True):
        job(Projector(geometry)(random_phantoms(count, 24)), geometry=geometry, couple_slices=coupled)
