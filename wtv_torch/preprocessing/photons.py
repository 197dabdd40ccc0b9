"""Rays that few photons reached: the bias of their logarithm, and starvation."""

import numpy as np

from wtv_torch.preprocessing.sinogram import Sinogram, running_median, windows

FEW, FEWEST = 30, 5
"""Photons. Weighing a ray by its own count lowers it by about one over that count, and the logarithm of the fewest
means nothing."""


def few_counts(sinogram: Sinogram) -> tuple[Sinogram, float]:
    """One step of Poisson's likelihood from the mean of the rays around each: it is linear in the count, even at 0."""
    if (counts := photons_of(sinogram)) is None or np.quantile(counts[:, sinogram.used.any(0)], 0.05) > FEW:
        return sinogram, 0
    passed = np.exp(-sinogram.values) * sinogram.used
    beam = np.broadcast_to(counts.sum(0) / passed.sum(0).clip(min=1e-30), counts.shape)

    def around(values: np.ndarray) -> np.ndarray:
        return windows(windows(values, 5).sum(-1).T, 5).sum(-1).T

    expected = beam * around(counts) / around(beam).clip(min=1e-30)
    # An edge is no noise.
    is_even = around((counts - expected) ** 2 / expected.clip(min=0.1)) < 2.5 * 25
    few = is_even & (expected > 0.2) & (expected < FEW)
    if few.mean() < 0.02:
        return sinogram, 0
    expected, beam = np.where(few, expected, 1), np.where(few, beam, 1)
    values = np.where(few, np.log(beam / expected) + 1 - counts / expected, sinogram.values)
    weights = np.where(few, expected * sinogram.weights.sum() / counts.sum(), sinogram.weights)
    return Sinogram(values.astype(sinogram.values.dtype), weights.astype(sinogram.weights.dtype), few), few.sum()


def starved_rays(sinogram: Sinogram) -> tuple[Sinogram, float]:
    """Ignore the rays that counted a few photons at most, and count the starved ones."""
    if (is_dark := _dark_rays(sinogram)).any() and (counts := photons_of(sinogram)) is not None:
        sinogram = sinogram.ignoring(sinogram.used & is_dark & (counts < FEWEST))
    return sinogram, starved_among(sinogram).sum()


def starved_among(sinogram: Sinogram) -> np.ndarray:
    """Which of the rays that are ignored were stopped by the object."""
    lost = ~sinogram.used & sinogram.used.any(0) & sinogram.used.any(1, keepdims=True) & _dark_rays(sinogram)
    if lost.any():
        lost &= sinogram.values > 0.5 * sinogram.contrast
    return lost & (lost.any(1).sum() > 2)


def _dark_rays(sinogram: Sinogram) -> np.ndarray:
    weights, dark = sinogram.weights, 0.01 * np.median(sinogram.weights.max(1))
    if not (weights < dark).any():
        return np.zeros(weights.shape, bool)
    # A ray that was lost for another reason has bright neighbours.
    return (running_median(weights, 3) < dark) & ~np.asarray(sinogram.is_linear)


def photons_of(sinogram: Sinogram) -> np.ndarray | None:
    """Only counts tell how many photons a ray had. Their weights are the transmission, but for each cell's gain."""
    some = slice(None, None, -(-len(sinogram.values) // 32))
    used = sinogram.used[some][1:] & sinogram.used[some][:-1]
    dimming = -np.diff(np.log(sinogram.weights[some].clip(min=1e-30)), axis=0)[used]
    deepening = np.diff(sinogram.values[some], axis=0)[used]
    if not abs(dimming @ deepening - dimming @ dimming) < 0.2 * (dimming @ dimming):
        return None
    return sinogram.noise.clip(min=1e-6) ** -2
