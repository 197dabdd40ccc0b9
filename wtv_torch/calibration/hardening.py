"""Beam hardening: thick parts read too low, which cups the image. y + a y^2 undoes most of it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from wtv_torch.calibration.coarse import Scanner
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.core.errors import InputError
from wtv_torch.geometry import Geometry
from wtv_torch.operators.gradient import gradient_magnitude
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.preprocessing.sinogram import Sinogram

SIDE, VIEWS, STRENGTH = 128, 64, 0.05
ROUNDS = 3
STRONGEST = 4.0
"""The most that the correction may add to the thickest ray, as a multiple of it."""


def straightened(values: Tensor, coefficient: float) -> Tensor:
    return values + coefficient * values.clamp(min=0) ** 2


def estimate_hardening(geometry: Geometry, slices: Sinogram | None) -> float:
    """The a that makes the commonest material most even. TV's own objective always prefers 0."""
    each = [_flattening(geometry, slices[index]) for index in range(len(slices.values))] if slices else []
    if not (found := [value for value in each if value is not None]):
        raise InputError("--beam-hardening auto needs a broad region of one material, and found none; give a number")
    return float(np.median(found))


def _flattening(geometry: Geometry, sinogram: Sinogram) -> float | None:
    peak, coefficient = float(sinogram.contrast), 0.0
    for _ in range(ROUNDS):
        step = 0.3 / peak + 0.3 * coefficient
        pair = torch.stack([straightened(sinogram.values, coefficient + more) for more in (0, step)])
        coarse = Rows.of(geometry, pair, sinogram.weights.expand_as(pair)).downsampled(SIDE, VIEWS, holds_out=False)
        current, further = replace(coarse, strength=STRENGTH / coarse.bend.shape[-1]).trial(Scanner(geometry)).image
        change = (further - current) / step
        material = _commonest_material(current)
        if material.sum() < 50:
            return None
        values, changes = current[material], change[material]
        moves = torch.linspace(-coefficient, STRONGEST / peak - coefficient, 401).to(values)
        trials = values + moves[:, None] * changes
        # The mean distance from the median, which the few pixels of other materials sway little.
        spread = (trials / trials.quantile(0.5, dim=1, keepdim=True) - 1).abs().mean(1)
        coefficient += float(moves[spread.argmin()])
    return max(coefficient, 0.0)


def _commonest_material(image: Tensor) -> Tensor:
    """The largest patch that no edge crosses, less its rim. Cupping is too gentle to count as an edge."""
    from scipy.ndimage import label  # Slow to import.

    level = image[image > 0.2 * image.quantile(0.99)].median()
    is_edge = (gradient_magnitude(smoothed(image, 0.7)) > 0.025 * level) | (image < 0.3 * level)
    inside = max_pool2d(is_edge[None].float(), 3, 1, 1)[0] == 0
    patches = label(inside.cpu().numpy())[0]
    sizes = np.bincount(patches.ravel())
    sizes[0] = 0
    return torch.from_numpy(patches == sizes.argmax()).to(image.device) & inside
