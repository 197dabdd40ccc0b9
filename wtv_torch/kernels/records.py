"""What an iteration of the solver reads and writes. A fused kernel needs to know no more of the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from wtv_torch.kernels.detector_filter import DetectorFilter


@dataclass
class Problem:
    """min over x >= 0 of 1/2 |ray_scales * K x - sinogram|^2 + sum bounds * |D (x - anchor)|, with its steps.

    With an edge field f, |g|^2 is g^T (I + f f^T)^-1 g. Every tensor has one entry a slice; the steps are 1 x 1 images.
    """

    sinogram: Tensor
    bounds: Tensor
    anchor: Tensor | None
    ray_scales: Tensor | None
    primal_step: Tensor
    data_gain: Tensor
    gradient_step: Tensor
    filter: DetectorFilter
    relaxation: float
    edge_across: Tensor | None = None
    edge_down: Tensor | None = None
    sweeps: int = 0
    """How many steps the gradient's dual takes before the image takes one. With 0 it takes one afterwards."""
    smooth_error: Tensor | None = None
    """k: the data term is r^T C^-1 r / 2 with C = I + k (H^-1 - I), where H is the filter."""
    coupling: Tensor | None = None
    """In a volume: what D multiplies the difference from each slice to the next by. It is 0 for the last."""
    edge_deep: Tensor | None = None

    @property
    def edges(self) -> list[Tensor]:
        return [part for part in (self.edge_across, self.edge_down, self.edge_deep) if part is not None]


@dataclass
class State:
    """The primal variable, the duals, and the two by-products of the last iteration."""

    image: Tensor
    data_dual: Tensor
    horizontal: Tensor
    vertical: Tensor
    extrapolated: Tensor
    misfit: Tensor
    unfiltered_dual: Tensor | None = None
    """With a smooth error: H^-1 of the data's dual, which is known since each of its changes passes through H."""
    deep: Tensor | None = None
    """In a volume: the dual of the differences between slices."""

    @property
    def gradient_dual(self) -> list[Tensor]:
        return [part for part in (self.horizontal, self.vertical, self.deep) if part is not None]

    def estimate(self, relaxation: float) -> Tensor:
        """The last iterate before relaxation. It is non-negative, which `image` need not be."""
        return torch.lerp(self.extrapolated, self.image, 1 / (2 - relaxation)).clamp(min=0)


class Changes(NamedTuple):
    """Sums over each slice of what one iteration did, before relaxation; each of shape (tiles, lanes)."""

    image: Tensor
    """The squared change."""
    size: Tensor
    """The squared image."""
    gradient_dual: Tensor
    """The squared change in its last step."""
    data_dual: Tensor
    """The change times the misfit."""


Fused = Callable[[int, bool], Changes | None]
"""Runs that many iterations on a state in place, and if asked measures the last."""
