"""What a detector, or its beam, does to a few of the (rows, views, cells) that it counts."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator


def _bad_cells(counts: np.ndarray, photons: int, random: Generator) -> None:
    counts[..., random.choice(counts.shape[2], 3)] = photons * random.choice([0, 1.6], 3)


def _dead_ends(counts: np.ndarray, photons: int, random: Generator) -> None:
    counts[..., : random.integers(0, 3)] = counts[..., -random.integers(1, 3) :] = 0


def _gap(counts: np.ndarray, photons: int, random: Generator) -> None:
    width = max(2, counts.shape[2] // 32)
    counts[..., random.integers(counts.shape[2] - width) + np.arange(width)] = np.nan


def _stripes(counts: np.ndarray, photons: int, random: Generator) -> None:
    counts[..., random.choice(counts.shape[2], 3)] *= 1 + random.uniform(0.05, 0.2, 3) * random.choice([-1, 1], 3)


def _zingers(counts: np.ndarray, photons: int, random: Generator) -> None:
    counts += photons * random.uniform(0.5, 3, counts.shape) * (random.random(counts.shape) < 0.002)


def _views_that_read(share: float) -> Callable[[np.ndarray, int, Generator], None]:
    def blemish(counts: np.ndarray, photons: int, random: Generator) -> None:
        views = random.choice(counts.shape[1], 2)
        counts[:, views] = random.poisson(share * photons + 0.5, counts[:, views].shape)

    return blemish


def _dim_views(counts: np.ndarray, photons: int, random: Generator) -> None:
    counts[:, random.choice(counts.shape[1], 2)] *= random.uniform(0.4, 0.8)


def _swapped_views(counts: np.ndarray, photons: int, random: Generator) -> None:
    views = random.choice(counts.shape[1], 2, replace=False)
    counts[:, views] = counts[:, views[::-1]]


def _torn_views(counts: np.ndarray, photons: int, random: Generator) -> None:
    for view in random.choice(counts.shape[1], 2):
        counts[:, view] = np.roll(counts[:, view], random.integers(counts.shape[2] // 4, counts.shape[2] // 2), -1)


BLEMISHES = {
    "dead and hot cells": _bad_cells,
    "dead ends": _dead_ends,
    "a gap between modules": _gap,
    "stripes": _stripes,
    "zingers": _zingers,
    "views with no beam": _views_that_read(0),
    "flats among the views": _views_that_read(1),
    "dim views": _dim_views,
    "swapped views": _swapped_views,
    "torn views": _torn_views,
}
