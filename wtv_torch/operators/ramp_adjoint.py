"""From a residual to the change of image that it asks for: a ramp filter, then the exact adjoint."""

import math

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import redundancy_weights, scanned_arc
from wtv_torch.operators.fbp import VALUES_AT_ONCE, ramp_response, view_weights
from wtv_torch.operators.linear_maps import full_precision
from wtv_torch.operators.projector import Projector

LEAST_COVERAGE = 0.2
"""A pixel that fewer of the views see is not amplified any further."""


class RampAdjoint:
    """Nearly FBP, but on any orbit, and with a derivative that costs one projection.

    `coverage` is an image of how well each pixel is seen, from 0 to 1.
    """

    def __init__(self, projector: Projector, like: Tensor) -> None:
        backend = projector.backend_for(like)
        if RampAdjoint not in backend.constants:
            backend.constants[RampAdjoint] = [backend.table(each) for each in _tables(projector.geometry)]
        self._weights, self._ramp, self._levelled, shares = backend.constants[RampAdjoint]
        self._projector, self.frequencies = projector, len(self._ramp)
        # Dividing by the adjoint of even data cancels the adjoint's own pattern, and its unit.
        seen = projector.adjoint(shares.expand(projector.shapes[1]))
        most = seen.amax().clamp(min=1e-30)
        self.coverage = seen / most
        self._gains = 1 / seen.maximum(LEAST_COVERAGE * most)

    def sharp(self, residual: Tensor) -> Tensor:
        """Small things come out at their true contrast, among strong streaks."""
        return self._back_projected(residual, self._ramp)

    def consistent(self, residual: Tensor, gains: Tensor | float = 1.0) -> Tensor:
        """About the smallest change that would explain the residual. Small things come out faint.

        `gains` has (slices, 1, `frequencies`), or one row for all slices.
        """
        return self._back_projected(residual, self._levelled * gains)

    def _back_projected(self, residual: Tensor, response: Tensor) -> Tensor:
        (views, cells), length = residual.shape[-2:], 2 * (self.frequencies - 1)
        step = max(1, VALUES_AT_ONCE // (views * length))
        parts = zip(residual.split(step), response.expand(len(residual), 1, -1).split(step), strict=True)
        with full_precision(residual):
            filtered = [
                torch.fft.irfft(torch.fft.rfft(part * self._weights, length) * own, length)[..., :cells]
                for part, own in parts
            ]
            return self._projector.adjoint(torch.cat(filtered)) * self._gains


def _tables(geometry: Geometry) -> list[np.ndarray]:
    """FBP's weight on each ray, the two filters, and each ray's share of half a turn."""
    arc, ramp = scanned_arc(geometry), ramp_response(geometry, "shepp-logan")
    span = min(arc.length, math.pi)
    # Past this frequency, in cycles a cell, neighbouring views no longer overlap.
    overlap = geometry.views_a_point / (span * max(geometry.image_shape) * geometry.cells_a_pixel)
    levelled = ramp / np.hypot(1, np.linspace(0, 0.5, len(ramp)) / overlap)
    return [view_weights(geometry), ramp, levelled, arc.shares[:, None] * redundancy_weights(geometry) / span]
