"""Synthetic test images."""

import math

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.validation import whole_number


def random_phantoms(count: int, size: int = 256, seed: int = 0) -> Tensor:
    """(count, size, size) images in [0, 1]: overlapping ellipses, thin lines and dots, each of one grey.

    Image i depends on `seed` and i alone.
    """
    count, size, seed = whole_number("count", count), whole_number("size", size), whole_number("seed", seed, 0)
    return torch.stack([random_phantom(size, seed, index) for index in range(count)])


def synthetic_image(size: int = 256) -> Tensor:
    """The paper's synthetic image, drawn from its description: soft masses, dense inserts and a thin cross.

    It is (size, size), with values in [0, 1].
    """
    image = np.zeros((whole_number("size", size),) * 2, dtype=np.float32)
    _paint(image, 0.5, 0.5, 0.47, 0.47, 0, 0.2)
    for row, column, radius, grey in [(0.28, 0.33, 0.11, 0.3), (0.25, 0.6, 0.07, 0.25), (0.45, 0.75, 0.05, 0.35)]:
        _paint(image, row, column, radius, radius, 0, grey)
    _paint(image, 0.56, 0.25, 0.09, 0.04, 1.0, 0.1)
    for index, radius in enumerate([0.03, 0.02, 0.012, 0.007]):
        _paint(image, 0.76 - 0.09 * index, 0.36 + 0.04 * index, radius, radius, 0, 1.0)
    middle, arm = round(0.7 * (size - 1)), round(0.08 * size)
    image[middle, middle - arm : middle + arm + 1] = image[middle - arm : middle + arm + 1, middle] = 0.5
    return torch.from_numpy(image)


def random_phantom(size: int, seed: int, index: int) -> Tensor:
    random = np.random.default_rng([seed, index])
    image = np.zeros((size, size), dtype=np.float32)

    def scatter(
        counts: tuple[int, int], long: tuple[float, float], short: tuple[float, float], darkest: float = 0.02
    ) -> None:
        for _ in range(random.integers(*counts)):
            axes = random.uniform(*long), max(random.uniform(*short), 0.4 / size)
            row, column = random.uniform(0.12, 0.88, 2)
            _paint(image, row, column, *axes, random.uniform(0, math.pi), random.uniform(darkest, 1))

    # Some have a body around them, as most real objects do.
    if random.random() < 0.15:
        _paint(
            image,
            0.5,
            0.5,
            random.uniform(0.35, 0.49),
            random.uniform(0.35, 0.49),
            random.uniform(0, math.pi),
            random.uniform(0.1, 0.7),
        )
    scatter((8, 20), (0.03, 0.16), (0.015, 0.12))
    scatter((3, 11), (0.04, 0.17), (0.001, 0.009))
    scatter((3, 13), (0.002, 0.007), (0.002, 0.007), darkest=0.4)
    return torch.from_numpy(image / max(image.max(), 1e-6))


def _paint(image: np.ndarray, row: float, column: float, long: float, short: float, angle: float, grey: float) -> None:
    """Fill an ellipse, whose centre and half axes are given as fractions of the image's side."""
    centres = (np.arange(len(image)) + 0.5) / len(image)
    rows, columns = (
        slice(*np.searchsorted(centres, [c - max(long, short), c + max(long, short)])) for c in (row, column)
    )
    down, right = centres[rows, None] - row, centres[columns] - column
    along = right * math.cos(angle) + down * math.sin(angle)
    across = down * math.cos(angle) - right * math.sin(angle)
    image[rows, columns][(along / long) ** 2 + (across / short) ** 2 <= 1] = grey
