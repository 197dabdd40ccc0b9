"""Ellipsoids by their exact chords, under any geometry. Nothing here uses wtv's rays."""

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Panel

ELLIPSOIDS = np.array(
    [
        [1, -1, 0, 26, 21, 18, 0.02],
        [8, 4, 5, 6, 7, 5, 0.02],
        [-9, -5, -6, 7, 5, 4, -0.015],
        [-4, 9, -2, 3, 4, 6, 0.01],
        [10, -8, -4, 4, 3, 3, -0.02],
    ]
)
"""Rows of centre (3), radii (3) and attenuation."""


def chords(geometry: Panel, ellipsoids: np.ndarray, fineness: int = 1) -> Tensor:
    """(rows, views, cells), each the mean of so many rays either way."""
    source, middle, cell, row = geometry.to_vectors().reshape(-1, 4, 1, 3).transpose(1, 0, 2, 3)
    rows, cells = (_places(count, fineness) for count in (geometry.detector_rows, geometry.detector_count))
    points = middle + cells[:, None] * cell + rows[:, None, None, None] * row
    ahead = source + 0 * points if geometry.beam == "parallel" else points - source
    ahead /= np.linalg.norm(ahead, axis=-1, keepdims=True)
    total = np.zeros(points.shape[:-1])
    for each in ellipsoids:
        start, step = (points - each[:3]) / each[3:6], ahead / each[3:6]
        a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
        total += each[6] * 2 * np.sqrt((b**2 - a * c).clip(min=0)) / a
    return torch.from_numpy(total).unflatten(2, (-1, fineness)).mean(3).unflatten(0, (-1, fineness)).mean(1).float()


def voxels(geometry: Panel, ellipsoids: np.ndarray, fineness: int = 2) -> Tensor:
    z, y, x = (torch.tensor(_places(count, fineness) * geometry.pixel_size).float() for count in geometry.volume_shape)
    z, y = (z + geometry.slice_offset)[:, None, None], -y[:, None]
    fine = torch.zeros(len(z), len(y), len(x))
    for *centre, wide, deep, tall, level in ellipsoids.tolist():
        fine += level * (
            ((x - centre[0]) / wide) ** 2 + ((y - centre[1]) / deep) ** 2 + ((z - centre[2]) / tall) ** 2 < 1
        )
    return torch.nn.functional.avg_pool3d(fine[None], fineness)[0]


def _places(count: int, fineness: int) -> np.ndarray:
    return (np.arange(count * fineness) + 0.5) / fineness - count / 2
