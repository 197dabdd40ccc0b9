"""Objects whose projections are known exactly, at any size."""

import numpy as np
import torch
from torch import Tensor

from wtv_torch import ParallelBeamGeometry
from wtv_torch.geometry import even_angles

DEPTH = 2.0
"""Of the thickest ray."""


def ellipses(seed: int = 0) -> np.ndarray:
    """Each one's centre, half axes, angle and density, in a field of side 1. The first holds the others."""
    low, high = [-0.25, -0.2, 0.005, 0.005, 0, -0.4], [0.25, 0.2, 0.07, 0.07, np.pi, 0.8]
    return np.vstack([[0, 0, 0.46, 0.41, 0, 1], np.random.default_rng(seed).uniform(low, high, (25, 6))])


def scanner(size: int, views: int) -> ParallelBeamGeometry:
    return ParallelBeamGeometry((size, size), even_angles(views, 180), size)


def chords(shapes: np.ndarray, geometry: ParallelBeamGeometry, samples: int = 4) -> Tensor:
    """(views, cells), each the mean over its cell."""
    size, angles = geometry.detector_count, torch.tensor(geometry.angles)[:, None]
    places = (torch.arange(samples * size) + 0.5) / (samples * size) - 0.5
    total = torch.zeros(geometry.views, samples * size)
    for x, y, long, short, turn, density in shapes.tolist():
        reach = (long * (angles - turn).cos()) ** 2 + (short * (angles - turn).sin()) ** 2
        miss = places - x * angles.cos() - y * angles.sin()
        total += 2 * density * long * short * (reach - miss**2).clamp(min=0).sqrt() / reach
    return size * total.unflatten(1, (size, samples)).mean(-1)


def picture(shapes: np.ndarray, size: int, samples: int = 3) -> Tensor:
    places = (torch.arange(samples * size) + 0.5) / (samples * size) - 0.5
    total = torch.zeros(samples * size, samples * size)
    for x, y, long, short, turn, density in shapes.tolist():
        right, up, cosine, sine = places - x, -places[:, None] - y, np.cos(turn), np.sin(turn)
        total += density * (
            ((right * cosine + up * sine) / long) ** 2 + ((up * cosine - right * sine) / short) ** 2 <= 1
        )
    return torch.nn.functional.avg_pool2d(total[None], samples)[0]


def counted(sinogram: Tensor, photons: float, seed: int = 0) -> tuple[Tensor, float]:
    """Raw counts, and the attenuation of a density of 1."""
    attenuation = DEPTH / float(sinogram.max())
    return torch.poisson(photons * torch.exp(-attenuation * sinogram), torch.Generator().manual_seed(seed)), attenuation
