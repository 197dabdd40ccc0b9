"""A flat panel that is turned a little in its own plane, so that the axis is not along its columns.

A small turn is two shears. The one along the rows is the shift that each slice of any tilted stack gets.
The one along the columns is here.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import ConeBeamGeometry
from wtv_torch.geometry.rays import cell_positions

TAPS = 3
"""On either side, of Lanczos's interpolation."""


def column_shifts(geometry: ConeBeamGeometry, tilt: float) -> np.ndarray:
    """How many rows further on each column's values lie, if the detector's offset changes by `tilt` a row."""
    return tilt / geometry.row_spacing**2 * cell_positions(geometry)


def rows_needed(rows: range, shifts: np.ndarray, count: int) -> range:
    reach = math.ceil(np.abs(shifts).max()) + TAPS
    return range(max(rows.start - reach, 0), min(rows.stop + reach, count))


def levelled(batch: Mapping[str, Tensor], held: range, rows: range, shifts: np.ndarray) -> dict[str, Tensor]:
    """Of a batch that holds the rows `held`, those of `rows` with each column moved. What left the panel weighs 0."""
    sinogram = batch["sinogram"]
    below = np.floor(shifts).astype(int)
    places = torch.from_numpy(np.arange(rows.start, rows.stop)[:, None, None] - held.start + below).to(sinogram.device)

    def taken(values: Tensor, step: int) -> Tensor:
        return values.gather(0, (places + step).clamp(0, len(held) - 1).expand(-1, sinogram.shape[1], -1))

    steps = range(1 - TAPS, TAPS + 1)
    gaps = np.array(steps)[:, None] + below - shifts
    taps = np.sinc(gaps) * np.sinc(gaps / TAPS)
    moved = sinogram.new_zeros(len(rows), *sinogram.shape[1:])
    for step, tap in zip(steps, sinogram.new_tensor(taps / taps.sum(0)), strict=True):
        moved += tap * taken(sinogram, step)
    weights = batch["ray_weights"] if "ray_weights" in batch else torch.ones_like(sinogram)
    on_panel = (places >= -1) & (places < len(held))
    return {"sinogram": moved, "ray_weights": torch.minimum(taken(weights, 0), taken(weights, 1)) * on_panel}
