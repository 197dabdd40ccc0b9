"""The detector's offset, from the data."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.geometry import FanBeamGeometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.geometry.rays import cell_positions
from wtv_torch.operators.gradient import gradient_magnitude
from wtv_torch.operators.projector import Projector, checked_sinogram
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.solver.scales import noise_rule

MOST_VIEWS = 48


@torch.no_grad()
def estimate_detector_offset(geometry: FanBeamGeometry, sinogram: Tensor) -> float:
    """The `detector_offset` under which TV explains these sinograms best; the geometry's own is ignored.

    The object must lie within the detector, and the views must cover about 180 degrees or more.
    """
    from scipy.optimize import minimize_scalar  # Slow to import.

    sinogram = checked_sinogram(Projector(geometry), sinogram).reshape(-1, *geometry.sinogram_shape)
    if scanned_arc(geometry).length < np.deg2rad(170):
        raise InputError("on an arc under 180 degrees a shifted detector looks like a shifted object; give its offset")
    rough = _centroid_offset(geometry, sinogram)
    views = slice(None, None, -(-geometry.views // MOST_VIEWS))
    geometry, sinogram = geometry.select_views(views), sinogram[:, views]

    def objective(offset: float) -> float:
        measurement = Measurement(Projector(replace(geometry, detector_offset=offset)), sinogram)
        misfit = (measurement.projector(measurement.pilot) - sinogram).square().sum() / 2
        return float(
            misfit + (noise_rule(measurement.scales) * gradient_magnitude(measurement.pilot).sum((-2, -1))).sum()
        )

    reach = geometry.detector_spacing * max(3, 0.015 * geometry.detector_count)
    options = {"xatol": 0.03 * geometry.detector_spacing}
    return float(minimize_scalar(objective, bounds=(rough - reach, rough + reach), method="bounded", options=options).x)


def _centroid_offset(geometry: FanBeamGeometry, sinogram: Tensor) -> float:
    """A shadow's centroid swings about the rotation axis, as a sine if the beam is parallel."""
    depths = sinogram.sum(0).double().cpu().numpy()
    if not (depths.sum(1) > 0).all():
        raise InputError("some views show no object, so the detector's offset cannot be estimated")
    centroids = depths @ cell_positions(replace(geometry, detector_offset=0.0)) / depths.sum(1)
    angles = np.array(geometry.angles)
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return -float(np.linalg.lstsq(basis, centroids, rcond=None)[0][0])
