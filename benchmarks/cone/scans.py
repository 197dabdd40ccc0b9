"""The scanner and the volumes that the cone-beam benchmarks share."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from benchmarks.datasets import data_folder
from wtv_torch import ConeBeamGeometry, Projector, reconstruct, simulate
from wtv_torch.core.devices import choose_device
from wtv_torch.geometry import even_angles

VOLUMES = "chest", "head"
NOISE = 0.005


def scanner(size: int = 128, views: int = 45) -> ConeBeamGeometry:
    """A full turn, with a panel of 1.5 cells a voxel each way. The cube's own shadow spans a cone of 14 degrees."""
    angles, cells = even_angles(views, 360), 3 * size // 2
    return ConeBeamGeometry((size, size), angles, cells, 1.4, 4 * size, 2 * size, detector_rows=cells, slices=size)


def fine_volume(name: str, size: int) -> Tensor:
    """A cube of twice that side, in which water is 1."""
    (path,) = (data_folder() / "volumes").glob(f"{name}*.npz")
    volume = torch.from_numpy(np.load(path)["volume"] / np.float32(1024))
    air = volume.shape[-1] - len(volume)
    cube = pad(volume, (0, 0, 0, 0, air // 2, air - air // 2))
    return interpolate(cube[None, None], 2 * size, mode="trilinear")[0, 0].to(choose_device())


@cache
def fair_scan(name: str, size: int = 128) -> tuple[Projector, Tensor, Tensor]:
    """The projector, the projections and the true volume."""
    geometry, generator = scanner(size), torch.Generator().manual_seed(0)
    scan = simulate(geometry, fine_volume(name, size), NOISE, fair=True, generator=generator)
    return Projector(geometry), scan["sinogram"], scan["reference"]


def error(volume: Tensor, truth: Tensor) -> float:
    return float((volume - truth).norm() / truth.norm())


def least(judge: Callable[[float], float], first: float, factor: float) -> tuple[float, float]:
    """The best value and its error, by walking downhill from `first` in steps of `factor`."""
    judged, best = cache(lambda step: judge(first * factor**step)), 0
    for direction in 1, -1:
        while judged(best + direction) < judged(best):
            best += direction
    return first * factor**best, judged(best)


def best_tv(projector: Projector, sinogram: Tensor, truth: Tensor, **options: Any) -> float:
    """The error of converged TV at the one lam that is best for the volume, in steps of 1.41."""
    options |= {"check": False, "tolerance": 3e-4, "error": 0.0}
    own = reconstruct(projector, sinogram, "tv", **options)
    assert own.lam is not None
    lam = float(own.lam.median())

    def judge(trial: float) -> float:
        return error(reconstruct(projector, sinogram, "tv", lam=trial, start=own.image, **options).image, truth)

    return least(judge, lam, 2**0.5)[1]
