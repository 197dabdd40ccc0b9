"""One slice's data on their way through the corrections, and the statistics that these share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from wtv_torch.operators.gaps import bridged
from wtv_torch.solver.scales import estimate_noise


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Finite line integrals of shape (views, cells), with their weights. They are few, so they stay on the host."""

    values: np.ndarray
    weights: np.ndarray
    is_linear: np.ndarray | bool = False
    """Which rays are no logarithm of their own count, but a step from their neighbours'."""

    @cached_property
    def used(self) -> np.ndarray:
        return self.weights > 0

    @cached_property
    def noise(self) -> np.ndarray:
        """Each ray's standard deviation; infinite where it is ignored."""
        some = slice(None, None, min(max(1, self.values.size // 4000), max(1, len(self.values) // 4)))
        unit = float(estimate_noise(torch.from_numpy(self.values[some]), torch.from_numpy(self.weights[some])))
        return np.where(self.used, unit / np.sqrt(np.where(self.used, self.weights, 1)), np.inf)

    @cached_property
    def noise_around(self) -> np.ndarray:
        """At least that of the rays beside each. A zinger's own weight says that it has no noise."""
        return np.maximum(self.noise, running_median(self.noise, 5))

    @cached_property
    def contrast(self) -> float:
        """From air to the thickest ray of a typical view, whatever a few bad rays read."""
        return float(np.median(np.ptp(running_median(self.values, 3), axis=1)))

    @cached_property
    def spikes(self) -> np.ndarray:
        """By how much each ray stands out from the two on either side."""
        spikes = self.values - running_median(self.values, 5)
        # At the ends, a slope cannot be told from a spike.
        spikes[:, :2] = spikes[:, -2:] = 0
        return spikes

    def ignoring(self, rays: np.ndarray) -> "Sinogram":
        """These rays get no weight. For FBP, which has no weights, they take values between their neighbours'."""
        if not rays.any():
            return self
        weights = self.weights * ~rays
        values = bridged(torch.from_numpy(self.values), torch.from_numpy(weights > 0)).numpy()
        return Sinogram(np.where(rays, values, self.values), weights, self.is_linear)

    def without_views(self, views: Sequence[int]) -> "Sinogram":
        """They get no weight. For FBP, the nearest other view stands in."""
        if not views:
            return self
        numbers = np.arange(len(self.values))
        good = np.setdiff1d(numbers, views)
        nearest = good[np.interp(numbers, good, np.arange(len(good))).round().astype(int)]
        return Sinogram(self.values[nearest], self.weights * (nearest == numbers)[:, None])

    def less(self, error: np.ndarray | float) -> "Sinogram":
        return replace(self, values=(self.values - error).astype(self.values.dtype)) if np.any(error) else self


def windows(values: np.ndarray, width: int) -> np.ndarray:
    """The `width` values around each one along the last axis, as a new last axis. The ends are mirrors."""
    return sliding_window_view(values.take(_mirrored_places(values.shape[-1], width // 2), axis=-1), width, axis=-1)


@lru_cache(maxsize=64)
def _mirrored_places(count: int, reach: int) -> np.ndarray:
    return np.pad(np.arange(count), reach, "reflect")


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    around = windows(values, width)
    if width > 5:
        return np.sort(around, axis=-1)[..., width // 2]
    # A few comparisons are ten times as fast as a sort.
    own, *others = np.moveaxis(around, -1, 0)
    lows, highs = np.minimum(others[0], others[1]), np.maximum(others[0], others[1])
    if width == 5:
        lows, highs = np.maximum(lows, np.minimum(*others[2:])), np.minimum(highs, np.maximum(*others[2:]))
    return np.maximum(np.minimum(lows, highs), np.minimum(np.maximum(lows, highs), own))


def over_views(values: np.ndarray) -> np.ndarray:
    """The median. Sorting rows that lie together in memory is several times as fast as NumPy's own."""
    ordered = np.sort(values.T.copy(), axis=-1)
    return (ordered[:, len(values) // 2] + ordered[:, (len(values) - 1) // 2]) / 2


def deviation(values: np.ndarray) -> float:
    """The standard one, if they were normal but for some that are far off."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def runs(mask: np.ndarray) -> list[slice]:
    """The stretches in which a vector is true."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(first, end) for first, end in changes.reshape(-1, 2).tolist()]
