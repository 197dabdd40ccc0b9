"""Power along the detector. It tells noise from fine detail, which look alike once they are back projected."""

import numpy as np
import torch
from torch import Tensor

from wtv_torch.operators.fbp import VALUES_AT_ONCE
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.operators.projector import Projector

BANDS = 0.008, 0.016, 0.032, 0.06, 0.11, 0.18, 0.27, 0.38, 0.52, 0.72, 2.0
"""Their middles, in cycles a pixel. Those that the cells cannot resolve lie at `HIGHEST`."""
HIGHEST = 0.47
"""In cycles a cell."""
FEATURES = 2 * len(BANDS) + 1


class Spectra:
    """Describes residuals beside one sinogram of (slices, views, cells), which is in units of the object's level."""

    def __init__(self, projector: Projector, sinogram: Tensor) -> None:
        self._geometry, self._is_volume = projector.geometry, bool(projector.depth)
        backend = projector.backend_for(sinogram)
        if Spectra not in backend.constants:
            backend.constants[Spectra] = backend.table(np.array(BANDS))
        self._middles = (backend.constants[Spectra] / self._geometry.cells_a_pixel).clamp(max=HIGHEST)
        self._data = self._log_amplitudes(sinogram)

    def beside(self, residual: Tensor) -> Tensor:
        """(slices, FEATURES), or one row for a volume: the data's highest band, and all others in proportion to it."""
        top = self._data[:, -1:]
        return torch.cat([top / 2 + 2, (self._data - top) / 3 - 0.5, (self._log_amplitudes(residual) - top) / 1.5], 1)

    def response(self, gains: Tensor, count: int) -> Tensor:
        """From (slices, bands) to (slices, 1, count), at even steps from 0 to half a cycle a cell."""
        with full_precision(gains):
            return (gains @ self._nearness(torch.linspace(0, 0.5, count, device=gains.device)).softmax(0))[:, None]

    def _nearness(self, frequencies: Tensor) -> Tensor:
        """(bands, frequencies). The low bands are wide, since they hold few frequencies."""
        middles = self._middles[:, None]
        return -((frequencies.clamp(min=1e-4) / middles).log() / (0.3 - 0.45 * middles)).square() / 2

    @torch.no_grad()
    def _log_amplitudes(self, rays: Tensor) -> Tensor:
        geometry, cells = self._geometry, rays.shape[-1]
        # The window keeps the ends of a cut-off shadow out of the high bands.
        window = torch.hann_window(cells + 1, dtype=rays.dtype, device=rays.device)[1:] / geometry.pixel_size
        with full_precision(rays):
            parts = rays.split(max(1, VALUES_AT_ONCE // rays[0].numel()))
            power = torch.cat([torch.fft.rfft(part * window, norm="ortho").abs().square().mean(-2) for part in parts])
            power = power.mean(0, keepdim=True) if self._is_volume else power
            power = power @ self._nearness(torch.fft.rfftfreq(cells, device=rays.device)).softmax(1).T
        # In this unit, noise of one size leaves about as much in an image from any scanner.
        return (power / (geometry.views_a_point * geometry.cells_a_pixel)).clamp(1e-8, 1e8).log() / 2
