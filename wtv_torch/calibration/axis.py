"""Where the rotation axis falls on the detector, from the data."""

import torch
from torch import Tensor

from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.fit import can_fit, fit_scanner
from wtv_torch.core.errors import InputError
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.operators.projector import Projector, checked_sinogram
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.signal import holds_object, spread_evenly

MOST_SLICES = 5
NO_AXIS = "the data show no object in enough views and cells to find the axis by; give detector_offset"


@torch.no_grad()
def estimate_detector_offset(geometry: Geometry, sinogram: Tensor) -> float:
    """The `detector_offset` under which TV explains these sinograms best.

    Slices of air are left out, and air need not read 0. The shorter the arc, the more a shifted detector looks like a
    shifted object, and the less sure the answer is.

    Args:
        geometry: The scanner. The offset is a length in its unit.
        sinogram: Line integrals of (..., views, cells).
    """
    sinogram = checked_sinogram(Projector(geometry), sinogram).reshape(-1, *geometry.sinogram_shape)
    chosen = sinogram[spread_evenly(holds_object(sinogram), MOST_SLICES)]
    if not (len(chosen) and can_fit(geometry)):
        raise InputError(NO_AXIS)
    rows = Rows.of(in_plane(geometry), chosen)
    return fit_scanner(rows, Motion(), ["offset"], freed=["offset"]).scanner.geometry.detector_offset
