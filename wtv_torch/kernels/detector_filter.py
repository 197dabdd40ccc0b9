"""The filter H along the detector that evens out the spectrum of K^T K."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry

POLES = 4


@dataclass(frozen=True)
class DetectorFilter:
    """H = I - sum_j shares[j] * E_j, where E_j blurs with a two-sided exponential of unit sum.

    The shares sum to less than 1, so 0 < H <= I. A few exponentials make a good ramp, and unlike a true ramp they
    can be applied by recursion, at a handful of operations a cell.
    """

    shares: tuple[float, ...]
    decays: tuple[float, ...]

    @classmethod
    def identity(cls) -> "DetectorFilter":
        return cls((0.0,) * POLES, (0.0,) * POLES)

    @classmethod
    def ramp(cls, geometry: Geometry) -> "DetectorFilter":
        """A ramp that levels off at the frequency past which neighbouring views no longer overlap."""
        shadow = max(geometry.image_shape) * geometry.cells_a_pixel
        width = min(shadow, geometry.detector_count)
        cap = min(geometry.views_a_point / (4 * width), 0.3)
        corners = np.geomspace(min(0.5 / width, cap), cap, POLES)
        shares = np.diff(corners, prepend=corners[0] / 2) / cap
        return cls(tuple(shares.tolist()), tuple(np.exp(-2 * np.pi * corners).tolist()))

    def recursion(self) -> np.ndarray:
        """The centre tap, then the gain of each exponential's tails, then the decays."""
        decays = np.array(self.decays)
        gains = -np.array(self.shares) * (1 - decays) / (1 + decays)
        return np.concatenate([[1 + gains.sum()], gains, decays])

    def taps(self, cells: int) -> np.ndarray:
        """The first column of H, which is symmetric and Toeplitz."""
        centre, gains, decays = np.split(self.recursion(), [1, 1 + POLES])
        tails = (gains * decays ** np.arange(1, cells)[:, None]).sum(1)
        return np.concatenate([centre, np.where(np.abs(tails) > 1e-12, tails, 0)])

    def __call__(self, sinogram: Tensor) -> Tensor:
        if not any(self.shares):
            return sinogram
        cells = sinogram.shape[-1]
        response = _response(self, cells, sinogram.dtype, sinogram.device)
        return torch.fft.irfft(torch.fft.rfft(sinogram, 2 * cells) * response, 2 * cells)[..., :cells]


@lru_cache(maxsize=16)
def _response(detector_filter: DetectorFilter, cells: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    taps = detector_filter.taps(cells)
    with torch.inference_mode(False):
        return torch.tensor(np.fft.rfft(np.concatenate([taps, [0], taps[:0:-1]])).real, dtype=dtype, device=device)
