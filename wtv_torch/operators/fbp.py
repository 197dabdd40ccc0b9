"""Filtered back projection."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.errors import unknown_name
from wtv_torch.core.limits import MAX_CELLS
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import redundancy_weights, scanned_arc, warn_of_missing_data
from wtv_torch.geometry.rays import arc_cells, fan_angles
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import pack, unpack
from wtv_torch.operators.projector import Projector, checked_sinogram, full_precision

# Windows on the ramp, as functions of the frequency in cycles a cell.
FILTERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}


def fbp(projector: Projector, sinogram: Tensor, filter: str = "ramp") -> Tensor:
    """The image by filtered back projection; linear and differentiable in the sinogram.

    `filter` is "ramp", "shepp-logan", "cosine", "hamming" or "hann". The views may be uneven, shuffled or repeated,
    on a full turn or any arc. A `ScanWarning` tells of an arc under 180 degrees, or an object wider than the detector.
    """
    sinogram = checked_sinogram(projector, sinogram)
    if filter not in FILTERS:
        raise unknown_name("filter", filter, FILTERS)
    warn_of_missing_data(projector.geometry, sinogram)
    return filtered_backprojection(projector, sinogram, filter)


def filtered_backprojection(projector: Projector, sinogram: Tensor, filter: str = "ramp") -> Tensor:
    """`fbp` without its checks and warnings."""
    geometry = projector.geometry
    slices = sinogram.reshape(-1, *geometry.sinogram_shape)
    if not len(slices):
        return sinogram.new_zeros(*sinogram.shape[:-2], *geometry.image_shape)
    balanced, padding = _balanced(geometry)
    backend = projector.for_geometry(balanced.on_flat_detector()).backend_for(sinogram)
    if (key := ("fbp", filter, geometry)) not in backend.constants:
        tables = _weights(geometry), _ramp(balanced, filter), *_onto_flat(balanced)
        backend.constants[key] = [backend.table(table, torch.long if table.dtype == int else None) for table in tables]
    weights, response, *onto_flat = backend.constants[key]
    with full_precision(sinogram):
        length = 2 * (len(response) - 1)
        filtered = torch.fft.irfft(torch.fft.rfft(pad(slices * weights, padding), length) * response, length)
        filtered = filtered[..., : balanced.detector_count]
        if onto_flat:
            cells, shares = onto_flat
            filtered = (filtered[..., cells] * shares).sum(-1)
        packed = pack(filtered, backend.lanes(len(slices)))
        image = Backend.smear(backend, packed) if packed.requires_grad else backend.smear(packed)
    return unpack(image, len(slices)).reshape(*sinogram.shape[:-2], *geometry.image_shape)


def _balanced(geometry: Geometry) -> tuple[Geometry, tuple[int, int]]:
    """The detector with its short side made as long as the other, and the cells that this adds before and after.

    The ramp spreads a view beyond the detector's end, and pixels whose shadow falls there need that tail.
    """
    added = min(int(2 * abs(geometry.detector_offset) / geometry.detector_spacing), geometry.detector_count)
    added = min(added, MAX_CELLS - geometry.detector_count)
    shift = math.copysign(added * geometry.detector_spacing / 2, geometry.detector_offset)
    longer = replace(
        geometry, detector_count=geometry.detector_count + added, detector_offset=geometry.detector_offset - shift
    )
    return longer, (added, 0) if shift > 0 else (0, added)


def _weights(geometry: Geometry) -> np.ndarray:
    return scanned_arc(geometry).shares[:, None] * np.cos(fan_angles(geometry)) * redundancy_weights(geometry)


def _ramp(geometry: Geometry, filter: str) -> np.ndarray:
    """The filter's frequency response."""
    # Sampling the ramp in space, not in frequency, gives it the constant term that keeps the background at zero.
    length = 2 ** int(np.ceil(np.log2(2 * geometry.detector_count)))
    lag = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    taps = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0)
    taps[0] = 1 / 4
    if geometry.arc_radius:
        # Cells are evenly spaced in angle, and distances go with the angle's sine.
        taps /= (
            np.sinc(np.minimum(lag, geometry.detector_count) * geometry.detector_spacing / geometry.arc_radius / np.pi)
            ** 2
        )
    frequency = np.fft.rfftfreq(length)
    response = np.fft.rfft(taps).real * FILTERS[filter](frequency)
    if geometry.cells_a_pixel > 1.9:
        # A large pixel is the mean over its width. A sample at its centre would carry the noise of single cells.
        response *= np.sinc(frequency * geometry.cells_a_pixel)
    return response * geometry.magnification / geometry.detector_spacing


def _onto_flat(geometry: Geometry) -> tuple[np.ndarray, ...]:
    """For a curved detector: the two cells, and their shares, that give each cell of `on_flat_detector` its value.

    Filtered views are moved there so that one back projection serves all. The cosines turn its depth into a distance.
    """
    if not geometry.arc_radius:
        return ()
    angles, (per_radian, first) = fan_angles(geometry.on_flat_detector()), arc_cells(geometry)
    places = per_radian * angles[:, None] + first
    cells = np.floor(places).astype(int) + np.arange(2)
    shares = (1 - np.abs(places - cells)) * (cells >= 0) * (cells < geometry.detector_count)
    return cells.clip(0, geometry.detector_count - 1), shares * np.cos(angles[:, None]) ** 2
